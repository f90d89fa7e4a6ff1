"""The commands that run a study and look at its folder: `demo`, `run`, `check` and `status`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import ctds_dask
from ctds_dask.cli.options import SOME_ANIMALS_FAILED, STALE, Cluster, StudyFile, option
from ctds_dask.errors import InputError


def _show_overpass(out: Path, cluster: str) -> None:
    from ctds_dask.cli.predicting import print_prediction
    from ctds_dask.cli.printing import say
    from ctds_dask.commands.demo import write_overpass

    say(
        "\nFrom the west range to the east, before and after a fenced highway with one overpass",
        "bold",
    )
    asked: dict[str, Any] = {**write_overpass(out), "within": "10y", "cluster": cluster}
    try:
        print_prediction(ctds_dask.connect(out / "results", **asked), notes=False)
        say(
            "These animals keep to their water holes and do not aim for the far range, so the times are long."
        )
    except InputError as error:  # The study may have been edited.
        say(f"There is no corridor: {error}", "yellow")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the study and its results go.")] = Path(
        "ctds-demo"
    ),
    cluster: Cluster = "local",
) -> None:
    """Simulate a small herd with known coefficients, run it, and ask what a highway and an overpass would do."""
    from ctds_dask.cli import printing
    from ctds_dask.commands.demo import TRUTH, write_demo

    study = write_demo(out)
    printing.print_results(ctds_dask.run(study, out / "results", cluster=cluster), TRUTH)
    _show_overpass(out, cluster)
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
