"""Calendar dates in any common spelling. The order of day and month is never guessed."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Literal

import numpy as np

from ctds_dask.core.arrays import Ints
from ctds_dask.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]

_ORDERS: tuple[DateOrder, ...] = ("ymd", "dmy", "mdy")
_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = [(name, number) for names in _MONTH_NAMES for number, name in enumerate(names.split(), 1)]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_FIELD = r"(\d+|[^\W\d_]+)"
_FIELDS = re.compile(rf"[\s,]*{_FIELD}[-/.,\s]*{_FIELD}[-/.,\s]*{_FIELD}[.,\s]*")


def parse_dates(
    texts: Sequence[str], order: DateOrder | None, error: Callable[[int, str], InputError]
) -> Ints:
    """Days since 1970 for each distinct date of a file.

    Args:
        texts: The dates, without times of day, in order of first appearance.
        order: Applies to dates that do not show their own order, as `2021-02-01` and `1 Feb 2021` do.
            Without it, exactly one reading must fit all of them.
        error: Makes the error for an index into `texts` and a problem.
    """
    orders = [order] if order else list(_ORDERS)
    readings = [_readings(text, order) for text in texts]
    for index, reading in enumerate(readings):
        if not reading:
            raise error(index, "is not a date. Write it like 2021-02-28 13:45:00.")
        if not any(candidate in reading for candidate in orders):
            cause = "that `date_order` gives" if order else "of the dates above it"
            raise error(
                index,
                f"is not a date in the order {cause} ({' or '.join(orders)}). "
                "Write every date the same way, best like 2021-02-28.",
            )
        orders = [candidate for candidate in orders if candidate in reading]
    for index, reading in enumerate(readings):
        if len({reading[candidate] for candidate in orders}) > 1:
            choices = " or ".join(f"`date_order: {o}` for {reading[o]:%d %B %Y}" for o in orders)
            raise error(index, f"is ambiguous, and no other date in the file settles it. Set {choices}.")
    return np.array([reading[orders[0]].toordinal() - _EPOCH for reading in readings], dtype=np.int64)


def _readings(text: str, order: DateOrder | None) -> dict[DateOrder, date]:
    """The date that `text` means under each order in which it is one."""
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text.strip().lower()))
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text) or (
        None if text.isdigit() else _FIELDS.fullmatch(text)
    )
    # Backtracking could split one run of digits or letters into two fields.
    if match is None or (not text.isdigit() and len(re.findall(_FIELD, text)) != 3):
        return {}
    fields = match.groups()
    own: DateOrder
    if fields[0].isalpha():
        own = "mdy"
    elif len(fields[0]) == 4:
        own = "ymd"
    elif fields[1].isalpha():
        own = "ymd" if order == "ymd" and len(fields[2]) < 4 else "dmy"
    else:
        return {candidate: day for candidate in _ORDERS if (day := _date(fields, candidate))}
    day = _date(fields, own)
    return dict.fromkeys(_ORDERS, day) if day else {}


def _date(fields: Sequence[str], order: DateOrder) -> date | None:
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    named = {number for name, number in _MONTHS if len(month) >= 3 and name.startswith(month)}
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        return date(century + int(year), named.pop() if len(named) == 1 else int(month), int(day))
    except ValueError:
        return None
