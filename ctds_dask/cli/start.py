"""`ctds init` and `ctds schema`."""

import shlex
from pathlib import Path
from typing import Any

import typer

from ctds_dask.errors import InputError, suggest
from ctds_dask.study.json_schema import schema_text
from ctds_dask.study.schema import Catalog, Study

_MODELS: dict[str, type[Study] | type[Catalog]] = {"study": Study, "catalog": Catalog}


def init_and_print(files: list[str], out: Path, options: dict[str, Any], columns: list[str]) -> None:
    from ctds_dask.cli.fixes import parse_pairs
    from ctds_dask.workflow.starter import CATALOG, STUDY, write_starter

    options = options | {"columns": parse_pairs("--columns", columns)}
    for line in write_starter(files, out, {key: value for key, value in options.items() if value}):
        typer.echo(line)
    study = shlex.quote(str(out / STUDY))
    typer.echo(f"Wrote {out / STUDY} and {out / CATALOG}. Review the guesses, then: ctds check {study}")


def print_schema(kind: str) -> None:
    if kind not in _MODELS:
        raise InputError(f'there is no schema "{kind}". {suggest(kind, _MODELS)}')
    typer.echo(schema_text(_MODELS[kind]), nl=False)
