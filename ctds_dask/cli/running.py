"""The commands that run a study and look at its folder: `demo`, `run`, `check`, `status` and `map`."""

import json
from pathlib import Path
from typing import Annotated

import typer

import ctds_dask
from ctds_dask.cli.options import SOME_ANIMALS_FAILED, STALE, Cluster, StudyFile, option
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the study and its results go.")] = Path(
        "ctds-demo"
    ),
    cluster: Cluster = "local",
) -> None:
    """Simulate a small herd with known coefficients, run it, and print truth beside estimates."""
    from ctds_dask.cli import printing
    from ctds_dask.commands.demo import TRUTH, write_demo

    study = write_demo(out)
    printing.print_results(ctds_dask.run(study, out / "results", cluster=cluster), TRUTH)
    typer.echo(f"The study is an ordinary one. Edit it, then: ctds run {study} --out {out / 'results'}")


def run(
    study: StudyFile,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The run folder.  [default: NAME-results]")
    ] = None,
    cluster: Cluster = "local",
) -> None:
    """Fit a study. Run again, it computes only what changed."""
    from ctds_dask.cli import printing

    results = ctds_dask.run(study, out, cluster=cluster)
    printing.print_results(results)
    if (results.animals["status"] == "failed").any():
        raise typer.Exit(SOME_ANIMALS_FAILED)


def check(study: StudyFile) -> None:
    """Validate a study and its data, and estimate rows, disk, memory and time, without fitting."""
    from ctds_dask.cli.print_check import print_check

    print_check(ctds_dask.check(study))


def status(
    out: Annotated[str, typer.Argument(metavar="OUT", help="A run folder.", show_default=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
    max_age: Annotated[
        str | None,
        option("DURATION", f"Exit with {STALE} unless there are results this recent, such as 26h."),
    ] = None,
) -> None:
    """Say what is done, running or failed in a run folder."""
    from ctds_dask.cli.describe_status import describe_status

    found = ctds_dask.status(out, max_age)
    typer.echo(json.dumps(found, indent=1) if as_json else "\n".join(describe_status(found)))
    if found["stale"]:
        raise typer.Exit(STALE)


def map_run(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A finished run's folder.", show_default=False)],
    out: Annotated[str | None, option("DIR", "A new or empty folder.  [default: under RUN/exports]")] = None,
    animal: Annotated[str | None, option("ID", "[default: the population, or the only animal]")] = None,
    method: Annotated[str | None, option("NAME", "[default: the first with estimates]")] = None,
    at: Annotated[
        str | None, option("TIME", "When to freeze what changes.  [default: the middle fix]")
    ] = None,
    draws: Annotated[int, typer.Option(metavar="N", help="Of the coefficients, for 95 % limits.")] = 0,
    margin: Annotated[
        float | None, option("METRES", "Around the fixes.  [default: a fifth of their box]")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Imputed paths to export for each animal.")] = 5,
) -> None:
    """Map utilisation, residence time, drift and occurrence, and export fixes and paths, for a GIS."""
    maps = ctds_dask.make_maps(
        run, out, animal=animal, method=method, at=at, draws=draws, margin=margin, paths=paths
    )
    for note in maps.notes:
        typer.echo(note, err=maps.rates is None)
    typer.echo(f"Wrote {', '.join(maps.files)} to {redact(maps.out)}")
    if maps.rates is None:
        raise typer.Exit(InputError.exit_code)
