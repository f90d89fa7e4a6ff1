"""Which column of a table holds what. A new vendor is mostly new names in the lists below."""

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.errors import InputError, listing
from ctds_dask.study.telemetry import Columns
from ctds_dask.tables.table import Table, has_column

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
_LONGITUDE = tuple(
    name + unit
    for name in ("location-long", "gps-longitude", "longitude", "long", "lon", "lng")
    for unit in _DEGREES
)
_LATITUDE = tuple(
    name + unit for name in ("location-lat", "gps-latitude", "latitude", "lat") for unit in _DEGREES
)
_X = ("x", "easting", "utm-easting", "utm-x", "utm-e")
_Y = ("y", "northing", "utm-northing", "utm-y", "utm-n")
_IMPUTATION = ("imputation", "sim", "rep", "draw")
_STATUS = ("fix-status", "fix-type", "gps-fix-attempt", "gps-fix-type", "gps-fix-status", "fix", "nav")
_OUTLIER = ("manually-marked-outlier", "algorithm-marked-outlier", "import-marked-outlier")


@dataclass(frozen=True)
class Layout:
    """The file's own names for the columns that are read.

    Attributes:
        animal: None where the file's name is the id.
        tag: The device, where it has a column beside `animal`.
        time: Dates, with their times of day unless `clock` holds those.
        in_utc: Whether the format or the column's name says that times are UTC.
        in_degrees: Whether the names of x and y say longitude and latitude.
        status: Words on whether the fix succeeded.
        outliers: Flags that hide a fix, where the file has no `visible` to sum them up.
    """

    animal: str | None
    tag: str | None
    time: str
    clock: str | None
    in_utc: bool
    x: str
    y: str
    in_degrees: bool
    status: tuple[str, ...]
    imputation: str | None
    visible: str | None
    outliers: tuple[str, ...]
    notes: tuple[str, ...]


def says_utc(name: str) -> bool:
    """Whether a column's name says UTC, with no offset."""
    return re.search(r"(utc|gmt)(?!\s*[-+−]\s*\d)", name.lower()) is not None


def is_local_time(name: str) -> bool:
    """Whether a column's name says local time."""
    return has_column([name], (*_LOCAL_STAMP, *(name for pair in _LOCAL_PAIRS for name in pair)))


def is_header(cells: list[str], columns: Columns) -> bool:
    """Whether a line names both coordinates."""
    xs = (columns.x,) if columns.x else _LONGITUDE + _X
    ys = (columns.y,) if columns.y else _LATITUDE + _Y
    return has_column(cells, xs) and has_column(cells, ys)


def find_layout(table: Table, columns: Columns, *, projected: bool) -> Layout:
    """Recognise a table's columns. Those in `columns` win; `projected` prefers x and y to degrees."""
    x, y = _find_position(table, columns, projected)
    time, clock = _find_time(table, columns)
    animal = table.require(columns.animal) if columns.animal else table.find(*ANIMAL)
    tag = table.require(columns.tag) if columns.tag else table.find(*TAG)
    notes: tuple[str, ...] = ()
    if tag and animal and not columns.animal and _numbers_rows(table, animal):
        animal = None
    if animal is None and tag:
        animal = tag
        notes = (f'{table.url}: no column names the animal, so each "{tag}" is taken as one animal.',)
    movebank = table.find("location-long") is not None and has_column([time], ["timestamp"])
    wildlife_computers = bool(table.find("deploy-id") and table.find("ptt")) and time == table.find("date")
    visible = table.find("visible")
    return Layout(
        animal=animal,
        tag=None if (columns.animal and not columns.tag) or notes else tag,
        time=time,
        clock=clock,
        in_utc=movebank or wildlife_computers or says_utc(clock or time),
        x=x,
        y=y,
        in_degrees=has_column([x], _LONGITUDE) and has_column([y], _LATITUDE),
        status=tuple(filter(None, map(table.find, _STATUS))),
        imputation=table.require(columns.imputation) if columns.imputation else table.find(*_IMPUTATION),
        visible=visible,
        outliers=() if visible else tuple(filter(None, map(table.find, _OUTLIER))),
        notes=notes,
    )


def _numbers_rows(table: Table, name: str) -> bool:
    """Whether a column called `id` has a value of its own in every row."""
    return has_column([name], ["id"]) and 2 < len(table) == pc.count_distinct(table.text(name)).as_py()


def _find_position(table: Table, columns: Columns, projected: bool) -> tuple[str, str]:
    given_x, given_y = (name and table.require(name) for name in (columns.x, columns.y))
    pairs = [(_X, _Y), (_LONGITUDE, _LATITUDE)]
    for xs, ys in pairs if projected else reversed(pairs):
        x, y = given_x or table.find(*xs), given_y or table.find(*ys)
        if not x or not y:
            continue
        if x == y or has_column([x], _LATITUDE) or has_column([y], _LONGITUDE):
            raise InputError(
                f'{table.url}: x is "{x}" and y is "{y}". In `columns`, x must be the longitude or easting, '
                "and y the latitude or northing."
            )
        return x, y
    raise _missing(table, "the coordinates (x and y, or longitude and latitude)", "x: NAME, y: NAME")


def _find_time(table: Table, columns: Columns) -> tuple[str, str | None]:
    if columns.date:
        clock = table.require(columns.time) if columns.time else table.find(*_CLOCK)
        date = table.require(columns.date)
        return date, None if clock == date else clock
    if columns.time:
        time = table.require(columns.time)
        if _holds_clock(table, time):
            raise InputError(
                f'{table.url}: column "{time}" holds only times of day. Add `date: NAME` to `columns`.'
            )
        return time, None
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
            if day and clock and _holds_clock(table, clock):
                return day, clock
        for lone in filter(None, map(table.find, lone_names)):
            if not _holds_clock(table, lone):
                return lone, None
    raise _missing(table, "the time", "time: NAME")


def _holds_clock(table: Table, name: str) -> bool:
    """Whether a column holds times of day with no date."""
    if pa.types.is_timestamp(table.cells[name].type):
        return False
    text = table.text(name)
    first = text.filter(pc.match_substring(text, ":"))[:1].to_pylist()
    return bool(first and re.fullmatch(r"\d\d?:[\d:.,]+\s*[a-zA-Z. ]*([-+][\d:]+)?", first[0]))


def _missing(table: Table, what: str, keys: str) -> InputError:
    return InputError(
        f"{table.url}: no column is recognised as {what}. The columns are: {listing(table.names, 30)}. "
        f"Add one, or name it with `columns: {{{keys}}}`."
    )
