"""Bias, coverage and power of a study's methods, on walks simulated in its own landscape."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.simulation.replicates import (
    COLUMNS,
    Trial,
    finds_an_effect,
    resize_herd,
    run_replicates,
)
from ctds_dask.commands.simulation.true_coefficients import require_all, require_joined, scale_errors
from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats
from ctds_dask.core.formats import counted
from ctds_dask.core.times import describe_hours
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT, is_weight
from ctds_dask.errors import CtdsError, InputError, listing, suggest
from ctds_dask.prediction.coefficients import expand_stated
from ctds_dask.prediction.herd import Double, check_pace, make_schedule
from ctds_dask.runs.columns import CALIBRATION_COLUMNS, conform
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key, lasting_digest
from ctds_dask.study.simulation import CalibrationOptions
from ctds_dask.workflow.analysis import Analysis
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.outputs.history import earlier_rows
from ctds_dask.workflow.outputs.result_tables import finding_tables
from ctds_dask.workflow.work import Work

# They walk in step, which costs little more than one does.
_REPLICATES_PER_TASK = 5


def check_options(inputs: Inputs, options: CalibrationOptions) -> dict[str, float]:
    """The stated coefficients. Refuses what can be refused before any work."""
    study = inputs.study
    if study.imputation.model == "given":
        raise InputError(
            "the study's paths are given, so there are no fixes to simulate. Choose an imputation model."
        )
    if options.method not in (None, *study.methods):
        raise InputError(
            f'the study has no method "{options.method}". {suggest(str(options.method), study.methods)}'
        )
    require_joined(study, options.every)
    return expand_stated(options.coefficients or {}, study.all_drivers, inputs.terms, inputs.clock)


def _most_trusted(methods: Sequence[str]) -> str:
    if "exact" in methods:
        return "exact"
    return next((name for name in methods if "lasso" not in name), methods[0])


def _true_coefficients(
    inputs: Inputs, real: Analysis, options: CalibrationOptions
) -> tuple[Floats, Floats, Switching | None, str]:
    """The coefficients' mean and covariance between animals, their states, and where they come from."""
    stated, terms, methods = (
        check_options(inputs, options),
        real.herd.context.term_names,
        inputs.study.methods,
    )
    method = options.method or _most_trusted(methods)
    own = [found for found in real.findings if found.method == method and "estimates" in found.outcome.tables]
    rows = finding_tables(own)["estimates"]
    animals, population = (rows[rows["level"] == level] for level in ("animal", "population"))
    # Where the population has no estimate, the animals' are averaged.
    known = population.set_index("term")["estimate"].combine_first(animals.groupby("term")["estimate"].mean())
    mean = require_all(known.to_dict() | stated, inputs, f"{method} has no estimate of")
    between = np.diag(population.set_index("term")["between_sd"].reindex(terms).fillna(0) ** 2)
    if own and (table := own[0].outcome.tables.get("population_covariance")):
        between = np.nan_to_num(table["between"]).reshape(between.shape)
    free = np.array([name not in stated for name in terms])
    sources = [f"fitted by {method}"] if free.any() else []
    for name, values in (options.coefficients or {}).items():
        sources.append(f"{name} = {','.join(f'{value:g}' for value in np.atleast_1d(values))}")
    states = FittedStates.of_tables(finding_tables(real.findings), inputs)
    if switching := states.of(
        "" if len(population) or not own else str(own[0].animal), method, inputs, stated
    ):
        sources.append(f"with {switching.behaviour.count} states")
    return mean, between * np.outer(free, free), switching, ", ".join(sources)


def _summarise(rows: pd.DataFrame, replicates: int, animals: int) -> pd.DataFrame:
    error, bounded = rows["estimate"] - rows["truth"], rows["lower"].notna()
    rows = rows.assign(
        error=error,
        square=error**2,
        covered=((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]))
        .astype(float)
        .where(bounded),
        found=finds_an_effect(rows),
    )
    table = (
        rows.groupby(["level", "method", "term"], sort=False)
        .agg(
            truth=("truth", "mean"),
            estimate=("estimate", "mean"),
            bias=("error", "mean"),
            bias_se=("error", "sem"),
            rmse=("square", lambda squares: squares.mean() ** 0.5),
            coverage=("covered", "mean"),
            power=("found", "mean"),
            fits=("estimate", "count"),
        )
        .reset_index()
    )
    table["missing"] = replicates * np.where(table["level"] == "animal", animals, 1) - table["fits"]
    return table.sort_values("level", ascending=False, kind="stable")


def calibrate_study(inputs: Inputs, real: Analysis, options: CalibrationOptions, work: Work) -> pd.DataFrame:
    """One scenario's rows."""
    mean, between, switching, source = _true_coefficients(inputs, real, options)
    fitted = [name for name in real.herd.designs if real.herd.roster[name].status == "ok"] or list(
        real.herd.designs
    )
    count, drivers = options.animals or len(fitted), inputs.study.all_drivers
    scales = {name: real.movements[name].movement.fit.walk.error_scale for name in fitted}
    herd = resize_herd(scale_errors(inputs, scales), fitted, count)
    schedules = {
        a: make_schedule(herd.surroundings(a), options.every, options.error_sd) for a in herd.animals
    }
    for animal, schedule in schedules.items():
        check_pace(drivers, Double(mean, herd.surroundings(animal), schedule))
    seed = inputs.study.seed if options.seed is None else options.seed
    trial = Trial(
        inputs=herd, schedules=schedules, mean=mean, between=between, seed=seed, switching=switching
    )
    base = content_key(
        "calibration",
        [design.key for design in real.herd.designs.values()],
        inputs.study,
        options.model_dump(exclude={"replicates", "coefficients"}),
        mean,
        between,
    )
    numbers = range(1, options.replicates + 1)
    groups = [numbers[i : i + _REPLICATES_PER_TASK] for i in range(0, len(numbers), _REPLICATES_PER_TASK)]
    by_key = {f"{base}_{group.start}_{group.stop}": group for group in groups}
    items = {key: (key, group) for key, group in by_key.items()}
    done = work.obtain(
        partial(run_replicates, trial, work.folder), items, seconds=lambda _: 2.0 * count, label="calibrate"
    )
    parts = [part for part in done.values() if not isinstance(part, Failure)]
    failed = [part.reason for key, part in done.items() if isinstance(part, Failure) for _ in by_key[key]]
    failed += [reason for part in parts for reason in part["failed"]]
    rows = pd.DataFrame(
        [row for part in parts for row in part["rows"]], columns=["replicate", *COLUMNS, "truth"]
    )
    if rows.empty:
        raise CtdsError(
            f"no replicate could be fitted. In the first, {failed[0] if failed else 'no method had a result.'}"
        )
    rows = rows.astype(dict.fromkeys(("estimate", "lower", "upper", "selected", "p_effect"), float))
    rows = rows[~rows["term"].isin([term.name for term in inputs.terms if is_weight(term.name)])]

    notes = [f"{len(failed)} replicates could not be fitted. In the first, {reason}" for reason in failed[:1]]
    if lost := [reason for part in parts for reason in part["lost"]]:
        notes.append(
            f"{len(lost):,} simulated animals were skipped or failed. For the first, {lost[0].rstrip('.')}."
        )
    if count > 1 and not between.any():
        notes.append("The simulated animals are all alike, so a real population would give less power.")
    if edge := sum(part["edge"] for part in parts):
        notes.append(
            f"{edge:,} of {count * options.replicates:,} walks were turned back by the grid's edge or no-data."
        )
    if "fitted by" in source and "by exact" not in source and inputs.study.imputation.model != "ctds":
        notes.append("The truth comes from imputed paths, so its habitat effects may already be diluted.")
    fixes = f"a fix every {describe_hours(options.every)}" if options.every else "the real fix times"
    error = "the real errors" if options.error_sd is None else f"errors of {options.error_sd:g} m"
    return _summarise(rows, options.replicates, count).assign(
        scenario=f"{counted(count, 'animal')}, {fixes}, {error}; truth {source}",
        replicates=options.replicates,
        animals=count,
        every_hours=options.every,
        error_sd=options.error_sd,
        note=" ".join(notes),
    )


def _poor_coverage(table: pd.DataFrame) -> list[str]:
    """A warning for each method that covers clearly under 90 % in the latest scenario of the real fixes."""
    rows = table[table["current"] & table["every_hours"].isna() & table["error_sd"].isna()]
    rows = rows[rows["scenario"].isin(rows["scenario"][-1:]) & (rows["term"] != INTERCEPT)]
    rows = rows[rows["level"].isin(rows["level"][:1])]  # The population, or the only animal.
    two_ses = rows["fits"].astype(float) ** -0.5  # At most.
    rows = rows[rows["coverage"] + two_ses < 0.9]
    return [
        f"In calibration ({own['scenario'].iloc[0]}), the 95 % intervals of {method} often missed the truth. They held "
        f"it for {listing([f'{row.term} in {row.coverage:.0%}' for row in own.itertuples()], 6)} of replicates."
        for method, own in rows.groupby("method", sort=False)
    ]


def basis_of(manifest: dict[str, Any]) -> str:
    """A digest of the study and its inputs. A study that gives version 0.1's numbers has that version's digest."""
    asked = {
        key: value
        for key, value in manifest["study"].items()
        if key not in ("catalog", "maps", "forecast", "report")
    }
    if asked["intervals"] == "model":
        del asked["intervals"]
    asked["exact"] = {key: value for key, value in asked["exact"].items() if key != "approximate"}
    if asked["exact"]["states"] == 1 or not (
        "exact" in asked["methods"] or asked["imputation"]["model"] == "ctds"
    ):
        asked["exact"] = {"max_time": asked["exact"]["max_time"]}
    return lasting_digest(asked, manifest["content"], manifest["clock"])


def extend_calibrations(
    folder: RunFolder, new: pd.DataFrame | None, manifest: dict[str, Any]
) -> dict[str, pd.DataFrame]:
    """The folder's table of scenarios, if it has any. One is `current` while the study and its inputs stay."""
    basis = basis_of(manifest)
    tables = earlier_rows(folder, "calibration", manifest)
    if new is not None:
        tables = [*(t[~t["scenario"].isin(new["scenario"])] for t in tables), new.assign(basis=basis)]
    if not tables:
        return {}
    whole = pd.concat([conform(table, CALIBRATION_COLUMNS) for table in tables], ignore_index=True)
    whole = whole.assign(current=whole["basis"] == basis)
    manifest["warnings"][:0] = _poor_coverage(whole)
    return {"calibration": whole}
