"""Where a walk from a known place will be, under rates that may change as it goes.

It is followed on a box that grows whenever it might get out, so the box plays no part in the answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.solver.propagation import TOLERANCE, advance, is_short

_MOST_LOST, _GROWTH = 1e-4, 0.2


@dataclass(frozen=True)
class Spread:
    """For each of the times asked for.

    Attributes:
        chain: the last, on the box that was needed.
        chances: (times, rows, cols) of being in each cell. NaN where the animal cannot be.
        entered: (areas, times) the chance of having been in each area.
        stranded: the largest chance, at any time, of being in a cell whose rates are unknown. It waits there.
    """

    chain: Chain
    chances: Floats
    entered: Floats
    stranded: float


def sides(box: Box, grid: Grid) -> tuple[Bools, Bools]:
    """(cells,) each: those along a side of the box that the grid goes on beyond, and those at the grid's edge."""
    row, col = box.cells()
    lines = [(row, box.top, 0), (row, box.top + box.rows - 1, grid.rows - 1)]
    lines += [(col, box.left, 0), (col, box.left + box.cols - 1, grid.cols - 1)]
    rim, edge = np.zeros((2, box.size), bool)
    for axis, side, end in lines:
        (edge if side == end else rim)[axis == side] = True
    return rim, edge


def _slots(chain: Chain) -> tuple[Ints, Ints, Ints]:
    """Each state's behaviour, last move and cell, which stay the same when the chain changes."""
    behaviour = np.zeros(len(chain.cell), np.int8) if chain.behaviour is None else chain.behaviour
    return behaviour, np.maximum(chain.previous, 0), chain.cell


def _forget_closed_ways(mass: Floats, slots: tuple[Ints, Ints, Ints]) -> None:
    """A last move that is no longer possible is forgotten: the cell's others share its `mass`."""
    exists: Bools = np.zeros(mass.shape[1:], bool)
    exists[slots] = True
    ways = exists[0].sum(axis=0)
    cells = np.flatnonzero((ways > 0) & (ways < exists.shape[1]))
    exists, own = exists[..., cells], mass[..., cells]
    mass[..., cells] = exists * (own + (own * ~exists).sum(axis=2, keepdims=True) / ways[cells])


def _advanced(
    chain: Chain, mass: Floats, stops: Sequence[Bools], hours: float, most_lost: float
) -> tuple[Floats, float] | None:
    """The `mass` (stops, behaviours, last moves, rows, cols) after `hours`, and how much had no state to be in.

    None if too much of it reaches the first of the `stops`, which is the rim.
    """
    found, system, slots = mass.reshape(*mass.shape[:3], -1).copy(), chain.system(), _slots(chain)
    _forget_closed_ways(found, slots)
    stranded = found[0].sum() - found[0][slots].sum()
    unsure = 1e-10 if is_short(system, hours) else TOLERANCE
    for number, stop in enumerate(stops):
        found[number, :, :, stop] = 0.0
        found[number][slots] = advance(system, stop[chain.cell], found[number][slots], hours)
        if number == 0 and stop.any() and mass[0].sum() - found[0].sum() > most_lost + unsure:
            return None
    return found.reshape(mass.shape), float(stranded)


@dataclass(frozen=True)
class Walk:
    """On a `grid`, with the chain on any box at any time, and any areas' (cells,) on a box."""

    grid: Grid
    chain_at: Callable[[Box, float], Chain]
    areas_on: Callable[[Box], list[Bools]]

    def _stops(self, box: Box) -> list[Bools]:
        """What ends the walk that is followed, and then each of those that keep out of an area."""
        rim = sides(box, self.grid)[0]
        return [rim, *(rim | area for area in self.areas_on(box))]

    def spread(self, start: Floats, chain: Chain, cuts: Floats, times: Sequence[float]) -> Spread:
        """From chances (behaviours, rows, cols) on the first `chain`'s box. Every last move is as likely.

        The `cuts` run from the start to the last of the `times`, with every moment at which the chain changes.
        """
        stops, moves = self._stops(chain.box), 4 if chain.turning else 1
        mass: Floats = np.tile(start[:, None] / moves, (len(stops), 1, moves, 1, 1))
        maps, entered, stranded = [], [], 0.0
        for begin, end in pairwise(np.union1d(cuts, times)):
            piece = np.searchsorted(cuts, end)
            middle = (cuts[piece - 1] + cuts[piece]) / 2
            if begin in cuts[1:]:
                chain = self.chain_at(chain.box, middle)
            most_lost = _MOST_LOST * (end - begin) / (cuts[-1] - cuts[0])
            while not (later := _advanced(chain, mass, stops, end - begin, most_lost)):
                box = chain.box.grown(round(_GROWTH * max(chain.box.rows, chain.box.cols)), self.grid)
                mass, chain, stops = box.take(mass, chain.box), self.chain_at(box, middle), self._stops(box)
            mass, stranded = later[0], max(stranded, later[1])
            if end in times:
                left = mass.sum(axis=(1, 2, 3, 4))
                maps.append((mass[0].sum(axis=(0, 1)) / left[0], chain.box))
                entered.append(np.clip(1 - left[1:] / left[0], 0.0, 1.0))
        chances = np.array([chain.box.take(*one) for one in maps])
        chances[np.isnan(chain.on_map(np.zeros(len(chain.first)))) & (chances == 0)] = np.nan
        return Spread(chain, chances, np.array(entered).T, stranded)
