"""Pairs of places, between which a habitat's correlation shows how large its patches are to the animal.

Each function gives the first places of all the pairs, and then the second.
"""

import numpy as np

from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.visits import Visits, visits_at

_MOST_STEPS, _WALKS = 1000, 4000


def ends_of_steps(surroundings: Surroundings) -> Visits:
    """Consecutive fixes."""
    track = surroundings.track
    assert track is not None
    first = np.flatnonzero(track.joined)
    first = first[:: len(first) // _MOST_STEPS + 1]
    fixes = np.concatenate([first, first + 1])
    return visits_at(track.time[fixes], *surroundings.grid.cell_of(*track.xy[fixes].T))


def ends_of_walks(surroundings: Surroundings, moves: float, rng: np.random.Generator) -> Visits:
    """Plain random walks from the cells that hold fixes, which stop at random after so many `moves` on average."""
    track = surroundings.track
    assert track is not None
    cells = np.array(surroundings.grid.cell_of(*track.xy.T))
    fixes = rng.choice(np.unique(cells, axis=1, return_index=True)[1], _WALKS)
    counts = rng.geometric(1 / (1 + moves), _WALKS) - 1
    along_rows = rng.binomial(counts, 0.5)
    by_axis = np.array([along_rows, counts - along_rows])
    ends = cells[:, fixes] + 2 * rng.binomial(by_axis, 0.5) - by_axis
    return visits_at(np.tile(track.time[fixes], 2), *np.hstack([cells[:, fixes], ends]))
