"""The dates of a file's bands: from terra's sidecar, the bands' tags, or their names."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ctds_dask.errors import InputError
from ctds_dask.landscape.rasters.cf_times import Dates, decode_dates
from ctds_dask.landscape.rasters.dated_files import date_in_text
from ctds_dask.landscape.rasters.sidecars import Sidecars

_Stamp = tuple[float, float | None]
"""Hours since 1970 and, for a month or a year, when that ends."""

# In lower case. TIFFTAG_DATETIME is not among them: it says when the file was written.
_DATE_TAGS = (
    *("date_time", "datetime", "time", "date", "timestamp", "stdtime", "start_datetime", "start_date"),
    *("start_time", "time_start", "acquisition_date", "acquisitiondatetime", "rangebeginningdate"),
)
_EPOCH_TAGS = {"grib_valid_time": 3600, "system:time_start": 3_600_000}  # Their units in an hour.
# R leaves out leading zeros, and may write 0 for the month or day of a longer period.
_STAMP = re.compile(
    r"(\d{4})[-/:.](\d\d?)[-/:.](\d\d?)"
    r"(?:[T ](\d\d?):(\d\d?)(?::(\d\d?(?:\.\d+)?))?)? ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?"
)
_YEAR_LAST = re.compile(
    r"(\d[/ ]|(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W_]*)\d{4}(?![-_./]?\d)",
    re.I,
)


def terra_sidecar(sidecars: Sidecars) -> dict[str, Any]:
    """The times and units that R's terra keeps in NAME.aux.json."""
    url = sidecars.url(".aux.json")
    data = sidecars.read(url) or b""
    if not data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):  # Some web servers answer for any name.
        return {}
    try:
        return json.loads(data.decode("utf-8-sig", errors="replace"))
    except ValueError as error:
        raise InputError(f"{url}: not valid JSON ({error}). Mend it or remove it.") from None


def band_dates(
    sidecars: Sidecars,
    names: Sequence[str],
    tags: Sequence[Mapping[str, str]],
    file_tags: Mapping[str, str],
    date_format: str | None,
) -> Dates | None:
    """None unless every band has a date. The tags' names are in lower case."""
    url = sidecars.url("")
    by_name = _gather([_in_name(name, date_format) for name in names], "their names")
    if by_name and date_format:
        return by_name
    if len({re.sub(r"[\W\d_]", "", name) for name in names}) > 1:  # As in ndvi_2021 and snow_2022.
        by_name = None
    stated = _from_terra(sidecars, len(names)) or _from_cf(url, tags, file_tags)
    return stated or _from_tags(tags, date_format) or by_name


def _gather(stamps: Sequence[_Stamp | None], origin: str) -> Dates | None:
    known = [stamp for stamp in stamps if stamp]
    if len(known) < len(stamps):
        return None
    periods = np.array(known, dtype=float)
    bounds = None if np.isnan(periods).any() else periods
    return Dates(periods[:, 0], bounds, "previous", f"Its bands are dated by {origin}.")


def _period(year: int, month: int) -> _Stamp:
    """A month or, for month 0, a year."""
    start = datetime(year, month or 1, 1, tzinfo=UTC)
    end = datetime(year, month + 1, 1, tzinfo=UTC) if 0 < month < 12 else datetime(year + 1, 1, 1, tzinfo=UTC)
    return start.timestamp() / 3600, end.timestamp() / 3600


def _in_name(text: str, date_format: str | None = None) -> _Stamp | None:
    found = None if date_format else re.search(rf"(?<!\d){_STAMP.pattern}$", text.strip())
    try:
        if not found or re.search(r"\d{4}", text[: found.start()]):
            # Of 01/05/2022 or May 2022, the year alone would be found.
            return (
                None if _YEAR_LAST.search(text) and not date_format else date_in_text(text, text, date_format)
            )
        year, month, day, hour, minute, second = (float(part or 0) for part in found.groups()[:6])
        if not day:
            return _period(int(year), int(month))
        moment = datetime(int(year), int(month), int(day), int(hour), int(minute), tzinfo=UTC)
    except ValueError:
        return None
    ahead = timedelta(hours=int(found[8] or 0), minutes=int(found[9] or 0))
    moment += timedelta(seconds=second) + (ahead if found[7] == "-" else -ahead)
    return moment.timestamp() / 3600, None


def _from_terra(sidecars: Sidecars, count: int) -> Dates | None:
    content, url = terra_sidecar(sidecars), sidecars.url(".aux.json")
    times, step = content.get("time"), content.get("timestep")
    if not isinstance(times, list) or step in ("raw", "months"):  # Neither has a year.
        return None
    dates = _gather([_terra_stamp(str(time), step) for time in times], "its .aux.json file")
    if len(times) != count or dates is None:
        raise InputError(
            f"{url}: its times are not one date for each of the raster's {count} bands. Mend it, or choose one "
            "band, as in `band: 1`."
        )
    return dates


def _terra_stamp(text: str, step: str | None) -> _Stamp | None:
    stamp = (int(text) / 3600, None) if re.fullmatch(r"-?\d{8,11}|0", text) else _in_name(text)
    if stamp and step in ("years", "yearmonths"):
        # On Windows, `fromtimestamp` refuses times before 1970.
        moment = datetime(1970, 1, 1) + timedelta(seconds=round(stamp[0] * 3600))
        return _period(moment.year, moment.month if step == "yearmonths" else 0)
    return stamp


def _from_cf(url: str, tags: Sequence[Mapping[str, str]], file_tags: Mapping[str, str]) -> Dates | None:
    """GDAL keeps a NetCDF file's time dimension in tags when it translates one."""
    for key in tags[0]:
        dim = key.removeprefix("netcdf_dim_")
        units = file_tags.get(f"{dim}#units", "")
        if " since " in units and all(key in own for own in tags):
            try:
                numbers = np.array([float(own[key]) for own in tags])
                return decode_dates(numbers, None, units, file_tags.get(f"{dim}#calendar"))
            except ValueError as error:
                raise InputError(f'{url}: the bands\' "{dim}" ({units}) gives no dates: {error}.') from None
    return None


def _from_tags(tags: Sequence[Mapping[str, str]], date_format: str | None) -> Dates | None:
    for key in (*_DATE_TAGS, *_EPOCH_TAGS):
        stamps = [_in_tag(key, own.get(key, ""), date_format) for own in tags]
        # A date that the bands share is not theirs.
        if len(set(stamps)) == len(stamps) and (dates := _gather(stamps, f'their tag "{key}"')):
            return dates
    return None


def _in_tag(key: str, text: str, date_format: str | None) -> _Stamp | None:
    if key not in _EPOCH_TAGS:
        # A bare number might be a year, or hours from some start.
        is_bare = re.fullmatch(r"[\d.]{1,6}", text) and "date" not in key
        return None if is_bare and not date_format else _in_name(text, date_format)
    number = re.match(r"\s*(\d+)(\s|$)", text)
    return (int(number[1]) / _EPOCH_TAGS[key], None) if number else None
