"""Lead a path round barriers, by the shortest way through open cells."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel
from ctds_dask.core.track import Path
from ctds_dask.design.barriers import Barriers
from ctds_dask.design.visits import discretise

# How many cells beyond the box of its two ends a detour is looked for.
_MARGINS = (8, 32, 128, 512)
_LARGEST_SEARCH = 16_000_000
_SLACK = 1e-6
# A detour of more than these few cells may need at most so many times the speed between its fastest fixes.
_FEW_CELLS, _HURRY = 8, 3.0


@dataclass(frozen=True)
class Detoured(Path):
    """A path that enters no barrier.

    Attributes:
        redrawn: how many intervals between fixes were cleared by drawing them again.
        rerouted: how many stretches were replaced by the shortest way round.
        hours_rerouted: the time on those ways.
        hours_cut: the time left out, for want of a way round or at a segment's end.
        moves_rerouted: the moves between cells on those ways.
    """

    redrawn: int = 0
    rerouted: int = 0
    hours_rerouted: float = 0.0
    hours_cut: float = 0.0
    moves_rerouted: int = 0


def detour_counts(path: Path) -> list[float]:
    """A path's five counts, as in `Detoured`."""
    if not isinstance(path, Detoured):
        return [0.0] * 5
    return [path.redrawn, path.rerouted, path.hours_rerouted, path.hours_cut, path.moves_rerouted]


@kernel
def _flood(blocked: Bools, start: int, goal: int) -> tuple[Ints, bool]:
    """Moves from `start` to each cell until `goal` is met, or -1; and whether the flood reached the rim."""
    rows, cols = blocked.shape
    moves, queue = np.full(rows * cols, -1, np.int32), np.empty(rows * cols, np.int32)
    moves[start], queue[0], head, tail, escaped = 0, start, 0, 1, False
    while head < tail and moves[goal] < 0:
        row, col = divmod(queue[head], cols)
        for r, c in ((row, col + 1), (row - 1, col), (row, col - 1), (row + 1, col)):
            if not (0 <= r < rows and 0 <= c < cols):
                escaped = True
            elif not blocked[r, c] and moves[r * cols + c] < 0:
                moves[r * cols + c], queue[tail] = moves[queue[head]] + 1, r * cols + c
                tail += 1
        head += 1
    return moves, escaped


@kernel
def _descend(moves: Ints, cols: int, start: int, goal: int) -> Ints:
    """A shortest way, as cells from `start` to `goal`. Of equal ones it keeps nearest the straight line."""
    way = np.empty(moves[goal] + 1, np.int64)
    way[-1] = goal
    (row0, col0), (row1, col1) = divmod(start, cols), divmod(goal, cols)
    for k in range(len(way) - 2, -1, -1):
        row, col = divmod(way[k + 1], cols)
        least = np.inf
        for r, c in ((row, col + 1), (row - 1, col), (row, col - 1), (row + 1, col)):
            if 0 <= c < cols and 0 <= r * cols + c < len(moves) and moves[r * cols + c] == k:
                aside = abs((r - row0) * (col1 - col0) - (c - col0) * (row1 - row0))
                if aside < least:
                    least, way[k] = aside, r * cols + c
    return way


class Detours:
    """Finds where paths touch the barriers, and the ways round."""

    def __init__(self, barriers: Barriers) -> None:
        self.barriers, self.grid = barriers, barriers.grid

    def on_barrier(self, xy: Floats) -> Bools:
        """Whether each of the points (n, 2) is in a barrier cell."""
        return self.barriers.blocked(*self.grid.cell_of(*xy.T))

    def touches(self, xy: Floats, bounds: Ints) -> Bools:
        """(n - 1,) whether the line from each point to the next in its segment enters a barrier cell."""
        numbered = Path(np.arange(float(len(xy))), xy, bounds)
        visits = discretise(numbered, self.grid)
        inside = self.barriers.blocked(visits.row, visits.col)
        first = np.maximum(visits.time[inside] - _SLACK, 0).astype(np.int64)
        last = ((visits.time + visits.tau)[inside] + _SLACK).astype(np.int64)
        change = np.bincount(first, minlength=len(xy) + 1) - np.bincount(last + 1, minlength=len(xy) + 1)
        return (change.cumsum()[: len(xy) - 1] > 0) & numbered.joined

    def way_round(self, start: Floats, goal: Floats) -> Floats | None:
        """The centres (m, 2) of the cells between two open points; None if there is no way in reach."""
        row, col = self.grid.cell_of(*np.transpose([start, goal]))
        for margin in _MARGINS:
            rows, cols = (range(axis.min() - margin, axis.max() + margin + 1) for axis in (row, col))
            if len(rows) * len(cols) > _LARGEST_SEARCH:
                break
            blocked = self.barriers.window(rows, cols)
            first, last = ((row - rows.start) * len(cols) + col - cols.start).tolist()
            moves, escaped = _flood(blocked, first, last)
            if moves[last] >= 0:
                r, c = np.divmod(_descend(moves, len(cols), first, last)[1:-1], len(cols))
                return np.column_stack(self.grid.centre_of(r + rows.start, c + cols.start))
            if not (escaped and _flood(blocked, last, first)[1]):
                break  # One end is walled in.
        return None

    def reroute(self, path: Path, fixes: Ints, redrawn: int = 0) -> Detoured:
        """The path with each stretch that touches a barrier replaced, or else cut out.

        `fixes` are the points at the fixes' times. Those that remain keep their times, and between them the
        path speeds up evenly to make up for its detours.
        """
        bad = self.touches(path.xy, path.bounds)
        if not bad.any():
            return Detoured(path.time, path.xy, path.bounds, redrawn)
        is_fix = np.zeros(len(path.time), dtype=bool)
        is_fix[fixes] = True
        hours, metres = np.diff(path.time[is_fix]), np.hypot(*np.diff(path.xy[is_fix], axis=0).T)
        moving = hours > 0
        limit = _HURRY * np.quantile(metres[moving] / hours[moving], 0.99) if moving.any() else 0.0
        segments = []
        for start, stop in zip(path.bounds[:-1], path.bounds[1:], strict=True):
            own = slice(start, stop)
            segments += self._mend(path.time[own], path.xy[own], is_fix[own], bad[start : stop - 1], limit)
        segments = [segment for segment in segments if segment.hours > 0]
        times = [segment.times() for segment in segments]
        mended = Path(
            np.concatenate([np.empty(0), *(time for time, _ in times)]),
            np.concatenate([np.empty((0, 2)), *(xy for segment in segments for xy in segment.xy)]),
            np.cumsum([0, *(len(time) for time, _ in times)]),
        )
        rerouted = sum(len(segment.detours) for segment in segments)
        cut = max(path.tracked_hours - mended.tracked_hours, 0.0)
        spent, moves = sum(h for _, h in times), sum(segment.moves for segment in segments)
        return Detoured(
            mended.time,
            mended.xy,
            mended.bounds,
            redrawn=redrawn,
            rerouted=rerouted,
            hours_rerouted=spent,
            hours_cut=cut,
            moves_rerouted=moves,
        )

    def _mend(self, time: Floats, xy: Floats, is_fix: Bools, bad: Bools, limit: float) -> list["_Segment"]:
        """One segment's clear runs of points, joined by detours that need at most `limit` metres an hour."""
        clear = ~self.on_barrier(xy) & (is_fix | np.append(~bad, False) | np.append(False, ~bad))
        starts = np.flatnonzero(clear & np.append(True, bad))
        stops = np.flatnonzero(clear & np.append(bad, True)) + 1
        travelled = np.append(0.0, np.hypot(*np.diff(xy, axis=0).T).cumsum())
        # Open cells that a path only passes through may be a pond on an island, so fixes decide where it starts.
        held = [is_fix[start:stop].any() for start, stop in zip(starts, stops, strict=True)]
        anchors = np.unique([0, *np.flatnonzero(clear & is_fix), len(time) - 1])
        segments: list[_Segment] = []
        end = 0
        for start, stop, has_fix in zip(starts, stops, held, strict=True):
            way = self.way_round(xy[end], xy[start]) if segments else None
            if way is not None and len(way) > _FEW_CELLS:
                before, after = (
                    anchors[anchors.searchsorted(end + 1) - 1],
                    anchors[anchors.searchsorted(start)],
                )
                # Likelier a stray fix beyond the barrier than such a dash, which would add many false moves.
                if np.hypot(*np.diff(way, axis=0).T).sum() > limit * (time[after] - time[before]):
                    way = None
            if way is not None:
                segments[-1].go_round(
                    way, xy[start], time[start] - time[end], travelled[start] - travelled[end]
                )
            elif has_fix:
                segments.append(_Segment())
            else:
                continue
            segments[-1].follow(time[start:stop], xy[start:stop], is_fix[start:stop])
            end = int(stop) - 1
        return segments


class _Segment:
    """A mended segment, piece by piece. `pace` is a clock that runs on during detours at the path's own speed."""

    def __init__(self) -> None:
        self.xy: list[Floats] = []
        self.pace: list[Floats] = []
        self.time: list[Floats] = []
        self.anchored: list[Bools] = []
        self.detours: list[tuple[float, float]] = []
        self.now, self.moves = 0.0, 0

    @property
    def hours(self) -> float:
        return float(self.time[-1][-1] - self.time[0][0])

    def follow(self, time: Floats, xy: Floats, is_fix: Bools) -> None:
        self._add(xy, self.now + (time - time[0]), time, is_fix)
        self.now = float(self.pace[-1][-1])

    def go_round(self, way: Floats, goal: Floats, hours: float, metres: float) -> None:
        along = np.hypot(*np.diff(np.vstack([self.xy[-1][-1], way, goal]), axis=0).T).cumsum()
        hours *= max(1.0, along[-1] / max(metres, 1e-9))
        pace = self.now + hours * along[:-1] / max(along[-1], 1e-9)
        self._add(way, pace, np.zeros(len(way)), np.zeros(len(way), dtype=bool))
        self.detours.append((self.now, self.now + hours))
        self.now += hours
        self.moves += len(way) + 1

    def _add(self, xy: Floats, pace: Floats, time: Floats, anchored: Bools) -> None:
        self.xy.append(xy)
        self.pace.append(pace)
        self.time.append(time)
        self.anchored.append(anchored)

    def times(self) -> tuple[Floats, float]:
        """Each point's time, and the hours spent on detours."""
        pace, time, anchored = (np.concatenate(parts) for parts in (self.pace, self.time, self.anchored))
        anchored[[0, -1]] = True
        clock: tuple[Floats, Floats] = pace[anchored], time[anchored]
        spent = sum(np.ptp(np.interp(ends, *clock)) for ends in self.detours)
        return np.maximum.accumulate(np.interp(pace.astype(np.float64), *clock)), float(spent)
