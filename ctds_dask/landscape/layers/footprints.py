"""Compiled summaries of the pixels under each cell.

A footprint is a box of `width` × `height` pixels centred on the pixel coordinates (u, v). The kernels take
footprints as (4, n): u, v, width, height. They are not GDAL's, whose results change with the block that is
being warped and which give a value to a cell that barely touches data.
"""

import math

import numpy as np

from ctds_dask.core.arrays import Floats, kernel

# A cell counts as coarser than the pixels beyond this ratio, which allows for a projection's scale error.
_COARSER = 1.02
_TINY = 1e-6


@kernel
def _pixel_at(pixels: Floats, u: float, v: float) -> float:
    if 0 <= u + _TINY < pixels.shape[1] and 0 <= v + _TINY < pixels.shape[0]:
        return pixels[int(v + _TINY), int(u + _TINY)]
    return np.nan


@kernel
def _reach(centre: float, size: float, count: int) -> tuple[int, int]:
    """The first pixel under a footprint along one axis, and the one after the last."""
    first, last = math.floor(centre - size / 2 + _TINY), math.ceil(centre + size / 2 - _TINY)
    return max(first, 0), min(last, count)


@kernel
def _share(pixel: int, centre: float, size: float) -> float:
    return (min(pixel + 1.0, centre + size / 2) - max(float(pixel), centre - size / 2)) / size


@kernel
def mean_under(pixels: Floats, footprints: Floats) -> Floats:
    """(n,) area-weighted means over the pixels with data.

    A footprint is widened to at least one pixel, where its weights are exactly those of bilinear
    interpolation. A fine cell needs data at its centre, and a coarse one under half of its area.
    """
    out = np.full(footprints.shape[1], np.nan, dtype=np.float32)
    for k in range(len(out)):
        u, v, width, height = footprints[0, k], footprints[1, k], footprints[2, k], footprints[3, k]
        coarse = width * height > _COARSER**2
        if math.isnan(u + v + width + height) or (not coarse and math.isnan(_pixel_at(pixels, u, v))):
            continue
        width, height = max(width, 1.0), max(height, 1.0)
        top, bottom = _reach(v, height, pixels.shape[0])
        left, right = _reach(u, width, pixels.shape[1])
        total = covered = 0.0
        for row in range(top, bottom):
            row_share = _share(row, v, height)
            for col in range(left, right):
                if not math.isnan(pixels[row, col]):
                    share = row_share * _share(col, u, width)
                    total += share * pixels[row, col]
                    covered += share
        if not coarse or covered >= 0.5 - _TINY:
            out[k] = total / covered
    return out


@kernel
def mode_under(pixels: Floats, footprints: Floats, most_classes: int) -> Floats:
    """(n,) the class with the most area under each coarse cell, or at the centre of each fine one.

    A tie goes to the class at the centre, else to the first met, so that low codes are not favoured.
    """
    out = np.full(footprints.shape[1], np.nan, dtype=np.float32)
    codes, areas = np.empty(most_classes), np.empty(most_classes)
    for k in range(len(out)):
        u, v, width, height = footprints[0, k], footprints[1, k], footprints[2, k], footprints[3, k]
        if math.isnan(u + v + width + height):
            continue
        centre = _pixel_at(pixels, u, v)
        if width * height <= _COARSER**2:
            out[k] = centre
            continue
        top, bottom = _reach(v, height, pixels.shape[0])
        left, right = _reach(u, width, pixels.shape[1])
        codes[0], areas[0], found, covered = centre, 0.0, 1, 0.0
        for row in range(top, bottom):
            row_share = _share(row, v, height)
            for col in range(left, right):
                if math.isnan(pixels[row, col]):
                    continue
                slot = 0
                while slot < found and codes[slot] != pixels[row, col]:
                    slot += 1
                if slot == found:
                    codes[slot], areas[slot] = pixels[row, col], 0.0
                    found += 1
                share = row_share * _share(col, u, width)
                areas[slot] += share
                covered += share
        if covered >= 0.5 - _TINY:
            best = 0
            for slot in range(1, found):
                if areas[slot] > areas[best] + _TINY:
                    best = slot
            out[k] = codes[best]
    return out
