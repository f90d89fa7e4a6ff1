"""A comparison of models in words, in figures and as a page."""

import base64
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ctds_dask.errors import listing
from ctds_dask.report.style import COLOURS, GREY, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ctds_dask.report.figures import Plan

_MOST_RASTERS, _MOST_ANIMALS = 24, 40
_LONGEST_NAME = 32


def describe_comparison(table: pd.DataFrame, best: str, no_habitat: str) -> list[str]:
    rows = table.set_index("model")
    rivals, sentences = rows.drop(index=best), []
    if no_habitat != best:
        rivals = rivals.drop(index=no_habitat)
    close = rivals[~(rivals["vs_best_upper"] < 0)]
    if len(close):
        sentences.append(
            f"{best} is the best of those given, but not clearly better than {listing(list(close.index))}."
        )
        if close["terms"].min() < rows["terms"][best]:
            sentences[-1] += f" Of these, {close['terms'].idxmin()} has the fewest terms."
    elif len(rivals):
        sentences.append(f"{best} is clearly the best of those given.")
    if no_habitat == best:
        return [*sentences, f"{best} has no habitat drivers."]
    gain, lower, upper = (rows[f"vs_no_habitat{end}"][best] for end in ("", "_lower", "_upper"))
    verdict = "Not clear: its habitat drivers may add nothing."
    if lower > 0:
        verdict = "Clear: habitat helps to predict."
    elif upper < 0:
        verdict = "Clear: it predicts better without them."
    sentences.append(
        f"With its habitat drivers, {best} finds a held-out fix {np.exp(gain):.3f} times as likely as without "
        f"(95 % interval {np.exp(lower):.3f} to {np.exp(upper):.3f}). {verdict}"
    )
    return sentences


def _differences(table: pd.DataFrame, column: str, title: str, ax: "Axes") -> None:
    ax, place = axes(ax), np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(place, table[f"{column}_lower"], table[f"{column}_upper"], color=COLOURS[0])
    ax.plot(table[column], place, "o", color=COLOURS[0])
    ax.set_yticks(place, list(map(plain, table["model"])) if column == "vs_best" else [""] * len(table))
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="Difference in log density per fix", title=title)
    ax.locator_params(axis="x", nbins=5)


def _used(rows: pd.DataFrame, ax: "Axes") -> None:
    ax, models = axes(ax), list(rows.groupby("model", sort=False))
    first = models[0][1]
    place = np.arange(len(first))
    for (name, own), colour, shift in zip(models, (COLOURS[0], COLOURS[4]), (-0.17, 0.17), strict=False):
        centre = place + shift * (len(models) > 1)
        height = 100 * (own["upper"] - own["lower"])
        ax.bar(centre, height, 0.3, 100 * own["lower"], color=colour, alpha=0.6, label=plain(name))
    ax.hlines(100 * first["used"], place - 0.4, place + 0.4, color="black", label="used")
    tilted = {"rotation": 35, "ha": "right"} if first["label"].str.len().sum() > _LONGEST_NAME else {}
    ax.set_xticks(place, list(map(plain, first["label"])), **tilted)  # type: ignore[arg-type]
    ax.set(ylabel="% of held-out fixes", title=plain(first["raster"].iloc[0]))
    ax.use_sticky_edges = False
    ax.margins(y=0.3)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0.0))
    ax.legend(frameon=False, fontsize=7, loc="upper left", ncols=2)


def _plan_figures(table: pd.DataFrame, used: pd.DataFrame) -> Iterator["Plan"]:
    from ctds_dask.report.figures import Plan

    panels = [
        partial(_differences, table, "vs_best", "Against the best"),
        partial(_differences, table, "vs_no_habitat", "Against no habitat"),
    ]
    caption = (
        "Further right predicts better. A line is the 95 % interval of the difference, on the same fixes."
    )
    yield Plan("differences", caption, panels, columns=2, height=min(1.2 + 0.35 * len(table), 30))
    if rasters := [partial(_used, rows) for _, rows in used.groupby("raster", sort=False)]:
        caption = (
            "The black lines are the shares of the held-out fixes in each class or range of a raster. A bar is where "
            "that line should lie 19 times in 20 if the model is right, given the fix before each. A line outside "
            "its bar shows habitat that is used more or less than the model predicts."
        )
        if len(rasters) > _MOST_RASTERS:
            caption += f" Only the first {_MOST_RASTERS} rasters are drawn."
        yield Plan("used_habitat", caption, rasters[:_MOST_RASTERS], columns=min(len(rasters), 2), height=3.4)


def _by_animal(fix_scores: pd.DataFrame, table: pd.DataFrame, best: str) -> dict[str, list[float]]:
    means = fix_scores.pivot_table("score", "animal", "model")[table["model"]]
    if not 1 < len(means) <= _MOST_ANIMALS:
        return {}
    return {str(animal): row.tolist() for animal, row in means.sub(means[best], axis=0).iterrows()}


def make_page(
    name: str, table: pd.DataFrame, fix_scores: pd.DataFrame, used: pd.DataFrame, summary: dict[str, Any]
) -> dict[str, bytes]:
    """The page and its figures, by file name."""
    from ctds_dask.report.figures import draw
    from ctds_dask.report.page import templates

    drawn = {plan.name: (plan.caption, draw(plan)) for plan in _plan_figures(table, used)}
    page = (
        templates()
        .get_template("comparison.html")
        .render(
            summary,
            findings=describe_comparison(table, summary["best"], summary["no_habitat"]),
            rows=table.to_dict("records"),
            animals=fix_scores["animal"].nunique(),
            by_animal=_by_animal(fix_scores, table, summary["best"]),
            figures={key: (caption, base64.b64encode(png).decode()) for key, (caption, png) in drawn.items()},
        )
    )
    return {f"figures/{key}.png": png for key, (_, png) in drawn.items()} | {name: page.encode()}
