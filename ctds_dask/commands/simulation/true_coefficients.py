"""What animals are simulated from: a run's coefficients and errors, overlaid with those stated."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.core.times import describe_hours
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.prediction.coefficients import Stated, expand_stated
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import Inputs


def with_fitted_knots(study: Study, run: Results) -> Study:
    """A curve keeps the knots that it was fitted with, whichever animals now walk by it."""
    drivers = dict(study.drivers)
    for name, driver in study.drivers.items():
        fitted = run.manifest["study"]["drivers"].get(name, {})
        if isinstance(driver, Shaped) and driver.knots is None and driver.shape == fitted.get("shape"):
            drivers[name] = driver.model_copy(update={"knots": tuple(fitted["knots"])})
    return study.model_copy(update={"drivers": drivers})


def _require_same_model(inputs: Inputs, run: Results) -> None:
    """A coefficient means something only with the driver, cells and clock that it was fitted with."""
    ours, theirs = inputs.study.model_dump(mode="json"), run.manifest["study"]
    names = ours["drivers"].keys() | theirs["drivers"].keys()
    differ = [f"drivers.{n}" for n in sorted(names) if ours["drivers"].get(n) != theirs["drivers"].get(n)]
    pairs = {
        INTERCEPT: (ours[INTERCEPT], theirs[INTERCEPT]),
        "the terms": ([term.name for term in inputs.terms], run.terms[1:]),
        "the cell size": (inputs.grid.resolution, run.manifest["grid"]["resolution"]),
    }
    if any(driver.varying for driver in inputs.study.all_drivers.values()):
        pairs["the time zone or period"] = json.loads(json.dumps(asdict(inputs.clock))), run.manifest["clock"]
    if differ := differ + [name for name, (a, b) in pairs.items() if a != b]:
        raise InputError(
            f"{run.out} was fitted with another model: it differs in {listing(differ)}. "
            "Run this study first, or state the coefficients."
        )


def _changed_rasters(inputs: Inputs, run: Results) -> list[str]:
    """Only a warning, since walking an old fit over a new landscape may be the point."""
    before = run.manifest["landscape"]
    changed = [
        name
        for name, layer in inputs.layers.items()
        if not np.allclose(
            [layer.mean, layer.sd], [before[name]["mean"], before[name]["sd"]], rtol=0, atol=1e-6 * layer.sd
        )
    ]
    note = (
        f"The mean or SD of {listing(changed)} is not that of the fitted run. Its coefficients hold only if the "
        "units are the same, and under `standardize` only if the SD is."
    )
    return [note] if changed else []


def require_joined(study: Study, every: float | None) -> None:
    gap = study.imputation.max_gap
    if every and gap and every > gap and study.imputation.model != "given":
        raise InputError(
            f"fixes every {describe_hours(every)} would all be isolated, since `imputation.max_gap` is "
            f"{describe_hours(gap)}. Raise that."
        )


def scale_errors(inputs: Inputs, scales: Mapping[str, float]) -> Inputs:
    """With the errors that `error_sd: estimate` found, from each animal's factor on its SDs."""
    tracks = {
        a: replace(t, error=t.error * scales[a] ** 2) if a in scales else t for a, t in inputs.tracks.items()
    }
    return replace(inputs, tracks=tracks)


def _fitted(
    run: Results, method: str | None, animals: Sequence[str]
) -> tuple[dict[str, dict[str, float]], list[str]]:
    methods = run.manifest["study"]["methods"]
    if (method := method or methods[0]) not in methods:
        raise InputError(f'{run.out} has no method "{method}". {suggest(method, methods)}')
    rows = run.estimates[run.estimates["method"] == method]
    own = dict(list(rows[rows["level"] == "animal"].groupby("animal")))
    population = rows[rows["level"] == "population"]
    others = [animal for animal in animals if animal not in own]
    if others and population.empty:
        raise InputError(
            f"{run.out} has no {method} estimates for {listing(others)}, and none for a population. "
            "Narrow the study's `animals`."
        )
    found = {
        animal: own.get(animal, population).set_index("term")["estimate"].to_dict() for animal in animals
    }
    note = f"{listing(others)}: not fitted in the run, so given the population's estimates."
    return found, [note] if others else []


def choose_coefficients(
    inputs: Inputs, animals: Sequence[str], *, stated: Stated, run: Results | None, method: str | None
) -> tuple[dict[str, Floats], list[str]]:
    """Each animal's β, with the intercept first, and notes for the user."""
    given = expand_stated(stated, inputs.study.all_drivers, inputs.terms, inputs.clock)
    fitted: dict[str, dict[str, float]] = {}
    notes: list[str] = []
    if run is not None:
        _require_same_model(inputs, run)
        fitted, notes = _fitted(run, method, animals)
        notes += _changed_rasters(inputs, run)
        for term in inputs.terms:  # An animal does not move toward itself, so it has no such estimate.
            targets = inputs.study.all_drivers[term.driver].needs().animals
            if len(targets) == 1 and np.isnan(fitted.get(targets[0], {}).get(term.name, 0.0)):
                fitted[targets[0]][term.name] = 0.0
    betas = {}
    for animal in animals:
        if run:
            cause, hint = f"the run has no estimate for {animal} of", "."
        else:
            cause, hint = "no coefficient is given for", ", or name a run folder with `--fitted`."
        betas[animal] = require_all(fitted.get(animal, {}) | given, inputs, cause, hint)
    return betas, notes


def choose_states(
    inputs: Inputs, animals: Sequence[str], *, stated: Stated, run: Results | None, method: str | None
) -> dict[str, Switching | None]:
    """The states that go with each animal's fitted coefficients: its own, or else the population's."""
    if run is None:
        return dict.fromkeys(animals)
    method, states = method or run.manifest["study"]["methods"][0], FittedStates.of_run(run)
    given = expand_stated(stated, inputs.study.all_drivers, inputs.terms, inputs.clock)
    fitted = set(run.estimates["animal"][run.estimates["method"] == method])
    return {
        animal: states.of(animal if animal in fitted else "", method, inputs, given) for animal in animals
    }


def require_all(known: Mapping[str, float], inputs: Inputs, cause: str, hint: str = ".") -> Floats:
    """β, with the intercept first. Any term that is not `known` is named after `cause`."""
    beta = np.array([known.get(name, np.nan) for name in (INTERCEPT, *(term.name for term in inputs.terms))])
    means = [INTERCEPT, *(term.varies or term.name for term in inputs.terms)]
    if missing := list(dict.fromkeys(np.array(means)[~np.isfinite(beta)])):
        raise InputError(f"{cause} {listing(missing)}. State each, as in `--set {missing[0]}=0`{hint}")
    return beta
