"""How fast this machine evaluates a likelihood, against what `cost` expects."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.inference.exact.budget import Budget
from ctds_dask.inference.exact.cost import Cost, estimate_cost
from ctds_dask.inference.exact.drivers import follows_paths
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.gaits import guess_gaits
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.parts import on_rasters

_RUNS, _FIXES_IN_A_RUN = 12, 25


def _sample(track: Track) -> Track:
    """Some runs of fixes from all along the track, each a segment of its own."""
    if len(track.time) <= _RUNS * _FIXES_IN_A_RUN:
        return track
    first = np.linspace(0, len(track.time) - _FIXES_IN_A_RUN, _RUNS).astype(np.int64)
    kept = (first[:, None] + np.arange(_FIXES_IN_A_RUN)).ravel()
    ends = np.flatnonzero(~track.joined[kept[:-1]] | (np.diff(kept) > 1)) + 1
    bounds = np.array([0, *ends, len(kept)])
    return Track(
        time=track.time[kept], xy=track.xy[kept], bounds=bounds, error=track.error[kept], animal=track.animal
    )


def measured_over_expected(model: StateModel, surroundings: Surroundings, cost: Cost) -> float:
    """The time of one evaluation on a sample of the animal's intervals, over that which `estimate_cost` gives it."""
    drivers = {name: driver for name, driver in model.drivers.items() if not follows_paths(driver)}
    model = replace(model, drivers=drivers, fewest=cost.states, most=cost.states)
    track = on_rasters(surroundings).track
    assert track is not None
    sampled = replace(surroundings, track=_sample(track))
    objective = Objective(model, sampled, LocalEvaluator(model.all_drivers, [sampled]), Budget(), cost.rough)
    objective.use_states(cost.states)
    theta = objective.coordinates.with_gaits(guess_gaits(objective.fixes.parts, sampled.grid, cost.states))
    for _ in range(2):  # The first compiles, and finds how wide the windows must be.
        objective.plan(theta)
        _, found = objective.evaluate_in(None, theta)
    expected = estimate_cost(model, sampled, quick_seconds=0.0 if cost.rough else np.inf)
    return sum(own.seconds for own in found) / expected.evaluation_seconds
