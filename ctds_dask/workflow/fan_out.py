"""Fan out over animals × imputations, from tracks to stored designs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.cost import estimate_cost
from ctds_dask.runs import design_files
from ctds_dask.runs.publish import clear_unfinished
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.exact_fits import Request, describe_exact, obtain_fits
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.roster import MIN_FIXES, Animal, describe_detours
from ctds_dask.workflow.tasks import Draws, Fitted, Imputed, Model, Mover, fit_movement, impute, join_imputed
from ctds_dask.workflow.work import Work

_ROWS_PER_FILE = 1_000_000
# For paths of a walk, and for those of the chain, which cost far more.
_MOST_DRAWS_PER_FILE = 100, 10
_NOTABLY_CENSORED = 0.1


@dataclass(frozen=True)
class StoredDesign:
    """Where one animal's imputations are: all that a method needs to carry to a worker.

    Attributes:
        key: names the rows, whatever files they are in.
        rows: over all imputations.
        time_quantiles: of the fixes on the rasters, evenly spaced in probability, from which folds are cut.
    """

    key: str
    parts: tuple[Draws, ...]
    rows: int
    time_quantiles: Floats

    @property
    def animal(self) -> str:
        return self.parts[0].mover.animal

    @property
    def draws(self) -> int:
        return self.parts[-1].numbers.stop


def make_model(inputs: Inputs, work: Work) -> Model:
    study = inputs.study
    keys = {name: content_key("features", features) for name, features in inputs.features.items()}
    work.save({keys[name]: features for name, features in inputs.features.items()})
    tables = {name: content_key("column", column) for name, column in inputs.columns.items()}
    work.save({tables[name]: column for name, column in inputs.columns.items()})
    key = content_key(
        "design",
        inputs.grid,
        inputs.layer_keys,
        keys,
        list(tables.items()),
        [(name, driver.fingerprint()) for name, driver in study.all_drivers.items()],
        inputs.terms,
        study.seed,
        inputs.clock,
        study.barriers,
    )
    return Model(
        key,
        work.store,
        inputs.grid,
        inputs.layers,
        keys,
        study.all_drivers,
        inputs.terms,
        study.imputation,
        study.seed,
        inputs.clock,
        study.barriers,
        inputs.barrier_layers,
        tables,
    )


def fit_seconds(fixes: int) -> float:
    return 0.01 + 3e-5 * fixes


def impute_seconds(steps: int, visits: int, terms: int) -> float:
    """Roughly what one imputation costs."""
    return 5e-4 + 1e-7 * steps + (1.5e-6 + 2e-7 * terms) * visits


def fit_movements(
    model: Model, inputs: Inputs, roster: dict[str, Animal], work: Work
) -> tuple[dict[str, Mover], dict[str, Fitted]]:
    """Fit every animal that is analysed or pointed at. An animal fails with any that it points at."""
    targets = [t for t in inputs.targets if len(inputs.tracks[t].time) >= MIN_FIXES]
    active = [animal for animal in roster.values() if animal.status == "ok"]
    settings = model.imputation.model_dump(mode="json", exclude={"draws"})
    movers = {}
    for name in dict.fromkeys([animal.id for animal in active] + targets):
        track = content_key("track", inputs.track_digests[name])
        movers[name] = Mover(name, track, content_key("movement", track, settings, model.grid.resolution))
    work.save({mover.track: inputs.tracks[name] for name, mover in movers.items()})
    results = work.obtain(
        partial(fit_movement, model),
        {mover.movement: mover for mover in movers.values()},
        lambda mover: fit_seconds(len(inputs.tracks[mover.animal].time)),
        "fit movement",
    )
    fitted = {
        name: r for name, mover in movers.items() if not isinstance(r := results[mover.movement], Failure)
    }
    for animal in active:
        animal.computed |= movers[animal.id].movement in work.computed
        for name in (animal.id, *targets):
            if isinstance(result := results[movers[name].movement], Failure):
                animal.fail("movement model" + f" of {name}" * (name != animal.id), result)
        if animal.id in fitted:
            animal.notes += fitted[animal.id].movement.notes
    return movers, fitted


def others_of(name: str, inputs: Inputs, movers: dict[str, Mover]) -> tuple[Mover, ...]:
    return tuple(movers[target] for target in inputs.targets if target in movers and target != name)


def fit_chains(
    model: Model, inputs: Inputs, roster: dict[str, Animal], movers: dict[str, Mover], work: Work
) -> dict[str, str]:
    """The key of each animal's exact fit, from which its paths are to be drawn."""
    requests = {
        name: Request.of(model, movers[name], others_of(name, inputs, movers))
        for name, animal in roster.items()
        if animal.status == "ok"
    }
    for name, fit in obtain_fits(model, requests, inputs.study.exact.max_time, work).items():
        if isinstance(fit, Failure):
            roster[name].fail("exact likelihood", fit)
        else:
            roster[name].notes += describe_exact(fit, inputs.tracks[name], model.term_names)
    return {name: request.key for name, request in requests.items()}


def _cover(count: int, stored: list[range], size: int) -> Iterator[range]:
    """Ranges that cover the imputations `0:count`, using the stored ones where they fit."""
    usable = {r.start: r for r in sorted(stored, key=len) if r.stop <= count}
    start = 0
    while start < count:
        stop = min([start + size, count, *(s for s in usable if s > start)])
        numbers = usable.get(start, range(start, stop))
        yield numbers
        start = numbers.stop


def plan_draws(
    model: Model,
    inputs: Inputs,
    movers: dict[str, Mover],
    fitted: dict[str, Fitted],
    chains: dict[str, str],
    animals: list[str],
    stored: set[str],
) -> dict[str, list[Draws]]:
    """Each animal's imputations, cut into files."""
    on_hand: dict[str, list[range]] = {}
    for key in stored:
        if key.count("-") == 2:
            design, start, stop = key.split("-")
            on_hand.setdefault(design, []).append(range(int(start), int(stop)))
    count, plans = model.imputation.draws, {}
    for name in animals:
        mover, others = replace(movers[name], chain=chains.get(name, "")), others_of(name, inputs, movers)
        design = content_key(model.key, mover, others)
        most = min(max(_ROWS_PER_FILE // (4 * fitted[name].visits), 1), _MOST_DRAWS_PER_FILE[name in chains])
        size = -(-count // -(-count // most))  # As even as the files can be.
        plans[name] = [Draws(mover, others, design, r) for r in _cover(count, on_hand.get(design, []), size)]
    return plans


def impute_all(
    model: Model,
    inputs: Inputs,
    roster: dict[str, Animal],
    movers: dict[str, Mover],
    fitted: dict[str, Fitted],
    chains: dict[str, str],
    work: Work,
) -> tuple[dict[str, StoredDesign], dict[str, Imputed]]:
    """Write every animal's design and fit its GLMs, but for the files that are already there and whole."""
    active = [name for name, animal in roster.items() if animal.status == "ok"]
    plans = plan_draws(model, inputs, movers, fitted, chains, active, work.stored)
    items = {draws.key: draws for plan in plans.values() for draws in plan}

    clear_unfinished(model.store, work.sizes, {design_files.staged(draws.file) for draws in items.values()})

    def whole(draws: Draws, imputed: Imputed) -> bool:
        return imputed.size == work.sizes.get(design_files.staged(draws.file), work.sizes.get(draws.file))

    @cache
    def chain_seconds(name: str) -> float:
        return estimate_cost(model.drivers, inputs.surroundings(name)).evaluation if name in chains else 0.0

    def seconds(draws: Draws) -> float:
        name = draws.mover.animal
        steps = sum(fitted[mover.animal].steps for mover in (draws.mover, *draws.others))
        each = impute_seconds(steps, fitted[name].visits, len(model.terms)) + chain_seconds(name)
        return len(draws.numbers) * each

    found = {key: imputed for key, imputed in work.find(list(items)).items() if whole(items[key], imputed)}
    results = work.obtain(partial(impute, model), items, seconds, "impute and fit", found)

    designs, fits = {}, {}
    for name, plan in plans.items():
        animal = roster[name]
        animal.computed |= any(draws.key in work.computed for draws in plan)
        parts = [results[draws.key] for draws in plan]
        for failure in (part for part in parts if isinstance(part, Failure)):
            animal.fail("imputation", failure)
        if animal.status != "ok":
            continue
        imputed = join_imputed([part for part in parts if not isinstance(part, Failure)])
        _describe(animal, imputed)
        if model.barriers:
            describe_detours(animal, imputed.detours)
        if animal.status == "ok":
            quantiles = np.quantile(animal.usable_times, np.linspace(0, 1, inputs.study.lasso.folds + 1))
            key = content_key(plan[0].design, model.imputation.draws)
            designs[name] = StoredDesign(key, tuple(plan), int(imputed.rows.sum()), quantiles)
            fits[name] = imputed
    return designs, fits


def _describe(animal: Animal, imputed: Imputed) -> None:
    tracked = animal.facts["hours_tracked"]
    censored = round(max(tracked - float(imputed.hours.mean()), 0.0), 6)
    animal.facts |= {"hours_censored": censored, "moves": float(imputed.moves.mean())}
    if not imputed.rows.any():
        animal.skip("no usable time: a driver is unknown all along its paths")
    elif not imputed.moves.any():
        animal.skip("no moves: its paths never leave a cell. A finer grid may help")
    elif censored > _NOTABLY_CENSORED * tracked:
        animal.notes.append(
            f"Over {_NOTABLY_CENSORED:.0%} of the tracked time is off the rasters, on no-data or cut by "
            "barriers, and is left out (`hours_censored` in animals.csv)."
        )
