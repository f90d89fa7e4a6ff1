"""What an exact fit will cost, before it is tried."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.terms import list_terms
from ctds_dask.inference.exact.drivers import cut_pieces, group_drivers
from ctds_dask.inference.exact.windows import (
    MOST_CELLS,
    MOST_PATCH_CELLS,
    on_rasters,
    patch_sizes,
    whole_track,
)

_SECONDS_PER_CELL_AND_JUMP = 6e-9
_MOST_BYTES = 1.5e9
# Against one state, on real tracks: each has its own window, and the fastest sets how wide it is and how many jumps.
_WORK_BY_STATES = {1: 1.0, 2: 25.0, 3: 60.0, 4: 100.0}
_EVALUATIONS_PER_STATE = 30


@dataclass(frozen=True, kw_only=True)
class Cost:
    """Roughly, on one core."""

    evaluation_seconds: float
    fit_seconds: float
    within_memory: bool


def estimate_cost(drivers: Mapping[str, Driver], surroundings: Surroundings, states: int = 1) -> Cost:
    return _cost(drivers, on_rasters(surroundings), states)


def _cost(drivers: Mapping[str, Driver], surroundings: Surroundings, states: int) -> Cost:
    track, grid = surroundings.track, surroundings.grid
    assert track is not None
    part, terms = whole_track(track, grid), list_terms(drivers, surroundings)
    sizes, pieces = part.sizes(grid).astype(float), cut_pieces(part, drivers, surroundings)
    turns = any("previous" in driver.depends_on() for driver in drivers.values())

    mean_jumps = 1.5 * part.pace * pieces.tau
    work = sizes[pieces.interval] @ (mean_jumps + 5 * np.sqrt(mean_jumps) + 15)
    profiles = 1 + sum(not term.varies for term in terms)
    evaluations = 6 + 2 * len(terms) + 4 * profiles
    evaluations += _EVALUATIONS_PER_STATE * (states - 1)
    work *= _WORK_BY_STATES[states]
    if turns:
        work *= 3.5
        evaluations *= 2  # Persistence makes a ridge, which is slow to follow.
    seconds = float(work + 500 * len(pieces.tau)) * _SECONDS_PER_CELL_AND_JUMP

    transient = group_drivers(drivers, surroundings).transient
    held_bytes = 40 * sizes.sum()
    if features := sum(term.driver in transient and not term.varies for term in terms):
        held_bytes += (40 + 16 * features) * sizes[pieces.interval].sum()
    within_memory = (
        sizes.max() <= MOST_CELLS
        and held_bytes <= _MOST_BYTES
        and patch_sizes(track, grid).sum() <= MOST_PATCH_CELLS
    )
    return Cost(
        evaluation_seconds=seconds, fit_seconds=evaluations * seconds, within_memory=bool(within_memory)
    )


def coarser_cells(
    drivers: Mapping[str, Driver], surroundings: Surroundings, seconds: float, states: int
) -> float | None:
    """The least round cell size, in metres, on which the fit should take at most `seconds`."""
    surroundings = on_rasters(surroundings)
    start = 10 ** np.floor(np.log10(surroundings.grid.resolution))
    for size in np.outer(start * 10.0 ** np.arange(5), [1, 1.5, 2, 3, 5, 7]).ravel():
        if size > surroundings.grid.resolution:
            coarser = replace(surroundings, grid=replace(surroundings.grid, resolution=size))
            cost = _cost(drivers, coarser, states)
            if cost.within_memory and cost.fit_seconds <= seconds:
                return float(size)
    return None
