"""Each animal's exact fit: in one task, or with its evaluations spread over the workers."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ctds_dask.compute.batches import Failure, attempt
from ctds_dask.compute.runner import Runner
from ctds_dask.errors import InputError
from ctds_dask.inference.exact.drivers import AVERAGED_IMPUTATIONS, follows_paths
from ctds_dask.inference.exact.evaluators import Evaluator, LocalEvaluator, PartCall
from ctds_dask.inference.exact.fit import ExactFit, fit_exact
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import AnimalKeys, TaskContext
from ctds_dask.workflow.exact_advice import advise, affordable
from ctds_dask.workflow.tasks import draw_paths
from ctds_dask.workflow.work import Work

# With fewer long fits than this, a task for each would leave most workers idle.
_LONG_SECONDS, _ENOUGH_LONG_FITS = 5.0, 16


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
        # The time allowed matters only where it may limit the number of states.
        settings = context.exact.model_dump(
            mode="json", exclude=None if context.exact.states == "auto" else {"max_time"}
        )
        return cls(
            content_key("exact", context.key, keys.track, drawn, settings, context.robust), keys, others
        )


def _local_evaluator(context: TaskContext, request: ExactRequest) -> LocalEvaluator:
    if any(map(follows_paths, context.drivers.values())):
        imputations = list(draw_paths(context, request.keys, request.others, range(AVERAGED_IMPUTATIONS)))
    else:
        imputations = [context.surroundings(request.keys)]
    return LocalEvaluator(context.state_model.all_drivers, imputations)


# A worker keeps the likelihoods of the one animal whose evaluations are being spread.
_held: dict[str, LocalEvaluator] = {}
_holding = threading.Lock()


def _call(context: TaskContext, request: ExactRequest, function: Callable[..., Any], call: PartCall) -> Any:
    with _holding:
        if request.key not in _held:
            _held.clear()
            _held[request.key] = _local_evaluator(context, request)
        likelihood = _held[request.key].likelihood(call.slot, call.part)
    return function(likelihood, *call.arguments)


def _spread_over(runner: Runner, context: TaskContext, request: ExactRequest) -> Evaluator:
    def evaluator(function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
        return runner.each(partial(_call, context, request, function), calls, "exact likelihood")

    return evaluator


def fit_animal(context: TaskContext, request: ExactRequest, evaluator: Evaluator | None = None) -> ExactFit:
    surroundings, max_hours = context.surroundings(request.keys), context.exact.max_time
    fit = fit_exact(
        affordable(context.state_model, surroundings, max_hours),
        surroundings,
        evaluator or _local_evaluator(context, request),
        profiled=[True, *(not term.varies for term in context.terms)],
        robust=context.robust,
        max_hours=max_hours,
    )
    context.folder.put(request.key, fit)
    return fit


def obtain_fits(
    context: TaskContext, requests: Mapping[str, ExactRequest], work: Work
) -> dict[str, ExactFit | Failure]:
    """By animal. Where a fit runs makes no difference to its numbers."""
    by_key = {request.key: request for request in requests.values()}
    found: dict[str, ExactFit | Failure] = work.find(list(by_key))
    seconds = {}
    for key, request in by_key.items():
        if key in found:
            continue
        advice = advise(context.state_model, context.surroundings(request.keys), context.exact.max_time)
        if advice.refused:
            found[key] = Failure.of(InputError(advice.text))
        else:
            seconds[key] = advice.cost.fit_seconds

    fit = partial(fit_animal, context)
    long = [by_key[key] for key in seconds if seconds[key] > _LONG_SECONDS]
    if 0 < len(long) < _ENOUGH_LONG_FITS and not work.runner.serial:
        with work.runner.progress.stage("exact fits, spread out", len(long)) as advance:
            for request in long:
                work.computed.add(request.key)
                try:
                    found[request.key] = attempt(fit, request, _spread_over(work.runner, context, request))
                finally:
                    _held.clear()
                advance(1)
    results = work.obtain(
        fit, by_key, seconds=lambda request: seconds[request.key], label="exact fits", found=found
    )
    return {animal: results[request.key] for animal, request in requests.items()}
