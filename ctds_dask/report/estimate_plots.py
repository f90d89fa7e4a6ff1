"""Figures of estimates. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.errors import InputError, suggest
from ctds_dask.report.choices import leading, of_method, of_term, rows_of, straight_terms, whose
from ctds_dask.report.effects import Effect, describe_effects
from ctds_dask.report.rhythms import varying_of
from ctds_dask.report.style import COLOURS, DASHES, GREY, axes, plain
from ctds_dask.runs.reader import RunReader

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_NAMED = 25
_MOST_IN_LEGEND = 10
_OPEN = 600.0  # A log rate ratio that stands for infinity.
DIAGNOSTIC_AXES = {
    "residual_normality": ("Residuals of the walk", "Normal quantile (SD)", "Observed (SD)"),
    "residence": ("Residence times", "Exponential quantile (mean stays)", "Observed (mean stays)"),
    "direction": ("Directions chosen", "Predicted probability", "Observed share"),
}


def draw_intervals(
    ax: "Axes", y: Floats | Ints, limits: Floats, log: bool, colour: str, width: float
) -> None:
    """`limits` (3, n) are β and its interval. An open side is an arrow to the edge, and sets no scale."""
    limits = np.where(np.isnan(limits[0]), np.nan, limits)
    is_open, place = np.abs(limits[1:] - limits[0]) > _OPEN, np.exp if log else np.asarray
    ax.hlines(y, *place(np.where(is_open, limits[0], limits[1:])), color=colour, linewidth=width)
    arrow = {"arrowstyle": "->", "color": colour, "linewidth": width, "shrinkA": 0}
    for side, i in np.argwhere(is_open):
        start = float(place(limits[0, i])), y[i]
        ax.annotate("", (side, y[i]), start, ax.get_yaxis_transform(), "data", arrow, annotation_clip=False)


def label_ratios(ax: "Axes", found: Sequence[Effect], label: str) -> None:
    """Set the axes up for a row for each effect."""
    from matplotlib import ticker

    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(found)), [f"{plain(e.term)}, {plain(e.contrast)}" for e in found])
    ax.set(xscale="log", xlabel=label, ylim=(len(found) - 0.5, -0.5))
    low, high = ax.get_xlim()
    if high / low < 100:
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(8, steps=[1, 2, 5, 10])
            if high / low < 6
            else ticker.LogLocator(subs=(1, 2, 5))
        )
    ax.xaxis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)


def effects(results: RunReader, ax: "Axes | None" = None, *, animal: str | None = None) -> "Axes":
    """Each term's rate ratio under every method, for the population or an animal. A curve has none: see `response`."""
    if not (straight := straight_terms(results)):
        raise InputError("this run has no straight term, so no rate ratio. `response` draws a curved driver.")
    ax, rows = axes(ax), rows_of(results.estimates, animal)
    selects = any(driver["kind"] == "selection" for driver in results.manifest["study"]["drivers"].values())
    methods = sorted(rows["method"].unique(), key=lambda name: name != results.manifest.get("headline"))
    for i, method in enumerate(methods):
        found = [effect for effect in describe_effects(results, method, animal) if effect.term in straight]
        y = np.arange(len(found)) + 0.6 * ((i + 0.5) / len(methods) - 0.5)
        limits = np.log([[e.ratio, e.lower, e.upper] for e in found]).reshape(-1, 3).T
        draw_intervals(ax, y, limits, True, COLOURS[i], 1.5)
        ax.plot([e.ratio for e in found], y, "osD^vPX"[i], color=COLOURS[i], markersize=5, label=method)
    label_ratios(ax, found, "Ratio (1 is no effect)" if selects else "Rate ratio (1 is no effect)")
    return ax


def forest(results: RunReader, term: str, ax: "Axes | None" = None, *, method: str | None = None) -> "Axes":
    """One term for every animal, in order of size, above the population's mean and prediction interval."""
    ax, rows = axes(ax), leading(results, of_term(results.estimates, term), method)
    animals = rows[rows["level"] == "animal"].dropna(subset="estimate").sort_values("estimate")
    count = len(animals)
    named, y = count <= MOST_NAMED, np.arange(count)
    limits = animals[["estimate", "lower", "upper"]].to_numpy(float).T
    draw_intervals(ax, y, limits, False, COLOURS[0], 1.2 if named else 0.3)
    ax.plot(animals["estimate"], y, "o", color=COLOURS[0] if named else "black", markersize=4 if named else 1)
    ticks = dict(enumerate(map(plain, animals["animal"]))) if named else {count // 2: f"{count:,} animals"}
    below = -max(1, count // 12)
    for row in rows[rows["level"] == "population"].itertuples():
        ax.plot([row.prediction_lower, row.prediction_upper], [below] * 2, ":", color=COLOURS[1])
        ax.plot([row.lower, row.upper], [below] * 2, color=COLOURS[1], linewidth=2.5)
        ax.plot(row.estimate, below, "D", color=COLOURS[1])
        ticks[below] = "population"
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.locator_params(axis="x", nbins=4)
    ax.set(title=plain(term), xlabel="β (log rate ratio per unit)")
    return ax


def label_time(ax: "Axes", extent: float, varying: dict[str, Any], zone: str) -> int:
    """Set the x axis up for a curve that covers `extent` hours, and give the hours in its unit."""
    unit, hours = ("Days", 24) if extent > 96 else ("Hours", 1)
    label = f"{unit} into the {'period' if varying['period'] else 'study'}"
    if varying["period"] and np.isclose(extent, 24):
        label = (
            "Sun time (h; sunrise 6, sunset 18)" if varying["clock"] == "sun" else f"Time of day (h, {zone})"
        )
        ax.set_xticks(range(0, 25, 6))
    ax.set(xlabel=label, xlim=(0, extent / hours))
    return hours


def curve(results: RunReader, term: str, ax: "Axes | None" = None, *, animal: str | None = None) -> "Axes":
    """A term's β(t) under every method, with its 95 % band."""
    if term in results.terms and term not in results.curves["term"].tolist():
        raise InputError(f'"{term}" has no curve. Give it `varying` in the study.')
    ax, rows = axes(ax), rows_of(of_term(results.curves, term), animal)
    hours = label_time(
        ax, rows["at"].max(), varying_of(term, results.manifest), results.manifest["clock"]["zone"]
    )
    for i, (method, one) in enumerate(rows.groupby("method", sort=False)):
        ax.fill_between(
            one["at"] / hours, one["lower"], one["upper"], color=COLOURS[i], alpha=0.18, linewidth=0
        )
        ax.plot(one["at"] / hours, one["estimate"], DASHES[i % 4], color=COLOURS[i], label=method)
    if term != "intercept":
        ax.axhline(0, color=GREY, linewidth=0.8)
    meaning = "log rate per hour" if term == "intercept" else "log rate ratio per unit"
    ax.set(title=plain(term), ylabel=f"β ({meaning})")
    ax.legend(frameon=False)
    return ax


def _mark_penalty(results: RunReader, ax: "Axes", method: str, animal: str | None) -> None:
    rows = of_method(rows_of(results.table("lasso_cv"), animal), method)
    ax.axvline(np.log10(rows.loc[rows["chosen"], "penalty"].iloc[0]), color=GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="log₁₀ penalty (dashed: chosen)", title=f"{method}, {plain(whose(rows))}")
    ax.xaxis.set_inverted(True)


def lasso_path(
    results: RunReader, ax: "Axes | None" = None, *, method: str | None = None, animal: str | None = None
) -> "Axes":
    """The standardised coefficients as the penalty falls. The legend names the ten that grow largest."""
    ax, rows = axes(ax), of_method(rows_of(results.table("lasso_paths"), animal), method)
    paths = rows[rows["term"] != "intercept"].pivot(index="penalty", columns="term", values="standardized")
    for i, term in enumerate(paths.abs().max().sort_values(ascending=False).index):
        look: dict[str, Any] = {
            "color": COLOURS[i % 7],
            "linestyle": DASHES[i // 7 % 4],
            "label": plain(term),
        }
        ax.plot(np.log10(paths.index), paths[term], **(look if i < _MOST_IN_LEGEND else {"color": "#cccccc"}))
    _mark_penalty(results, ax, rows["method"].iloc[0], animal)
    ax.set_ylabel("β (log rate ratio per SD)")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def lasso_cv(
    results: RunReader, ax: "Axes | None" = None, *, method: str | None = None, animal: str | None = None
) -> "Axes":
    """The held-out log likelihood gained over the intercept alone, ± one SE."""
    ax, rows = axes(ax), of_method(rows_of(results.table("lasso_cv"), animal), method)
    x, gain, se = np.log10(rows["penalty"]), rows["gain"], rows["gain_se"]
    ax.fill_between(x, gain - se, gain + se, color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(x, gain, color=COLOURS[0])
    _mark_penalty(results, ax, rows["method"].iloc[0], animal)
    ax.set_ylabel("Held-out gain (log likelihood) ± SE")
    return ax


def diagnostic(
    results: RunReader, check: str, ax: "Axes | None" = None, *, animal: str | None = None
) -> "Axes":
    """`residual_normality`, `residence` or `direction`: a line for each animal, on the diagonal if the model fits."""
    from matplotlib.collections import LineCollection

    if check not in DIAGNOSTIC_AXES:
        raise InputError(f'there is no plot of "{check}". {suggest(check, DIAGNOSTIC_AXES)}')
    ax, points = axes(ax), results.table("diagnostic_points")
    points = points[points["check"] == check]
    if animal is not None:
        points = rows_of(points.assign(level="animal"), animal)
    xy = points[["x", "y"]].to_numpy(dtype=float)
    lines = [xy[own] for own in points.groupby("animal").indices.values()]
    alpha = max(min(1.0, 2.5 / max(len(lines), 1) ** 0.6), 0.03)
    ax.add_collection(LineCollection(lines, colors=COLOURS[0], alpha=alpha, linewidths=1.2))
    ax.autoscale()
    ends = (xy[:, 0].min(), xy[:, 0].max()) if len(xy) else (0, 1)
    ax.plot(ends, ends, "--", color="black", linewidth=0.8)
    ax.set(**dict(zip(("title", "xlabel", "ylabel"), DIAGNOSTIC_AXES[check], strict=True)))
    return ax
