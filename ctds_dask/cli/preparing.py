"""The commands that come before a run: `read`, `init`, `schema` and `pull`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from ctds_dask.cli.options import option, parse_pairs
from ctds_dask.errors import InputError, suggest

Zone = Annotated[str | None, option("ZONE", "Of times that carry no zone.  [default: UTC]")]
DateOrder = Annotated[str | None, option("ORDER", "dmy, mdy or ymd, for dates like 01/02/2021.")]
DecimalMark = Annotated[str | None, option("MARK", "The decimal mark, a point or a comma.")]
Encoding = Annotated[str | None, option("NAME", "Of text with no byte-order mark, such as cp1250.")]
Columns = Annotated[list[str] | None, option("KEY=NAME", "A column's name, such as animal=Name.")]
Ignored = Annotated[list[str] | None, option("NAME", "A column that does not mean what it seems to.")]


def read(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs of fixes.")],
    crs: Annotated[str | None, option("CODE", "Of x and y, such as EPSG:32613.")] = None,
    timezone: Zone = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    columns: Columns = None,
    deployments: Annotated[str | None, option("FILE", "Which animal wore which tag, and when.")] = None,
    max_speed: Annotated[str | None, option("M/S", "Faster fixes are dropped. A number, or off.")] = None,
    keep_zero: Annotated[bool, typer.Option("--keep-zero", help="Keep fixes at 0, 0.")] = False,
    ignore_errors: Annotated[
        bool, typer.Option("--ignore-errors", help="Leave out the files' ellipses, classes and DOP.")
    ] = False,
    max_dop: Annotated[float | None, option("DOP", "Fixes with a greater DOP are dropped.")] = None,
    drop_2d: Annotated[
        bool, typer.Option("--drop-2d", help="Drop the fixes made from three satellites.")
    ] = False,
    keep: Annotated[list[str] | None, option("KIND", "spike, still_end, before_deployment or all.")] = None,
    ignore_columns: Ignored = None,
) -> None:
    """Print fixes as understood, as CSV. The options are the keys of a catalog's telemetry entry."""
    from ctds_dask.cli.print_fixes import print_fixes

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
        "max_dop": max_dop,
        "drop_2d": drop_2d,
        "keep": keep,
        "ignore_columns": ignore_columns,
    }
    print_fixes(files, options)


def init(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Fixes, rasters, features, folders.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the study and catalog go.")] = Path("."),
    crs: Annotated[str | None, option("CODE", "Of files that state none, such as EPSG:32613.")] = None,
    timezone: Zone = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    columns: Columns = None,
    ignore_columns: Ignored = None,
) -> None:
    """Write a commented study and catalog for your own files. Nothing is overwritten."""
    from ctds_dask.commands.init.write_study import CATALOG, STUDY, write_study

    options = {
        "crs": crs,
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "columns": parse_pairs("--columns", columns or []),
        "ignore_columns": ignore_columns,
    }
    for line in write_study(files, out, {key: value for key, value in options.items() if value}):
        typer.echo(line)
    # Windows' command prompt knows no single quotes.
    study = f'"{out / STUDY}"' if sys.platform == "win32" else shlex.quote(str(out / STUDY))
    typer.echo(f"Wrote {out / STUDY} and {out / CATALOG}. Review the guesses, then: ctds check {study}")


def schema(kind: Annotated[str, typer.Argument(metavar="[study|catalog|scenario]")] = "study") -> None:
    """Print the JSON Schema of a study, a catalog or a scenario, for an editor's completion."""
    from ctds_dask.study.json_schema import schema_text
    from ctds_dask.study.scenario import Scenario
    from ctds_dask.study.schema import Catalog, Study

    schemas: dict[str, type[Study | Catalog | Scenario]] = {
        "study": Study,
        "catalog": Catalog,
        "scenario": Scenario,
    }
    if kind not in schemas:
        raise InputError(f'there is no schema "{kind}". {suggest(kind, schemas)}')
    typer.echo(schema_text(schemas[kind]), nl=False)


def pull(
    study_id: Annotated[int, typer.Argument(metavar="ID", help="The study's Movebank ID.", min=1)],
    archive: Annotated[str, typer.Argument(metavar="FILE", help="The archive, such as herd.parquet.")],
    sensor: Annotated[str | None, option("TYPE", "gps, argos, radio, or an id.  [default: gps]")] = None,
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

    pull_and_print(
        study_id,
        archive,
        sensor=sensor,
        refresh=refresh,
        full=full,
        accept_license=accept_license,
        allow_deletions=allow_deletions,
        timeout=timeout,
    )
