"""The command that scores studies on held-out fixes: `compare`."""

from typing import TYPE_CHECKING, Annotated

import typer

import ctds_dask
from ctds_dask.cli.options import Cluster, option

if TYPE_CHECKING:
    from ctds_dask.commands.compare.comparison import Comparison


def _print_comparison(found: "Comparison") -> None:
    from ctds_dask.cli.printing import print_table, say
    from ctds_dask.commands.compare.comparison import PAGE

    rows = found.table.to_dict("records")

    def differences(column: str, other: str) -> list[str]:
        return [
            "" if row["model"] == other else f"{row[column]:+.4f} ± {row[f'{column}_se']:.4f}" for row in rows
        ]

    columns = [
        ("model", [row["model"] for row in rows]),
        ("score", [f"{row['score']:.4f}" for row in rows]),
        ("against the best", differences("vs_best", found.best)),
        ("against no habitat", differences("vs_no_habitat", found.no_habitat)),
        ("at the floor", [f"{row['floored']:,}" for row in rows]),
    ]
    print_table("Log density per m² of a held-out fix, ± one SE. Higher is better.", columns)
    for sentence in found.findings:
        say(sentence)
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in found.left_out.items())
    say(f"Fixes: {rows[0]['fixes']:,} scored, in {found.folds} folds. Left out for every model: {reasons}.")
    for warning in found.warnings:
        say(f"warning: {warning}", "yellow")
    say(f"Results are in {found.out}. Start with {PAGE}.")


def compare(
    studies: Annotated[
        list[str],
        typer.Argument(metavar="STUDY...", help="Study files on the same fixes.", show_default=False),
    ],
    out: Annotated[str | None, option("DIR", "The folder.  [default: comparison-results]")] = None,
    hold_out: Annotated[
        str, typer.Option(metavar="WHAT", help="time, for blocks of each track; or animals, for whole ones.")
    ] = "time",
    folds: Annotated[int, typer.Option(metavar="N", help="How many blocks, or groups of animals.")] = 5,
    cluster: Cluster = "local",
) -> None:
    """Score studies on fixes that they were not fitted to, against each other and against no habitat."""
    _print_comparison(ctds_dask.compare(studies, out, hold_out=hold_out, folds=folds, cluster=cluster))
