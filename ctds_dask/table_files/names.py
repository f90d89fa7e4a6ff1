"""The names under which any table may hold ids, times and positions."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.errors import InputError
from ctds_dask.table_files.table import Table, has_column

# In each list, an earlier name wins over a later one. Case and punctuation do not count.
ANIMAL = (
    *("individual-local-identifier", "animal", "animal-id", "animal-name", "individual", "individual-id"),
    *("individual-name", "animal-local-identifier", "deploy-id", "id"),
)
TAG = (
    *("tag-local-identifier", "tag-id", "tag", "collar-id", "id-collar", "collar", "collar-serial"),
    *("device-id", "device", "device-name", "ptt", "ptt-id", "platform-id", "ctn"),
)
_UTC_STAMP = tuple(
    name
    for stem in ("timestamp", "datetime", "acq-time", "acquisition-time", "fix-time", "gps-fix-time")
    for zone in ("utc", "gmt")
    for name in (f"{stem}-{zone}", f"{zone}-{stem}")
)
_STAMP = ("timestamp", "datetime", "gps-fix-time", "acquisition-time", "rec-datetime", "loc-date")
_LOCAL_STAMP = (
    "datetime-local",
    "local-datetime",
    "local-timestamp",
    "study-local-timestamp",
    "acq-time-lmt",
)
_LOCAL_PAIRS = (("lmt-date", "lmt-time"), ("local-date", "local-time"), ("date-local", "time-local"))
_UTC_CLOCK = ("utc-time", "time-utc", "gmt-time", "time-gmt")
_DATE_AND_CLOCK = (
    ("utc-date", "utc-time"),
    ("date-utc", "time-utc"),
    ("gmt-date", "gmt-time"),
    ("date-gmt", "time-gmt"),
    ("date", "time-utc"),
    ("date", "utc-time"),
    ("date", "time-gmt"),
    ("date", "gmt-time"),
    ("date", "time"),
)
_CLOCK = tuple(clock for _, clock in _DATE_AND_CLOCK)
_LONE_TIME = (*_CLOCK, *(date for date, _ in _DATE_AND_CLOCK), "t")
_DEGREES = ("", "-deg", "-degrees", "-dd", "-wgs84")
LONGITUDE = tuple(
    name + unit
    for name in ("location-long", "gps-longitude", "longitude", "long", "lon", "lng")
    for unit in _DEGREES
)
LATITUDE = tuple(
    name + unit for name in ("location-lat", "gps-latitude", "latitude", "lat") for unit in _DEGREES
)
X = ("x", "easting", "utm-easting", "utm-x", "utm-e")
Y = ("y", "northing", "utm-northing", "utm-y", "utm-n")


def says_utc(name: str) -> bool:
    """Whether a column's name says UTC, with no offset."""
    return re.search(r"(utc|gmt)(?!\s*[-+−]\s*\d)", name.lower()) is not None


def require_zone(table: Table, name: str, timezone: str, *, named: bool) -> None:
    """Refuse to read as UTC a column whose name gives an offset or, unless the user `named` it, says local."""
    local = has_column([name], (*_LOCAL_STAMP, *(name for pair in _LOCAL_PAIRS for name in pair)))
    if timezone == "UTC" and ((local and not named) or re.search(r"(?i)(utc|gmt)\s*[-+−]\s*0?[1-9]", name)):
        raise InputError(
            f'{table.url}: "{name}" is local time, and no column in UTC is read. Set `timezone`, such as '
            "America/Denver, Etc/GMT+7 for 7 hours behind UTC, or Etc/UTC if the clock was UTC."
        )


def find_plane(table: Table) -> tuple[str, str] | None:
    """Projected coordinates, as a pair: R calls its column of row numbers X."""
    for x_name, y_name in zip(X, Y, strict=True):
        x, y = table.find(x_name), table.find(y_name)
        if x and y:
            return x, y
    return None


def find_degrees(table: Table) -> tuple[str, str] | None:
    x, y = table.find(*LONGITUDE), table.find(*LATITUDE)
    return (x, y) if x and y else None


def find_time(table: Table, date: str | None, time: str | None) -> tuple[str, str | None] | None:
    """The column of dates, and that of times of day if it is apart. The user's names for them win."""
    if date:
        clock = table.require(time) if time else table.find(*_CLOCK)
        date = table.require(date)
        return date, None if clock == date else clock
    if time:
        return table.require(time), None
    # Whatever says UTC comes first, and whatever says local comes last.
    choices = (
        (_UTC_STAMP, _DATE_AND_CLOCK[:-1], _UTC_CLOCK),
        (_STAMP, _DATE_AND_CLOCK[-1:], _LONE_TIME),
        (_LOCAL_STAMP, _LOCAL_PAIRS, ("local-time", "lmt-time")),
    )
    for stamps, pairs, lone_names in choices:
        if stamp := table.find(*stamps):
            return stamp, None
        for date_name, clock_name in pairs:
            day, clock = table.find(date_name), table.find(clock_name)
            if day and clock and holds_clock(table, clock):
                return day, clock
        for lone in filter(None, map(table.find, lone_names)):
            if not holds_clock(table, lone):
                return lone, None
    return None


def holds_clock(table: Table, name: str) -> bool:
    """Whether a column holds times of day with no date."""
    if pa.types.is_timestamp(table.cells[name].type):
        return False
    text = table.text(name)
    first = text.filter(pc.match_substring(text, ":"))[:1].to_pylist()
    return bool(first and re.fullmatch(r"\d\d?:[\d:.,]+\s*[a-zA-Z. ]*([-+][\d:]+)?", first[0]))
