"""How often a study's methods find an effect of drivers that have been moved, and so can have none."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.commands.simulation.calibration import basis_of
from ctds_dask.commands.simulation.replicates import NOMINAL, estimate_afresh, finds_an_effect
from ctds_dask.compute.batches import Failure
from ctds_dask.core.streams import stream
from ctds_dask.design.drivers.column import Column
from ctds_dask.design.drivers.shaped import is_curved
from ctds_dask.errors import CtdsError, InputError, listing
from ctds_dask.landscape.moved import Move, MovedFeatures, MovedLayer
from ctds_dask.runs.columns import PLACEBO_COLUMNS, conform
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.analysis import Analysis
from ctds_dask.workflow.inputs.read import Inputs, with_terms
from ctds_dask.workflow.outputs.history import earlier_rows
from ctds_dask.workflow.work import Work

_NOTABLE = 0.1
_WHOSE = ["method", "level", "term"]


def placebo_terms(inputs: Inputs) -> list[str]:
    """Those whose drivers read something that can be moved. Raises if there are none."""
    needs = {name: driver.needs() for name, driver in inputs.study.drivers.items()}
    moved = [name for name, own in needs.items() if own.rasters or own.features or own.columns]
    if not moved:
        raise InputError(
            "`--placebo` moves rasters, features and tables, and none of the study's drivers reads any."
        )
    return [term.name for term in inputs.terms if term.driver in moved and not (term.varies or term.bends)]


def _move_in_time(column: Column, share: float) -> Column:
    """Backward, and round by a `share` of its length."""
    values = {animal: np.roll(own[::-1], int(share * len(own))) for animal, own in column.values.items()}
    return replace(column, values=values)


def move_landscape(inputs: Inputs, rng: np.random.Generator) -> Inputs:
    """Everything moves together, so drivers stay as alike as they are. Barriers stay where they are."""
    move = Move.draw(inputs.grid, np.vstack([inputs.tracks[animal].xy for animal in inputs.animals]), rng)
    layers: dict[str, Any] = {name: MovedLayer(layer, move) for name, layer in inputs.layers.items()}
    features: dict[str, Any] = {name: MovedFeatures(real, move) for name, real in inputs.features.items()}
    barriers, share = [], rng.random()
    for barrier in inputs.study.barriers:
        if barrier.features:
            features[f"{barrier.features}, unmoved"] = inputs.features[barrier.features]
            barriers.append(barrier.model_copy(update={"features": f"{barrier.features}, unmoved"}))
        else:
            barriers.append(barrier)
    # Other amounts now lie beneath the animals.
    drivers = {
        name: driver.model_copy(update={"knots": None}) if is_curved(driver) else driver
        for name, driver in inputs.study.drivers.items()
    }
    changed = {"drivers": drivers, "barriers": tuple(barriers), "seed": int(rng.integers(2**62))}
    moved = replace(
        inputs,
        study=inputs.study.model_copy(update=changed),
        layers=layers,
        features=features,
        columns={name: _move_in_time(column, share) for name, column in inputs.columns.items()},
    )
    return with_terms(moved)


def _try_placebo(inputs: Inputs, seed: int, folder: RunFolder, item: tuple[str, int]) -> list[list[Any]]:
    """The method, level and term of each verdict, and whether it was that there is an effect."""
    key, number = item
    rows = estimate_afresh(move_landscape(inputs, stream(seed, "", number, "placebo")), [])
    rows = rows[rows["term"].isin(placebo_terms(inputs)) & rows["estimate"].notna()]
    found = finds_an_effect(rows) > 0
    verdicts = rows[_WHOSE].assign(found=found).to_numpy().tolist()
    folder.put(key, verdicts)
    return verdicts


def run_placebos(inputs: Inputs, real: Analysis, count: int, seed: int | None, work: Work) -> pd.DataFrame:
    """A row for each method, level and term."""
    from statsmodels.stats.proportion import proportion_confint

    seed, designs = inputs.study.seed if seed is None else seed, real.herd.designs
    base = content_key(
        "placebo", [design.key for design in designs.values()], inputs.study, inputs.traits, seed
    )
    items = {f"{base}_{number}": (f"{base}_{number}", number) for number in range(1, count + 1)}
    done = work.obtain(
        partial(_try_placebo, inputs, seed, work.folder),
        items,
        seconds=lambda _: 0.5 * len(designs),
        label="placebo",
    )
    failed = [result.reason for result in done.values() if isinstance(result, Failure)]
    verdicts = [row for result in done.values() if not isinstance(result, Failure) for row in result]
    if not verdicts:
        raise CtdsError(
            f"no placebo could be fitted. In the first, {failed[0] if failed else 'no term had an estimate.'}"
        )
    rows = pd.DataFrame(verdicts, columns=[*_WHOSE, "found"])
    table = (
        rows.groupby(_WHOSE, sort=False)["found"]
        .agg(false_rate="mean", found="sum", fits="count")
        .reset_index()
    )
    table["lower"], table["upper"] = proportion_confint(table["found"], table["fits"], method="wilson")
    table["missing"] = (count * np.where(table["level"] == "animal", len(designs), 1) - table["fits"]).clip(
        lower=0
    )
    note = f"{len(failed):,} placebos failed. In the first, {failed[0]}" if failed else ""
    return table.assign(replicates=count, note=note).sort_values("level", ascending=False, kind="stable")


def keep_placebos(
    folder: RunFolder, new: pd.DataFrame | None, manifest: dict[str, Any]
) -> dict[str, pd.DataFrame]:
    """The folder's latest trial, if it has one. It is `current` while the study and its inputs stay."""
    basis = basis_of(manifest)
    tables = earlier_rows(folder, "placebo", manifest) if new is None else [new.assign(basis=basis)]
    if not tables:
        return {}
    table = conform(tables[0].assign(current=tables[0]["basis"] == basis), PLACEBO_COLUMNS)
    misled = table[table["current"] & (table["false_rate"] > _NOTABLE) & (table["lower"] > NOMINAL)]
    manifest["warnings"][:0] = [
        f"With the landscape moved, {method} still found effects in the {'animals' if level == 'animal' else level} "
        f"too often: {listing([f'{row.term} in {row.false_rate:.0%}' for row in own.itertuples()], 6)} of fits. "
        "Distrust its verdicts on those."
        for (method, level), own in misled.groupby(["method", "level"], sort=False)
    ]
    return {"placebo": table}
