"""The `ctds` program: its commands, its own options, and how errors end it."""

import atexit
import gc
import logging
import os
import sys
from typing import Annotated

import typer

from ctds_dask import interrupts
from ctds_dask.cli import comparing, predicting, preparing, running, simulating
from ctds_dask.cli.options import INTERRUPTED
from ctds_dask.cli.streams import escaped_streams
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.redaction import note_urls, redact, redact_record

app = typer.Typer(
    help="Find what drives animals' movement, with the continuous-time discrete-space (CTDS) model.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={
        "color": True
    },  # Or `echo` would drop escape codes from an id before they can be shown.
)
# In the order of `ctds --help`.
app.command("demo")(running.demo)
app.command("run")(running.run)
app.command("check")(running.check)
app.command("status")(running.status)
app.command("read")(preparing.read)
app.command("init")(preparing.init)
app.command("schema")(preparing.schema)
app.command("pull")(preparing.pull)
app.command("simulate")(simulating.simulate)
app.command("calibrate")(simulating.calibrate)
app.command("compare")(comparing.compare)
app.command("map")(predicting.map_run)
app.command("connect")(predicting.connect)
app.command("forecast")(predicting.forecast)
app.command("ranges")(predicting.ranges)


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
    log.handlers, log.propagate = [handler], False
    if debug:
        log.setLevel(logging.DEBUG)
    else:
        log.setLevel(logging.WARNING if sys.stderr.isatty() else logging.INFO)


@escaped_streams()
def main(arguments: list[str] | None = None) -> None:
    """Run a command, turning every error into one message and an exit code."""
    if arguments is None:
        # Imports make a million lasting objects. Searching them for garbage, and again at exit, takes a second.
        gc.set_threshold(300_000, 20, 100)
        atexit.register(gc.freeze)
    note_urls(sys.argv[1:] if arguments is None else arguments)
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
        log.debug("the traceback:", exc_info=True)
        if isinstance(error, CtdsError | OSError):
            message = str(error)
        else:
            message = f"unexpected {type(error).__name__}: {error}\n`ctds --debug …` shows where."
        typer.echo(redact(f"error: {message}"), err=True, color=True)
        sys.exit(error.exit_code if isinstance(error, CtdsError) else 1)
