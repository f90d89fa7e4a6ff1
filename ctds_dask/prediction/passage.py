"""Journeys between two places: how long they take, and where they pass.

The flow is that of transition path theory (Metzner, Schütte & Vanden-Eijnden 2009). A move from i to j belongs to a
crossing at the rate xᵢ rᵢⱼ qⱼ. Here x is the share of time spent in i since last being at the origin rather than the
goal, and q the chance of reaching the goal before the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.settings import HOURS_PER_YEAR
from ctds_dask.errors import InputError
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.loops import logarithmic_mean, outflow, without_loops
from ctds_dask.prediction.solver.propagation import Survival
from ctds_dask.prediction.solver.system import System
from ctds_dask.prediction.stationary import LONGEST_ESCAPE, from_the_top, log_stationary, shares_of_cells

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
        links: (2, rows, cols) how well those edges conduct, for taking out its loops.
        ends: (rows, cols) the origin and the goal.
        mean, median: hours, for a walk that starts in the origin where the animal is found in the long run.
        chances: that it arrives within each of the times asked for.
        crossing_hours: the mean time from leaving the origin for the last time to arriving.
        per_year: the crossings that one animal makes in this direction, in the long run.
        starts: for each patch that joins the places, how many cells of the origin it has.
    """

    travel: Floats
    flow: Floats
    links: Floats
    ends: Bools
    mean: float
    median: float
    chances: Floats
    crossing_hours: float
    per_year: float
    starts: list[int]

    def route(self) -> Floats:
        """The `flow` without its loops. This is another solve, for which the chain may first be let go."""
        route = _conserved(_required(without_loops(self.flow, self.links, self.ends)), self.ends)
        route[np.isnan(self.flow)] = np.nan
        return route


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
    """The flows of one crossing each way, its mean hours, and how many the hours of `start` give rise to."""
    ends = origin | goal
    onward = _required(system.expected_gain(ends, system.onward(goal.astype(float))))
    onward[goal] = 1.0
    if not (rate := float(start @ system.onward(onward))) > 1 / LONGEST_ESCAPE:
        raise InputError(_TOO_RARE)
    hours = _required(system.expected_hours(ends, system.inflow(start)))
    return _flows(chain, (hours + start) / rate, onward), float(hours @ onward) / rate, rate


def _travel(chain: Chain, system: System, goal: Bools) -> tuple[Floats, Floats, Floats]:
    """The mean hours until the `goal` from each state and on the map, and log π."""
    hours = _required(system.expected_gain(goal, 1.0))
    if not hours.max() * system.total.max() < LONGEST_ESCAPE:
        raise InputError(_TOO_RARE)
    logs = log_stationary(chain, system)
    return hours, chain.on_map(np.add.reduceat(shares_of_cells(chain, logs) * hours, chain.first)), logs


def predict_passage(chain: Chain, origin: Bools, goal: Bools, within: Sequence[float]) -> Passage:
    """For an `origin` and a `goal` (cells,) that share no cell, and times in hours.

    The model cannot compare disconnected patches, so the animal is in each as often as it has cells of the origin.
    """
    at_goal, still = goal[chain.cell], chain.on_map(np.zeros(len(chain.first)))
    leads, ends = np.isin(chain.patch, chain.patch[at_goal]), (origin | goal).reshape(still.shape)
    at_origin, travel = origin[chain.cell] & leads, np.full(still.shape, np.nan)
    if leads.any():
        system = chain.system(np.flatnonzero(leads))
        hours, travel, logs = _travel(chain, system, at_goal)
    if not at_origin.any():
        never = {"mean": np.inf, "median": np.inf, "crossing_hours": np.nan, "per_year": 0.0}
        flow, links = np.array([still, still]), np.zeros((2, *still.shape))
        return Passage(travel, flow, links, ends, chances=np.zeros(len(within)), starts=[], **never)

    cells = np.bincount(chain.patch[chain.first], at_origin[chain.first])
    patch, logs, hours = chain.patch[at_origin], logs[at_origin], hours[at_origin]
    weight, use = cells[patch] / cells.sum(), np.exp(from_the_top(logs, patch))
    start = np.zeros(len(at_goal))
    start[at_origin] = weight * use / np.bincount(patch, use)[patch]
    mean, survival = float(start[at_origin] @ hours), Survival(system, at_goal, start)
    median = survival.median(mean)
    chances = {time: 1 - survival.at(time) for time in sorted(within, reverse=True)}

    start[at_origin] = weight * np.exp(logs - logs.max())
    (forward, backward), crossing_hours, rate = _crossings(chain, system, start, at_origin, at_goal)
    return Passage(
        travel=travel,
        flow=np.where(np.isnan(still), np.nan, _conserved(forward - backward, ends)),
        links=logarithmic_mean(forward, backward),
        ends=ends,
        mean=mean,
        median=median,
        chances=np.array([chances[time] for time in within]),
        crossing_hours=crossing_hours,
        per_year=rate * np.exp(logs.max()) * HOURS_PER_YEAR,
        starts=cells[cells > 0].astype(int).tolist(),
    )
