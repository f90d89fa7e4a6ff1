"""Figures of relative use and of curved responses. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ctds_dask.errors import InputError
from ctds_dask.report.choices import leading, of_term, rows_like, rows_of, whose
from ctds_dask.report.estimate_plots import draw_intervals, label_ratios
from ctds_dask.report.shapes import amount_of, wording_of
from ctds_dask.report.style import COLOURS, DASHES, GREY, axes, plain
from ctds_dask.report.use import PARTS, describe_use
from ctds_dask.runs.reader import RunReader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RUG = np.linspace(0.01, 0.99, 50)


def relative_use(
    results: RunReader, ax: "Axes | None" = None, *, method: str | None = None, animal: str | None = None
) -> "Axes":
    """Each habitat's relative use with its 95 % interval, above its parts: slowing, steering and resting."""
    if not (found := describe_use(results, method, animal)):
        raise InputError(
            "this run has no relative use. It takes a driver of the kind selection, location, destination or "
            "distance_to_features."
        )
    first = leading(results, rows_of(results.estimates, animal), method).iloc[0]
    ax, rows, y = axes(ax), rows_like(results.relative_use, first), np.arange(len(found), dtype=float)
    draw_intervals(ax, y, rows[["estimate", "lower", "upper"]].to_numpy(float).T, True, "black", 1.5)
    ax.plot([use.ratio for use in found], y, "o", color="black", markersize=6, label="relative use")
    for i, part in enumerate(PARTS):
        if (has := rows[part].fillna(0).to_numpy() != 0).any():
            ratios = np.exp(rows[part].to_numpy()[has].clip(-700, 700))
            below = y[has] + 0.16 + 0.12 * i  # Equal parts must not hide each other.
            ax.plot(ratios, below, "s^D"[i], color=COLOURS[i], markersize=4, label=f"from {part}")
    label_ratios(
        ax, found, f"Relative use by {plain(whose(rows))}, under {first['method']} (1 is no preference)"
    )
    return ax


def _mark_best(ax: "Axes", curve: pd.DataFrame, colour: str) -> None:
    first, at = curve.iloc[0], curve["at"]
    if at.min() < first["best"] < at.max():
        height = np.interp(first["best"], at, curve["estimate"])
        limits = np.clip([first["best_lower"], first["best_upper"]], at.min(), at.max())
        ax.plot(limits, [height] * 2, color=colour, linewidth=2.5, alpha=0.6, gid="best interval")
        ax.plot(first["best"], height, "o", color=colour, markersize=5, gid="best")


def response(results: RunReader, term: str, ax: "Axes | None" = None, *, animal: str | None = None) -> "Axes":
    """A curved driver's response under every method, with its 95 % band and its best value.

    The rug has a tick for each 2 % of what was available.
    """
    if term in results.terms and term not in results.responses["term"].tolist():
        raise InputError(f'"{term}" has no response curve. It needs a `shape` in the study, and an estimate.')
    rows = rows_of(of_term(results.responses, term), animal)
    ax, driver = axes(ax), results.manifest["study"]["drivers"][term]
    methods = sorted(rows["method"].unique(), key=lambda name: name != results.manifest.get("headline"))
    for i, method in enumerate(methods):
        one = rows[rows["method"] == method]
        ax.fill_between(one["at"], one["lower"], one["upper"], color=COLOURS[i], alpha=0.18, linewidth=0)
        ax.plot(one["at"], one["estimate"], DASHES[i % 4], color=COLOURS[i], label=method)
        _mark_best(ax, one, COLOURS[i])
    rug = one["at"].to_numpy()[np.searchsorted(one["available"], _RUG).clip(max=len(one) - 1)]
    ax.vlines(
        rug, 0, 0.04, transform=ax.get_xaxis_transform(), color="black", alpha=0.5, linewidth=0.8, gid="rug"
    )
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.margins(x=0.01, y=0.1)
    label = f"{wording_of(driver).axis} (log ratio to the median)"
    ax.set(title=plain(term), xlabel=amount_of(driver).removeprefix("the ").replace("$", r"\$"), ylabel=label)
    ax.legend(frameon=False)
    return ax
