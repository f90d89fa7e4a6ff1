"""Journeys between two places: how long they take, and where they pass.

The flow is that of transition path theory (Metzner, Schütte & Vanden-Eijnden 2009). A move from i to j belongs to a
crossing at the rate xᵢ rᵢⱼ qⱼ. Here x is the share of time spent in i since last being at the origin rather than the
goal, and q the chance of reaching the goal before the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.loops import outflow, without_loops
from ctds_dask.prediction.solver.propagation import Survival
from ctds_dask.prediction.solver.system import System
from ctds_dask.prediction.stationary import LONGEST_ESCAPE, log_stationary, shares_of_cells

_YEAR = 365.2425 * 24
_MOST_LEAK = 1e-4
_TOO_RARE = (
    "the drivers hold the animal so firmly in some place that the journey all but never ends, and cannot be "
    "computed. Choose nearer places, or a smaller margin."
)


@dataclass(frozen=True)
class Passage:
    """If no path joins the places, the times are infinite, and the chances and the flow are zero.

    Attributes:
        travel: (rows, cols) the mean hours from each cell until the goal; NaN where no path leads there.
        flow: (2, rows, cols) the net flow of one crossing, eastward over each cell's east edge and northward over
            its north edge.
        route: the same without its loops.
        mean, median: hours, for a walk that starts in the origin where the animal is found in the long run.
        chances: that it arrives within each of the times asked for.
        crossing_hours: the mean time from leaving the origin for the last time to arriving.
        per_year: the crossings that one animal makes in this direction, in the long run.
        starts: how many cells of the origin are joined to the goal.
    """

    travel: Floats
    flow: Floats
    route: Floats
    mean: float
    median: float
    chances: Floats
    crossing_hours: float
    per_year: float
    starts: int


def _required(found: Floats | None) -> Floats:
    if found is None:
        raise InputError(_TOO_RARE)
    return found


def _flows(chain: Chain, hours: Floats, onward: Floats) -> tuple[Floats, Floats]:
    """(2, rows, cols) each: out over each cell's east and north edges, and in over them."""

    def toward(move: int) -> Floats:
        flux = hours * chain.rates[:, move] * onward[chain.target[:, move]]
        return np.nan_to_num(chain.on_map(np.add.reduceat(flux, chain.first)), copy=False)

    return np.array([toward(0), toward(1)]), np.array([np.roll(toward(2), -1, 1), np.roll(toward(3), 1, 0)])


def _conserved(flow: Floats, ends: Bools) -> Floats:
    """Where a crossing lingers for very long, the net flow is a small difference of huge flows."""
    if not np.abs(outflow(flow)[~ends]).max(initial=0.0) < _MOST_LEAK:
        raise InputError(_TOO_RARE)
    return flow


def _crossings(
    chain: Chain, system: System, start: Floats, origin: Bools, goal: Bools
) -> tuple[tuple[Floats, Floats], float, float]:
    """The flows of one crossing each way, its mean hours, and how many are made for each hour at the origin."""
    ends = origin | goal
    onward = _required(system.expected_gain(ends, system.onward(goal.astype(float))))
    onward[goal] = 1.0
    if not (rate := float(start @ system.onward(onward))) > 1 / LONGEST_ESCAPE:
        raise InputError(_TOO_RARE)
    hours = _required(system.expected_hours(ends, system.inflow(start)))
    return _flows(chain, (hours + start) / rate, onward), float(hours @ onward) / rate, rate


def predict_passage(chain: Chain, origin: Bools, goal: Bools, within: Sequence[float]) -> Passage:
    """For an `origin` and a `goal` (cells,) that share no cell, and times in hours.

    The model cannot compare disconnected patches, so each counts by its cells of the origin.
    """
    at_goal, first = goal[chain.cell], chain.first
    leads = np.isin(chain.patch, chain.patch[at_goal])
    at_origin, walls = origin[chain.cell] & leads, chain.on_map(np.zeros(len(first)))
    travel = walls + np.nan
    if leads.any():
        system = chain.system(np.flatnonzero(leads))
        hours = _required(system.expected_gain(at_goal, 1.0))
        if not hours.max() * system.total.max() < LONGEST_ESCAPE:
            raise InputError(_TOO_RARE)
        logs = log_stationary(chain, system)
        hours[~leads] = np.nan
        travel = chain.on_map(np.add.reduceat(shares_of_cells(chain, logs) * hours, first))
    if not at_origin.any():
        flow = np.array([walls, walls])
        return Passage(travel, flow, flow, np.inf, np.inf, np.zeros(len(within)), np.nan, 0.0, 0)

    starts = np.bincount(chain.patch[first], at_origin[first])
    logs = logs[at_origin] + np.log(starts[chain.patch[at_origin]] / starts.sum())
    start = np.zeros(len(hours))
    start[at_origin] = np.exp(logs - logs.max())
    share = start.sum() * np.exp(logs.max())
    start /= start.sum()
    mean = float(start[at_origin] @ hours[at_origin])
    del hours
    survival = Survival(system, at_goal, start)
    median = survival.median(mean)
    chances = {hours: 1 - survival.at(hours) for hours in sorted(within, reverse=True)}

    (forward, backward), crossing_hours, rate = _crossings(chain, system, start, at_origin, at_goal)
    del survival, system
    ends = (origin | goal).reshape(walls.shape)
    route = _conserved(_required(without_loops(forward, backward, ends)), ends)
    return Passage(
        travel=travel,
        flow=_conserved(forward - backward, ends) + walls,
        route=route + walls,
        mean=mean,
        median=median,
        chances=np.array([chances[hours] for hours in within]),
        crossing_hours=crossing_hours,
        per_year=rate * share * _YEAR,
        starts=int(starts.sum()),
    )
