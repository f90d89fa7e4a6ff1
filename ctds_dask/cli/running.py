"""The commands that run a study and look at its folder: `demo`, `run`, `check` and `status`."""

import json
from pathlib import Path
from typing import Annotated

import typer

import ctds_dask
from ctds_dask.cli.options import SOME_ANIMALS_FAILED, STALE, Cluster, StudyFile, option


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
