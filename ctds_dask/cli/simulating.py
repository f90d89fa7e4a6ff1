"""The commands that simulate: `simulate` and `calibrate`."""

from typing import Annotated

import typer

import ctds_dask
from ctds_dask.cli.options import SOME_ANIMALS_FAILED, Cluster, StudyFile, option
from ctds_dask.errors import InputError

Stated = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TERM=VALUE", help="A coefficient; for a curve, values with commas."),
]
Every = Annotated[str | None, option("TIME", "Between fixes, such as 4h.  [default: the real times]")]
ErrorSd = Annotated[float | None, option("METRES", "Error per axis.  [default: the real fixes']")]
Seed = Annotated[int | None, option("N", "[default: the study's]")]


def _read_coefficients(settings: list[str]) -> dict[str, list[float]]:
    stated: dict[str, list[float]] = {}
    for setting in settings:
        term, _, values = (part.strip() for part in setting.rpartition("="))
        if term in stated:
            raise InputError(f'--set: "{term}" is given twice. Keep one.')
        try:
            stated[term] = [float(value) for value in values.split(",")]
        except ValueError:
            term = ""
        if not term:
            raise InputError(f'--set: "{setting}" is not TERM=NUMBER, such as intercept=-1.5.')
    return stated


def simulate(
    study: StudyFile,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="A new or empty folder.  [default: NAME-simulated]")
    ] = None,
    stated: Stated = None,
    fitted: Annotated[
        str | None, typer.Option(metavar="DIR", help="A run folder, for the coefficients that are not set.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whose estimates to take.  [default: the run's first]")
    ] = None,
    every: Every = None,
    error_sd: ErrorSd = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="How many data sets to make.")] = 1,
    seed: Seed = None,
    cluster: Cluster = "local",
) -> None:
    """Simulate a study's animals from stated or fitted coefficients, and save their fixes as telemetry."""
    from ctds_dask.cli import printing

    simulation = ctds_dask.simulate(
        study,
        out,
        coefficients=_read_coefficients(stated or []),
        fitted=fitted,
        method=method,
        every=every,
        error_sd=error_sd,
        replicates=replicates,
        seed=seed,
        cluster=cluster,
    )
    printing.print_simulation(simulation)


def calibrate(
    study: StudyFile,
    out: Annotated[str | None, option("DIR", "The run folder.  [default: NAME-results]")] = None,
    stated: Stated = None,
    method: Annotated[
        str | None, option("NAME", "Whose estimates are the rest of the truth.  [default: exact]")
    ] = None,
    every: Every = None,
    error_sd: ErrorSd = None,
    animals: Annotated[
        int | None, option("N", "In each replicate.  [default: as many as are fitted]")
    ] = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="How many data sets to make and fit.")] = 100,
    placebo: Annotated[
        int | None,
        option("N", "Instead, refit the real fixes over N moved landscapes, and count false effects."),
    ] = None,
    seed: Seed = None,
    cluster: Cluster = "local",
) -> None:
    """Run a study, then measure its methods' bias, coverage and power on walks simulated in its landscape."""
    from ctds_dask.cli import printing

    results = ctds_dask.calibrate(
        study,
        out,
        coefficients=_read_coefficients(stated or []),
        method=method,
        every=every,
        error_sd=error_sd,
        animals=animals,
        replicates=replicates,
        seed=seed,
        cluster=cluster,
        placebo=placebo,
    )
    if placebo:
        printing.print_placebo(results)
    else:
        printing.print_calibration(results)
    if (results.animals["status"] == "failed").any():
        raise typer.Exit(SOME_ANIMALS_FAILED)
