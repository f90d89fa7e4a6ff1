"""Where a chain spends its time in the long run, and the maps that follow from that."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import MOVE_EAST, MOVE_NORTH
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.chain import Chain, highest_of_each
from ctds_dask.prediction.solver.system import System

# Below this share of the busiest state's visits, underflow may have hidden something.
_REMOTE = 1e-150
LONGEST_ESCAPE = 1e130
"""In moves. A chance that underflows cannot matter to a walk that is shorter than this."""


def _hides_attractor(chain: Chain, system: System, logs: Floats) -> bool:
    """Whether the walker could be held beyond the remote states, where its share may have underflowed.

    The walk is stopped at the states round the busiest. From all the others it must get there in reasonable time.
    """
    from scipy.sparse.csgraph import connected_components

    near = np.flatnonzero(logs > np.log(_REMOTE))
    if len(near) == len(system.states):
        return False
    part = connected_components(chain.generator()[near][:, near], directed=False)[1]
    busiest = highest_of_each(logs[near], chain.patch[near])
    stopped = np.zeros(len(logs), bool)
    stopped[near[np.isin(part, part[busiest])]] = True
    moves = system.expected_gain(stopped, system.total)
    return moves is None or not moves.max() < LONGEST_ESCAPE


def from_the_top(logs: Floats, patch: Ints) -> Floats:
    """With 0 for the highest of each patch."""
    top = np.full(patch.max() + 1, -np.finfo(float).max)
    np.maximum.at(top, patch, logs)
    return logs - top[patch]


def log_stationary(chain: Chain, system: System) -> Floats:
    """log π, where π Q = 0 and Σπ = 1 in each of the system's patches. It is −∞ in the others."""
    logs = system.log_visits(int(np.count_nonzero(np.bincount(chain.patch[system.states]))))
    if logs is None or _hides_attractor(chain, system, logs := from_the_top(logs, chain.patch)):
        raise InputError(
            "the drivers hold the animal so firmly in separate places that it all but never crosses between "
            "them, so their shares of time cannot be computed. Map one animal, or a smaller margin."
        )
    system.require_steady(np.exp(logs))
    logs = from_the_top(logs - np.log(system.total), chain.patch)
    return logs - np.log(np.maximum(np.bincount(chain.patch, np.exp(logs)), 1.0))[chain.patch]


def shares_of_cells(chain: Chain, logs: Floats) -> Floats:
    """Each state's share of its cell's time, from log π. NaN in a cell that is never used."""
    counts = np.diff(chain.first, append=len(logs))
    with np.errstate(invalid="ignore"):
        weight = np.exp(logs - np.maximum.reduceat(logs, chain.first).repeat(counts))
    return weight / np.add.reduceat(weight, chain.first).repeat(counts)


@dataclass(frozen=True)
class Use:
    """What a chain implies.

    Attributes:
        layers: (4, rows, cols) the long-run share of time, a visit's mean hours, and the mean velocity east and
            north in metres per hour. NaN where there is no state.
        patches: how many disconnected patches there are, and how many of them hold fixes.
        fixes: how many are in cells with a state.
    """

    layers: Floats
    patches: tuple[int, int]
    fixes: int


def predict_use(chain: Chain, fixes: Ints, resolution: float) -> Use:
    """The maps. The model cannot compare disconnected patches, so each gets its share of the `fixes` (cells)."""
    first = chain.first
    in_cell = np.bincount(fixes[fixes >= 0], minlength=chain.box.size)[chain.cell[first]]
    held = np.bincount(chain.patch[first], in_cell)
    if not held.any():
        cause = f" There is no estimate of {listing(chain.unestimated)}." if chain.unestimated else ""
        raise InputError(f"no fix is in a cell with a known rate.{cause}")
    logs = log_stationary(chain, chain.system(np.flatnonzero(held[chain.patch])))
    logs += np.log(np.maximum(held, 1) / held.sum())[chain.patch]
    rates = chain.rates[:, :4]
    if len(first) < len(logs):
        rates = np.add.reduceat(shares_of_cells(chain, logs)[:, None] * rates, first)
    east, north = resolution * np.array([MOVE_EAST, MOVE_NORTH]) @ rates.T
    layers = [np.add.reduceat(np.exp(logs), first), 1 / rates.sum(axis=1), east, north]
    return Use(
        np.array([chain.on_map(layer) for layer in layers]),
        (len(held), int((held > 0).sum())),
        int(held.sum()),
    )
