"""What several commands take, and their exit codes."""

from typing import Annotated, Any

import typer

from ctds_dask.errors import InputError

SOME_ANIMALS_FAILED = 3
STALE = 4
INTERRUPTED = 130

StudyFile = Annotated[str, typer.Argument(metavar="STUDY", help="A study file.", show_default=False)]
Cluster = Annotated[
    str, typer.Option(metavar="SPEC", help="local, threads, processes, sync, an address, or a cluster file.")
]


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def parse_pairs(flag: str, settings: list[str]) -> dict[str, str]:
    """`KEY=VALUE` settings, which may also be joined by commas."""
    pairs: dict[str, str] = {}
    for setting in settings:
        parts = setting.split(",")
        if not all("=" in part for part in parts):  # The comma is part of a value.
            parts = [setting]
        for part in parts:
            key, sign, value = (text.strip() for text in part.partition("="))
            if not sign or key in pairs:
                problem = "repeats a key" if sign else "is not KEY=VALUE"
                raise InputError(f'{flag}: "{part}" {problem}.')
            pairs[key] = value
    return pairs
