"""Where a corridor crosses lines, and where it is pinched."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid

# In cells. It takes a line off the centres of cells, where it would be on neither side of them.
_NUDGE = np.sqrt([2, 3]) * 1e-6
_PINCH_REACH, _LEAST_PINCH, _MOST_PINCHES = 5, 0.01, 20


@dataclass(frozen=True)
class Gates:
    """The moves that cross each of `count` lines. The flow of such a move is at the flat `index` of a corridor's."""

    count: int
    line: Ints
    index: Ints
    sign: Floats

    def carried(self, flow: Floats) -> Floats:
        """(count,) the size of the net flow over each line."""
        return np.abs(np.bincount(self.line, self.sign * np.nan_to_num(flow.ravel()[self.index]), self.count))


def _crossed(start: Floats, end: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """Where segments (n, 2) pass a whole first coordinate: which segment, that number, the other's floor, the way."""
    low = np.floor(np.minimum(start, end)[:, 0]).astype(np.int64)
    count = np.floor(np.maximum(start, end)[:, 0]).astype(np.int64) - low
    segment = np.arange(len(start)).repeat(count)
    whole = low[segment] + 1 + np.arange(len(segment)) - (count.cumsum() - count)[segment]
    start, step = start[segment], (end - start)[segment]
    other = start[:, 1] + (whole - start[:, 0]) * step[:, 1] / step[:, 0]
    return segment, whole, np.floor(other).astype(np.int64), np.sign(step[:, 0])


def find_gates(xy: Floats, line: Ints, count: int, grid: Grid) -> Gates:
    """For the vertices `xy` (n, 2) of numbered lines, in their order. A move runs from centre to centre."""
    place = np.column_stack([grid.north - xy[:, 1], xy[:, 0] - grid.west]) / grid.resolution - 0.5 + _NUDGE
    joined = np.flatnonzero(np.diff(line) == 0)
    start, end, line = place[joined], place[joined + 1], line[joined]
    # The flow is counted toward the line's left: east of one that runs south, and north of one that runs east.
    east, east_row, east_col, east_sign = _crossed(start, end)
    north, north_col, above, north_sign = _crossed(start[:, ::-1], end[:, ::-1])
    row, col = np.append(east_row, above + 1), np.append(east_col, north_col)
    band, held = np.repeat([0, 1], [len(east), len(north)]), grid.holds(row, col)
    index = (band * grid.rows + row) * grid.cols + col
    return Gates(
        count, line[np.append(east, north)][held], index[held], np.append(east_sign, north_sign)[held]
    )


def pinch_points(through: Floats, ends: Bools) -> Ints:
    """The cells that carry more than any near them, the most first. `ends` (rows, cols) are the places joined.

    All the flow gathers at those, so cells beside them do not count.
    """
    from scipy.ndimage import convolve, maximum_filter

    walled = convolve(np.isnan(through).astype(np.int8), [[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    through = np.nan_to_num(through)
    peaks = (through >= maximum_filter(through, 2 * _PINCH_REACH + 1) * (1 - 1e-9)) & (
        through >= _LEAST_PINCH
    )
    cells = np.flatnonzero(peaks & ~maximum_filter(ends, 3))
    found: list[int] = []
    cols = through.shape[1]
    for cell in cells[np.lexsort((-walled.ravel()[cells], -through.ravel()[cells].round(9)))]:
        # The cells of a narrow way all carry the same, and the most walled-in stands for those near it.
        near = (max(abs(cell // cols - one // cols), abs(cell % cols - one % cols)) for one in found)
        if min(near, default=np.inf) > _PINCH_REACH:
            found.append(cell)
        if len(found) == _MOST_PINCHES:
            break
    return np.array(found, dtype=np.int64)
