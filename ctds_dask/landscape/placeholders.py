"""Numbers such as −9999, which stand for no data in a file that does not say so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctds_dask.core.arrays import Bools
from ctds_dask.errors import InputError
from ctds_dask.study.landscape import NoData

_LOW = (-99, -99.9, -999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -(2**31))
_HIGH = (255, 999, 999.9, 9999, 9999.9, 99999, 32767, 65535, 2**31)


class PlaceholderError(InputError):
    value: float


def _listed(nodata: NoData) -> tuple[Any, ...]:
    if nodata is None:
        return ()
    return nodata if isinstance(nodata, tuple) else (nodata,)


def is_data(stored: NDArray[Any], nodata: NoData) -> Bools:
    """Which numbers are not among `nodata`, compared at the precision in which they are stored."""
    valid = np.ones(stored.shape, dtype=bool)
    with np.errstate(over="ignore"):
        for value in set(_listed(nodata)) - {"none"}:
            valid &= stored != float(value)
    return valid


def _stands_apart(end: float, rest: NDArray[Any], next_value: float) -> bool:
    if not rest.size:  # A lake may lie at 999 m, and distances may be capped at 9999.
        return end <= -999 or end in (32767, 65535)
    is_mask = end == 255 and rest.min() == rest.max()
    return next_value / end < 0.5 and not is_mask


def refuse_placeholder(values: NDArray[Any], nodata: NoData, where: str) -> None:
    """Refuse `values`, which hold no NaN, if such a number is their extreme and over twice the next."""
    if not values.size or "none" in _listed(nodata):
        return
    for extreme, usual in ((np.min, _LOW), (np.max, _HIGH)):
        end = extreme(values)
        if not any(abs(float(end) / number - 1) < 1e-7 for number in usual):
            continue
        rest = values[values != end]
        if _stands_apart(float(end), rest, float(extreme(rest)) if rest.size else 0.0):
            text = str(end).removesuffix(".0")
            known = "".join(f"{value:.10g}, " for value in _listed(nodata))
            blank, real = (f"[{known}{one}]" if known else one for one in (text, "none"))
            error = PlaceholderError(
                f"{where} holds {text}, far from any other value. If that means no data, set `nodata: {blank}` in "
                f"the catalog. If it is a real value, set `nodata: {real}`."
            )
            error.value = float(text)
            raise error
