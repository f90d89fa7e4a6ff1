"""Each animal's exact fit: in one task, or with its evaluations spread over the workers."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.times import describe_hours
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.places import LAG_SLACK, shortest_lag
from ctds_dask.errors import InputError, listing
from ctds_dask.inference.exact.cost import Cost, coarser_cells, estimate_cost
from ctds_dask.inference.exact.fit import Evaluator, ExactFit, InProcess, fit_exact
from ctds_dask.inference.exact.likelihood import VIEWS, follows_paths
from ctds_dask.inference.exact.windows import Part, moves_per_hour, split_track
from ctds_dask.inference.glm import Trouble
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.tasks import Draws, Model, Mover, draw_paths
from ctds_dask.workflow.work import Work

# With fewer long fits than this, a task for each would leave most workers idle.
_LONG_SECONDS, _ENOUGH_LONG_FITS = 5.0, 16
_COMFORTABLE_SECONDS = 300.0


@dataclass(frozen=True)
class Request:
    """An animal to fit, the animals that it points at, and the key of the result."""

    key: str
    mover: Mover
    others: tuple[Mover, ...]

    @classmethod
    def of(cls, model: Model, mover: Mover, others: tuple[Mover, ...]) -> "Request":
        """Unless a driver follows paths, the fit is the same under every imputation model."""
        mover = replace(mover, chain="")
        drawn = (mover, others) if any(map(follows_paths, model.drivers.values())) else ()
        return cls(content_key("exact", model.key, mover.track, drawn), mover, others)


@dataclass(frozen=True)
class Advice:
    """The cost of an animal's fit, what to say of it if anything, and whether it is refused."""

    cost: Cost
    text: str = ""
    refused: bool = False


def advise(drivers: Mapping[str, Driver], seen: Surroundings, max_hours: float) -> Advice:
    assert seen.track is not None
    cost, bearable = estimate_cost(drivers, seen), min(_COMFORTABLE_SECONDS, 3600 * max_hours)
    if (interval := seen.track.median_interval) > LAG_SLACK * shortest_lag(drivers.values()):
        usual = describe_hours(round(interval, 2))
        return Advice(
            cost, f"the exact likelihood needs a `lag` of at least the time between fixes, {usual}.", True
        )
    if cost.fits and cost.fit <= bearable:
        return Advice(cost)
    apart = (moves_per_hour(seen.track, seen.grid) * seen.track.median_interval) ** 0.5
    need = (
        f"take about {describe_hours(float(f'{cost.fit / 3600:.2g}'))}" if cost.fits else "not fit in memory"
    )
    size, late = coarser_cells(drivers, seen, bearable), cost.fits and cost.fit > 3600 * max_hours
    advice = f"Try `grid: {{resolution: {size:g}}}`" if size else "Try a shorter period, or fewer terms"
    return Advice(
        cost,
        f"with {len(seen.track.time):,} fixes typically {apart:.2g} cells apart, the exact likelihood would {need}. "
        + advice
        + ", or raise `exact.max_time`" * late
        + ", and look for outliers" * (not cost.fits)
        + ".",
        late or not cost.fits,
    )


def describe_exact(fit: ExactFit, track: Track, terms: list[str]) -> tuple[str, ...]:
    """What should change a reader's trust in an exact fit."""
    notes = [
        f"The exact likelihood has no estimate of {listing(np.array(terms)[fit.trouble == why])} "
        f"({Trouble(why).meaning})."
        for why in np.unique(fit.trouble[fit.trouble != 0])
    ]
    if unclosed := np.array(terms)[(fit.trouble == 0) & (np.isinf(fit.lower) | np.isinf(fit.upper))].tolist():
        notes.append(f"The exact likelihood limits {listing(unclosed)} on one side only, so distrust its SE.")
    if left := int(track.joined.sum()) - fit.intervals - fit.impossible:
        notes.append(
            f"The exact likelihood leaves out {left:,} of {track.joined.sum():,} intervals, for fixes on barriers, "
            "off the rasters, with a driver unknown, or further apart than a memory's lag."
        )
    if fit.impossible:
        notes.append(
            f"The exact likelihood leaves out {fit.impossible:,} intervals that no path can span. Look for "
            "outliers, and for barriers that the animal does cross."
        )
    if fit.cramped:
        notes.append(
            f"In {fit.cramped:,} intervals the path may stray beyond the largest window, so the exact likelihood "
            "is approximate (`edge_bound` in the table `exact_fits`). Use a coarser grid."
        )
    return tuple(notes)


def _hold(model: Model, request: Request) -> InProcess:
    views = [model.surroundings(request.mover)]
    if any(map(follows_paths, model.drivers.values())):
        views = list(draw_paths(model, Draws(request.mover, request.others, "", range(VIEWS))))
    return InProcess(model.drivers, views)


# A worker keeps the tables of the one animal whose evaluations are being spread.
_held: dict[str, InProcess] = {}
_holding = threading.Lock()


def _call(model: Model, request: Request, function: Callable[..., Any], call: tuple[int, Part, Any]) -> Any:
    with _holding:
        if request.key not in _held:
            _held.clear()
            _held[request.key] = _hold(model, request)
        likelihood = _held[request.key].likelihood(*call[:2])
    return function(likelihood, *call[2])


def _spread_over(runner: Runner, model: Model, request: Request) -> Evaluator:
    def evaluator(
        function: Callable[..., Any], calls: Sequence[tuple[int, Part, tuple[Any, ...]]]
    ) -> list[Any]:
        return runner.each(partial(_call, model, request, function), calls, "exact likelihood")

    return evaluator


def _fit(model: Model, max_hours: float, request: Request, evaluator: Evaluator | None = None) -> ExactFit:
    parts = split_track(model.surroundings(request.mover))
    profiled = [True, *(not term.varies for term in model.terms)]
    fit = fit_exact(parts, model.grid, evaluator or _hold(model, request), profiled, max_hours)
    model.store.put(request.key, fit)
    return fit


def obtain_fits(
    model: Model, requests: Mapping[str, Request], max_hours: float, work: Work
) -> dict[str, ExactFit | Failure]:
    """By animal. Where a fit runs makes no difference to its numbers."""
    found: dict[str, ExactFit | Failure] = work.find([request.key for request in requests.values()])
    costs = {}
    for request in (request for request in requests.values() if request.key not in found):
        advice = advise(model.drivers, model.surroundings(request.mover), max_hours)
        if advice.refused:
            found[request.key] = Failure.of(InputError(advice.text))
        else:
            costs[request] = advice.cost.fit
    long = [request for request, seconds in costs.items() if seconds > _LONG_SECONDS]
    if 0 < len(long) < _ENOUGH_LONG_FITS and not work.runner.serial:
        with work.runner.progress.stage("exact fits, spread out", len(long)) as advance:
            for request in long:
                work.computed.add(request.key)
                try:
                    found[request.key] = _fit(
                        model, max_hours, request, _spread_over(work.runner, model, request)
                    )
                except OSError:
                    raise
                except Exception as error:
                    found[request.key] = Failure.of(error)
                finally:
                    _held.clear()
                advance(1)
    items = {request.key: request for request in requests.values()}
    results = work.obtain(partial(_fit, model, max_hours), items, costs.__getitem__, "exact fits", found)
    return {animal: results[request.key] for animal, request in requests.items()}
