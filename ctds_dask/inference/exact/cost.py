"""What an exact fit will cost, before it is tried."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.terms import list_terms
from ctds_dask.inference.exact.likelihood import cut_pieces, group_drivers
from ctds_dask.inference.exact.windows import (
    MOST_CELLS,
    MOST_PATCH_CELLS,
    on_rasters,
    patch_sizes,
    whole_track,
)

_SECONDS_PER_CELL_AND_JUMP = 6e-9
_MOST_BYTES = 1.5e9


@dataclass(frozen=True)
class Cost:
    """Roughly, one core's seconds for an `evaluation` and for the whole `fit`; and whether it `fits` in memory."""

    evaluation: float
    fit: float
    fits: bool


def estimate_cost(drivers: Mapping[str, Driver], seen: Surroundings) -> Cost:
    return _cost(drivers, on_rasters(seen))


def _cost(drivers: Mapping[str, Driver], seen: Surroundings) -> Cost:
    assert seen.track is not None
    part, terms = whole_track(seen.track, seen.grid), list_terms(drivers, seen)
    sizes, (interval, _, tau) = part.sizes(seen.grid).astype(float), cut_pieces(part, drivers, seen)
    mean = 1.5 * part.pace * tau
    turns = 3.5 if any("previous" in driver.depends_on() for driver in drivers.values()) else 1.0
    work = sizes[interval] @ (mean + 5 * np.sqrt(mean) + 15) * turns + 500 * len(tau)
    evaluation = float(work) * _SECONDS_PER_CELL_AND_JUMP
    count = 6 + 2 * len(terms) + 4 * (1 + sum(not term.varies for term in terms))
    count *= 2 if turns > 1 else 1  # Persistence makes a ridge, which is slow to follow.
    passing = sum(term.driver in group_drivers(drivers, seen)[2] and not term.varies for term in terms)
    held = 40 * sizes.sum() + (40 + 16 * passing) * bool(passing) * sizes[interval].sum()
    fits = sizes.max() <= MOST_CELLS and held <= _MOST_BYTES
    return Cost(
        evaluation,
        count * evaluation,
        bool(fits and patch_sizes(seen.track, seen.grid).sum() <= MOST_PATCH_CELLS),
    )


def coarser_cells(drivers: Mapping[str, Driver], seen: Surroundings, seconds: float) -> float | None:
    """The least round cell size, in metres, on which the fit should take at most `seconds`."""
    seen = on_rasters(seen)
    start = 10 ** np.floor(np.log10(seen.grid.resolution))
    for size in np.outer(start * 10.0 ** np.arange(5), [1, 1.5, 2, 3, 5, 7]).ravel():
        if size > seen.grid.resolution:
            cost = _cost(drivers, replace(seen, grid=replace(seen.grid, resolution=size)))
            if cost.fits and cost.fit <= seconds:
                return float(size)
    return None
