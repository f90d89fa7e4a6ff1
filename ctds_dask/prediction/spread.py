"""Where a walk from a known place will be, under rates that may change as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.solver.propagation import advance

MOST_LOST = 1e-4


@dataclass(frozen=True)
class Spread:
    """For each of the times asked for.

    Attributes:
        chances: (times, rows, cols) of being in each cell. NaN where the animal cannot be.
        entered: (areas, times) the chance of having been in each area.
        stranded: the largest chance, at any time, of being in a cell whose rates are unknown. It waits there.
    """

    chances: Floats
    entered: Floats
    stranded: float


def _slots(chain: Chain) -> tuple[Ints, Ints, Ints]:
    """Each state's cell, behaviour and last move, which stay the same when the chain changes."""
    behaviour = np.zeros(len(chain.cell), np.int8) if chain.behaviour is None else chain.behaviour
    return chain.cell, behaviour, np.maximum(chain.previous, 0)


def _forget_closed_ways(mass: Floats, slots: tuple[Ints, Ints, Ints]) -> None:
    """A last move that is no longer possible is forgotten: the cell's others share its `mass`."""
    exists = np.zeros(mass.shape[1:], bool)
    exists[slots] = True
    ways = exists.sum(axis=2, keepdims=True)
    cells = np.flatnonzero(((ways > 0) & ~exists).any(axis=(1, 2)))
    exists, own = exists[cells], mass[:, cells]
    mass[:, cells] = exists * (own + (own * ~exists).sum(axis=3, keepdims=True) / ways[cells])


def predict_spread(
    chain_at: Callable[[float], Chain],
    start: Floats,
    cuts: Floats,
    times: Sequence[float],
    *,
    areas: Sequence[Bools],
    rim: Bools,
) -> Spread | None:
    """None if the walk's chance of reaching the `rim` is over `MOST_LOST`, so that the box is too small.

    Args:
        chain_at: the chain at a time.
        start: (cells, behaviours) chances that sum to 1. Every last move is taken to be as likely.
        cuts: from the start to the last of the ascending `times`, with every moment at which the chain changes.
        areas, rim: (cells,) each.
    """
    stops = [rim, *(rim | area for area in areas)]
    mass: Floats = np.empty(0)
    chances, entered, stranded = [], [], 0.0
    for begin, end in pairwise(cuts):
        chain = chain_at((begin + end) / 2)
        system, slots = chain.system(), _slots(chain)
        if not mass.size:
            moves = 4 if chain.turning else 1
            mass = np.array([start * ~stop[:, None] / moves for stop in stops])[..., None].repeat(moves, 3)
        _forget_closed_ways(mass, slots)
        stranded = max(stranded, mass[0].sum() - mass[0][slots].sum())
        asked = [time for time in times if begin < time <= end]
        for now, then in pairwise(sorted({begin, *asked, end})):
            for own, stop in zip(mass, stops, strict=True):
                own[slots] = advance(system, stop[chain.cell], own[slots], then - now)
            if (left := mass.sum(axis=(1, 2, 3)))[0] < 1 - MOST_LOST:
                return None
            if then in asked:
                in_cell = mass[0].sum(axis=(1, 2)).reshape(chain.box.rows, chain.box.cols) / left[0]
                nowhere = np.isnan(chain.on_map(np.zeros(len(chain.first)))) & (in_cell == 0)
                chances.append(np.where(nowhere, np.nan, in_cell))
                entered.append(np.clip(1 - left[1:] / left[0], 0.0, 1.0))
    return Spread(np.array(chances), np.array(entered).T, stranded)
