"""The command line. Heavy modules are imported inside the commands, so that `--help` is quick."""

import atexit
import gc
import logging
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ctds_dask import interrupts
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.redaction import redact, redact_record

SOME_ANIMALS_FAILED = 3
INTERRUPTED = 130

app = typer.Typer(
    help="Find what drives animals' movement, with the continuous-time discrete-space (CTDS) model.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[str, typer.Argument(metavar="STUDY", help="A study file.", show_default=False)]
Cluster = Annotated[
    str, typer.Option(metavar="SPEC", help="local, threads, processes, sync, an address, or a cluster file.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"ctds-dask {version('ctds-dask')}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    # A terminal has progress bars. A log file gets timed lines instead.
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    handler.addFilter(redact_record)
    log = logging.getLogger("ctds_dask")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.DEBUG if debug else logging.WARNING if sys.stderr.isatty() else logging.INFO)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the study and its results go.")] = Path(
        "ctds-demo"
    ),
    cluster: Cluster = "local",
) -> None:
    """Simulate a small herd with known coefficients, run it, and print truth beside estimates."""
    import ctds_dask
    from ctds_dask.cli import printing
    from ctds_dask.workflow.demo import TRUTH, write_demo

    study = write_demo(out)
    printing.print_results(ctds_dask.run(study, out / "results", cluster=cluster), TRUTH)
    typer.echo(f"The study is an ordinary one. Edit it, then: ctds run {study} --out {out / 'results'}")


@app.command()
def run(
    study: StudyFile,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The run folder.  [default: NAME-results]")
    ] = None,
    cluster: Cluster = "local",
) -> None:
    """Fit a study. Run again, it computes only what changed."""
    import ctds_dask
    from ctds_dask.cli import printing

    results = ctds_dask.run(study, out, cluster=cluster)
    printing.print_results(results)
    if (results.animals["status"] == "failed").any():
        raise typer.Exit(SOME_ANIMALS_FAILED)


@app.command()
def check(study: StudyFile) -> None:
    """Validate a study and its data, and estimate rows, disk and time, without fitting."""
    import ctds_dask
    from ctds_dask.cli import printing

    printing.print_check(ctds_dask.check(study))


@app.command()
def status(
    out: Annotated[str, typer.Argument(metavar="OUT", help="A run folder.", show_default=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
) -> None:
    """Say what is done, running or failed in a run folder."""
    import json

    import ctds_dask
    from ctds_dask.cli.status import describe_status

    found = ctds_dask.status(out)
    typer.echo(json.dumps(found, indent=1) if as_json else "\n".join(describe_status(found)))


def _key(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Zone = Annotated[str | None, _key("ZONE", "Of times that carry no zone.  [default: UTC]")]
DateOrder = Annotated[str | None, _key("ORDER", "dmy, mdy or ymd, for dates like 01/02/2021.")]
DecimalMark = Annotated[str | None, _key("MARK", "The decimal mark, a point or a comma.")]
Encoding = Annotated[str | None, _key("NAME", "Of text with no byte-order mark, such as cp1250.")]
Columns = Annotated[list[str] | None, _key("KEY=NAME", "A column's name, such as animal=Name.")]


@app.command()
def read(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs of fixes.")],
    crs: Annotated[str | None, _key("CODE", "Of x and y, such as EPSG:32613.")] = None,
    timezone: Zone = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    columns: Columns = None,
    deployments: Annotated[str | None, _key("FILE", "Which animal wore which tag, and when.")] = None,
    max_speed: Annotated[str | None, _key("M/S", "Faster fixes are dropped. A number, or off.")] = None,
    keep_zero: Annotated[bool, typer.Option("--keep-zero", help="Keep fixes at 0, 0.")] = False,
    ignore_errors: Annotated[
        bool, typer.Option("--ignore-errors", help="Leave out the files' ellipses, classes and DOP.")
    ] = False,
) -> None:
    """Print fixes as understood, as CSV. The options are the keys of a catalog's telemetry entry."""
    from ctds_dask.cli.fixes import parse_pairs, print_fixes

    options = {
        "crs": crs,
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "columns": parse_pairs("--columns", columns or []),
        "deployments": deployments,
        "max_speed": max_speed,
        "keep_zero": keep_zero,
        "ignore_errors": ignore_errors,
    }
    print_fixes(files, options)


@app.command()
def init(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Fixes, rasters, features, folders.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the study and catalog go.")] = Path("."),
    crs: Annotated[str | None, _key("CODE", "Of files that state none, such as EPSG:32613.")] = None,
    timezone: Zone = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    columns: Columns = None,
) -> None:
    """Write a commented study and catalog for your own files. Nothing is overwritten."""
    from ctds_dask.cli.start import init_and_print

    options = {"timezone": timezone, "date_order": date_order, "decimal": decimal, "encoding": encoding}
    init_and_print(files, out, {"crs": crs} | options, columns or [])


@app.command()
def schema(kind: Annotated[str, typer.Argument(metavar="[study|catalog]")] = "study") -> None:
    """Print the JSON Schema of a study or a catalog, for an editor's completion."""
    from ctds_dask.cli.start import print_schema

    print_schema(kind)


@app.command()
def pull(
    study_id: Annotated[int, typer.Argument(metavar="ID", help="The study's Movebank ID.", min=1)],
    archive: Annotated[str, typer.Argument(metavar="FILE", help="The archive, such as herd.parquet.")],
    sensor: Annotated[str | None, _key("TYPE", "gps, argos, radio, or an id.  [default: gps]")] = None,
    refresh: Annotated[str, typer.Option(metavar="TIME", help="Between full downloads.")] = "7d",
    full: Annotated[bool, typer.Option("--full", help="Download everything now.")] = False,
    accept_license: Annotated[
        bool, typer.Option("--accept-license", help="Agree to the study's licence terms.")
    ] = False,
    allow_deletions: Annotated[
        bool, typer.Option("--allow-deletions", help="Let the archive lose an animal or over 10 %.")
    ] = False,
    timeout: Annotated[str, typer.Option(metavar="TIME", help="The longest silence to wait out.")] = "10min",
) -> None:
    """Keep a Parquet archive of a Movebank study current. Set MOVEBANK_USERNAME and MOVEBANK_PASSWORD."""
    from ctds_dask.cli.pull import pull_and_print

    pull_and_print(study_id, archive, sensor, refresh, full, accept_license, allow_deletions, timeout)


Stated = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TERM=VALUE", help="A coefficient; for a curve, values with commas."),
]
Every = Annotated[str | None, _key("TIME", "Between fixes, such as 4h.  [default: the real times]")]
ErrorSd = Annotated[float | None, _key("METRES", "Error per axis.  [default: the real fixes']")]
Seed = Annotated[int | None, _key("N", "[default: the study's]")]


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


@app.command()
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
    import ctds_dask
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


@app.command()
def calibrate(
    study: StudyFile,
    out: Annotated[str | None, _key("DIR", "The run folder.  [default: NAME-results]")] = None,
    stated: Stated = None,
    method: Annotated[
        str | None, _key("NAME", "Whose estimates are the rest of the truth.  [default: exact]")
    ] = None,
    every: Every = None,
    error_sd: ErrorSd = None,
    animals: Annotated[int | None, _key("N", "In each replicate.  [default: as many as are fitted]")] = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="How many data sets to make and fit.")] = 100,
    seed: Seed = None,
    cluster: Cluster = "local",
) -> None:
    """Run a study, then measure its methods' bias, coverage and power on walks simulated in its landscape."""
    import ctds_dask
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
    )
    printing.print_calibration(results)
    if (results.animals["status"] == "failed").any():
        raise typer.Exit(SOME_ANIMALS_FAILED)


@app.command("map")
def map_run(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A finished run's folder.", show_default=False)],
    out: Annotated[str | None, _key("DIR", "A new or empty folder.  [default: under RUN/exports]")] = None,
    animal: Annotated[str | None, _key("ID", "[default: the population, or the only animal]")] = None,
    method: Annotated[str | None, _key("NAME", "[default: the first with estimates]")] = None,
    at: Annotated[str | None, _key("TIME", "When to freeze what changes.  [default: the middle fix]")] = None,
    draws: Annotated[int, typer.Option(metavar="N", help="Of the coefficients, for 95 % limits.")] = 0,
    margin: Annotated[
        float | None, _key("METRES", "Around the fixes.  [default: a fifth of their box]")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Imputed paths to export for each animal.")] = 5,
) -> None:
    """Map utilisation, residence time, drift and occurrence, and export fixes and paths, for a GIS."""
    import ctds_dask

    maps = ctds_dask.make_maps(
        run, out, animal=animal, method=method, at=at, draws=draws, margin=margin, paths=paths
    )
    for note in maps.notes:
        typer.echo(note, err=maps.rates is None)
    typer.echo(f"Wrote {', '.join(maps.files)} to {redact(maps.out)}")
    if maps.rates is None:
        raise typer.Exit(InputError.exit_code)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, turning every error into one message and an exit code."""
    if arguments is None:
        # Imports make a million lasting objects. Searching them for garbage, and again at exit, takes a second.
        gc.set_threshold(300_000, 20, 100)
        atexit.register(gc.freeze)
    try:
        with interrupts.stopping():
            try:
                app(arguments, prog_name="ctds")
            except SystemExit as end:
                if end.code:  # Typer turns an interrupt into an exit of its own.
                    interrupts.check()
                raise
    except KeyboardInterrupt:
        typer.echo("Interrupted. Finished work is kept.", err=True)
        if arguments is None:  # The whole program: do not wait for threads that are in the middle of a task.
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        sys.exit(INTERRUPTED)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        logging.getLogger("ctds_dask").debug("the traceback:", exc_info=True)
        if isinstance(error, CtdsError | OSError):
            typer.echo(redact(f"error: {error}"), err=True)
        else:
            typer.echo(
                redact(f"error: unexpected {type(error).__name__}: {error}\n`ctds --debug …` shows where."),
                err=True,
            )
        sys.exit(error.exit_code if isinstance(error, CtdsError) else 1)
