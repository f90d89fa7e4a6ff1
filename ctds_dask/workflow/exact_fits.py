"""Each animal's exact fit: in one task, or with its evaluations spread over the workers."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ctds_dask.compute.batches import Failure, attempt
from ctds_dask.errors import InputError
from ctds_dask.inference.exact.drivers import AVERAGED_IMPUTATIONS, follows_paths
from ctds_dask.inference.exact.evaluators import Evaluator, LocalEvaluator, PartCall
from ctds_dask.inference.exact.fit import ExactFit, fit_exact
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import AnimalKeys, TaskContext
from ctds_dask.workflow.exact_advice import Advice, advise, paths_to_draw
from ctds_dask.workflow.fit_reports import clear_reports, describe_fits, reporting
from ctds_dask.workflow.tasks import draw_paths
from ctds_dask.workflow.work import Work

# With fewer long fits than this, a task for each would leave most workers idle.
_LONG_SECONDS, _ENOUGH_LONG_FITS = 5.0, 16
# Two of them run together, if neither needs more memory than this.
_SMALL_BYTES = 5e8


@dataclass(frozen=True)
class ExactRequest:
    """An animal to fit, the animals that it points at, and the key of the result."""

    key: str
    keys: AnimalKeys
    others: tuple[AnimalKeys, ...]

    @classmethod
    def of(cls, context: TaskContext, keys: AnimalKeys, others: tuple[AnimalKeys, ...]) -> "ExactRequest":
        """Unless a driver follows paths, the fit is the same under every imputation model."""
        keys = replace(keys, exact_fit="")
        drawn = (keys, others) if any(map(follows_paths, context.drivers.values())) else ()
        # The time allowed matters only where it may limit the number of states, or how small blocks are made.
        limits = context.exact.states == "auto" or context.exact.approximate
        settings = context.exact.model_dump(mode="json", exclude=None if limits else {"max_time"})
        return cls(
            content_key("exact", context.key, keys.track, drawn, settings, context.robust), keys, others
        )


def _local_evaluator(context: TaskContext, request: ExactRequest) -> LocalEvaluator:
    if any(map(follows_paths, context.drivers.values())):
        imputations = list(draw_paths(context, request.keys, request.others, range(AVERAGED_IMPUTATIONS)))
    else:
        imputations = [context.surroundings(request.keys)]
    return LocalEvaluator(context.state_model.all_drivers, imputations)


# A worker keeps the likelihoods of the animals whose evaluations are being spread, the last used last.
_held: dict[str, LocalEvaluator] = {}
_holding = threading.Lock()


def _call(
    context: TaskContext, request: ExactRequest, together: int, function: Callable[..., Any], call: PartCall
) -> Any:
    with _holding:
        evaluator = _held.pop(request.key, None)
        while len(_held) >= together:
            del _held[next(iter(_held))]
        _held[request.key] = evaluator or _local_evaluator(context, request)
        likelihood = _held[request.key].likelihood(call.slot, call.stretch)
    return function(likelihood, call.stretch.windows, *call.arguments)


def advise_on(context: TaskContext, request: ExactRequest) -> Advice:
    paths = paths_to_draw(context.imputation)
    return advise(context.state_model, context.surroundings(request.keys), context.exact, paths)


def fit_animal(context: TaskContext, request: ExactRequest, evaluator: Evaluator | None = None) -> ExactFit:
    """Raises `InputError` if the fit is refused."""
    if (advice := advise_on(context, request)).refused:
        raise InputError(advice.text)
    smooth = {one.term for one in context.smooths() if not one.varies}
    with reporting(context.folder, request.key, request.keys.animal) as watcher:
        fit = fit_exact(
            advice.model,
            context.surroundings(request.keys),
            evaluator or _local_evaluator(context, request),
            profiled=[True, *(not (term.varies or term.driver in smooth) for term in context.terms)],
            robust=context.robust,
            max_hours=context.exact.max_time,
            rough=advice.cost.rough,
            watcher=watcher,
        )
    context.folder.put(request.key, fit)
    return fit


def _fit_spread_out(
    context: TaskContext, requests: list[ExactRequest], work: Work, together: int
) -> dict[str, ExactFit | Failure]:
    """So many `together`, in their order: while one plans its next step, the other keeps the workers busy."""
    runner, stopped = work.runner, threading.Event()

    def fit(request: ExactRequest) -> ExactFit | Failure:
        def evaluator(function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
            if stopped.is_set():
                raise KeyboardInterrupt
            return runner.each(
                partial(_call, context, request, together, function), calls, "exact likelihood"
            )

        return attempt(fit_animal, context, request, evaluator)

    work.computed.update(request.key for request in requests)
    pool = ThreadPoolExecutor(together)
    try:
        with runner.progress.stage("exact fits, spread out", len(requests)) as advance:
            runner.start()
            fits = {pool.submit(fit, request): request.key for request in requests}
            found = {}
            for finished in as_completed(fits):
                found[fits[finished]] = finished.result()
                advance(1)
            return found
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
        with _holding:
            _held.clear()


def obtain_fits(
    context: TaskContext, requests: Mapping[str, ExactRequest], work: Work
) -> dict[str, ExactFit | Failure]:
    """By animal. Where a fit runs makes no difference to its numbers."""
    by_key = {request.key: request for request in requests.values()}
    found: dict[str, ExactFit | Failure] = work.find(list(by_key))
    costs = {}
    for key, request in by_key.items():
        if key in found:
            continue
        advice = advise_on(context, request)
        if advice.refused:
            found[key] = Failure.of(InputError(advice.text))
        else:
            costs[key] = advice.cost

    long = [key for key in costs if costs[key].fit_seconds > _LONG_SECONDS]
    long.sort(key=lambda key: -costs[key].fit_seconds)
    if costs:
        clear_reports(context.folder)
    with work.runner.progress.noting(partial(describe_fits, context.folder)):
        if 0 < len(long) < _ENOUGH_LONG_FITS and not work.runner.serial:
            together = 2 if all(costs[key].bytes < _SMALL_BYTES for key in long) else 1
            found |= _fit_spread_out(context, [by_key[key] for key in long], work, together)
        results = work.obtain(
            partial(fit_animal, context),
            by_key,
            seconds=lambda request: costs[request.key].fit_seconds,
            label="exact fits",
            found=found,
        )
    return {animal: results[request.key] for animal, request in requests.items()}
