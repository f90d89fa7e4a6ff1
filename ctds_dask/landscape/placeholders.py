"""Numbers such as −9999, which stand for no data in a file that does not say so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctds_dask.errors import InputError

_LOW = (-99, -99.9, -999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -(2**31))
_HIGH = (255, 999, 999.9, 9999, 9999.9, 99999, 32767, 65535, 2**31 - 1)


def refuse_placeholder(values: NDArray[Any], where: str) -> None:
    """Refuse `values`, which hold no NaN, if such a number is their extreme and over twice the next."""
    for extreme, usual in ((np.min, _LOW), (np.max, _HIGH)) if values.size else ():
        end = extreme(values)
        if not (number := next((n for n in usual if abs(float(end) / n - 1) < 1e-7), None)):
            continue
        rest = values[values != end]
        if not rest.size or float(extreme(rest)) / float(end) >= 0.5:
            continue
        if end != 255 or rest.min() < rest.max():  # A mask of 0 and 255 is data.
            raise InputError(
                f"{where} holds {number:.10g}, far from its other values. If that means no data, set "
                f"`nodata: {number:.10g}` in the catalog. If it is a real value, set `nodata: none`."
            )
