"""The cost of one more lion imputation: draw it and its mother's, discretise, design, Parquet, fit."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks import plain_numpy
from benchmarks.measure import heading, lion_study, seconds, show
from ctds_dask.compute.runner import Runner
from ctds_dask.inference.kernels.rates import expect_moves
from ctds_dask.runs.design_files import read_table
from ctds_dask.runs.folder import RunFolder
from ctds_dask.study.load import load_study
from ctds_dask.workflow.fan_out import FanOut
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.tasks import DesignPart, impute
from ctds_dask.workflow.work import Work

R_ROUTE_MS = 1190
DRAWS = 50


def least_seconds(steps: int, rows: pa.Table) -> float:
    """By NumPy and Arrow alone: four normal numbers a step, six exps a row, and compressing its bytes."""
    rng, eta = np.random.default_rng(0), np.zeros((6, len(rows) // DRAWS))
    columns = [column.to_numpy() for column in rows.drop_columns("animal").columns]
    return (
        seconds(lambda: rng.standard_normal(4 * steps), 20)
        + seconds(lambda: expect_moves(eta * 0, eta[0] * 0), 20)
        + seconds(lambda: [pa.Codec("zstd", 1).compress(column.tobytes()) for column in columns]) / DRAWS
    )


def main() -> None:
    heading("One more lion imputation, in processor time")
    study = load_study(lion_study())
    with tempfile.TemporaryDirectory() as scratch, Runner("sync") as runner:
        work = Work(RunFolder(scratch), runner)
        inputs = read_inputs(study, f"{scratch}/landscape")
        fan_out = FanOut(inputs, screen_animals(inputs), work)
        fan_out.fit_paths()
        context, fitted = fan_out.context, fan_out.movements
        part = DesignPart(
            keys=fan_out.keys["AM80"],
            others=fan_out.others_of("AM80"),
            design_key="0" * 24,
            numbers=range(DRAWS),
        )
        imputed = impute(context, part)
        ours = 1e3 * seconds(lambda: impute(context, part), 7) / DRAWS

        steps = sum(movement.steps for movement in fitted.values())
        floor = 1e3 * least_seconds(steps, read_table(work.folder, part.file))
        grid, rng = inputs.grid, np.random.default_rng(1)
        habitat = inputs.layers["not_forest"].at(*np.indices((grid.rows, grid.cols)))
        sites = np.loadtxt(study.catalog.features["kill_sites"].path, delimiter=",", skiprows=1)
        estimates = []

        def plain() -> None:
            own, other = (
                plain_numpy.draw(inputs.tracks[name], fitted[name].movement.fit.walk, 0.1, rng)
                for name in ("AM80", "AF79")
            )
            visits = plain_numpy.cross_cells(*own, grid)
            estimates.append(
                plain_numpy.fit(visits, grid, habitat, sites, other, Path(scratch, "plain.parquet"))
            )

        baseline = 1e3 * seconds(plain, 10)

    # The two must be doing the same job for the ratio to mean anything.
    apart = np.abs(np.mean(estimates, axis=0) - imputed.estimate.mean(axis=0)) / imputed.estimate.std(axis=0)
    assert apart.max() < 1.5, f"the baseline's estimates differ from ours by {apart} SDs"
    show("ctds-dask", ours, "ms")
    show("NumPy + statsmodels", baseline, "ms", f"{baseline / ours:.0f} times as long")
    show(
        "crawl + ctmcmove + glm (quoted, not run here)",
        R_ROUTE_MS,
        "ms",
        f"{R_ROUTE_MS / ours:.0f} times as long",
    )
    show(
        "the floor: normal numbers, exps, and compressing", floor, "ms", f"ours is {ours / floor:.1f} × that"
    )
    show("Parquet", imputed.size / imputed.rows.sum(), "bytes", "a row")


if __name__ == "__main__":
    main()
