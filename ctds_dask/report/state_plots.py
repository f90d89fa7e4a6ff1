"""Figures of behavioural states. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

import numpy as np

from ctds_dask.errors import InputError, suggest
from ctds_dask.report.choices import has_table, rows_of
from ctds_dask.report.estimate_plots import label_time
from ctds_dask.report.rhythms import switching_rhythm
from ctds_dask.report.style import COLOURS, DASHES, GREY, axes, plain
from ctds_dask.runs.reader import RunReader

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {
    "rest": "#d9d9d9",
    "slow": COLOURS[5],
    "medium": COLOURS[2],
    "fast": COLOURS[1],
    "moving": COLOURS[0],
}
_MOST_DAYS, _GAP = 21, 4.0


def states(results: RunReader, ax: "Axes | None" = None, *, animal: str | None = None) -> "Axes":
    """The chance of each behavioural state at each fix of an animal's first three weeks. By default the first's."""
    if not has_table(results, "fix_states"):
        raise InputError(
            "no animal of this run has behavioural states. They come from `exact`, or paths from it."
        )
    fixes = results.table("fix_states")
    animal = fixes["animal"].iloc[0] if animal is None else str(animal)
    if (own := fixes[fixes["animal"] == animal]).empty:
        raise InputError(f'"{animal}" has no behavioural states. {suggest(animal, fixes["animal"].unique())}')
    days = (own["time"] - own["time"].iloc[0]).dt.total_seconds().to_numpy() / 86_400
    names = [name for name in _COLOURS if own[f"p_{name}"].notna().any()]
    if len(names) > 2:
        names.remove("moving")
    shown = days <= _MOST_DAYS
    days, chances = days[shown], own[[f"p_{name}" for name in names[::-1]]].to_numpy(float)[shown]
    before_gaps = np.flatnonzero(np.diff(days) > _GAP * np.median(np.diff(days))) + 1
    days, chances = (np.insert(values, before_gaps, np.nan, axis=0) for values in (days, chances))
    ax = axes(ax)
    ax.stackplot(
        days, chances.T, labels=names[::-1], colors=[_COLOURS[name] for name in names[::-1]], linewidth=0
    )
    ax.set(title=plain(animal), xlabel="Days from its first fix", ylabel="Chance", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def switching(results: RunReader, ax: "Axes | None" = None) -> "Axes":
    """How readily the population, or the only animal, settles and rouses through its rhythm."""
    ax, rows = axes(ax), rows_of(results.table("state_curves"))
    hours = label_time(
        ax, rows["at"].max(), switching_rhythm(results.manifest), results.manifest["clock"]["zone"]
    )
    for i, (on, one) in enumerate(rows.groupby("on", sort=False)):
        ax.fill_between(
            one["at"] / hours, one["lower"], one["upper"], color=COLOURS[i], alpha=0.18, linewidth=0
        )
        ax.plot(one["at"] / hours, one["estimate"], DASHES[i], color=COLOURS[i], label=on)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_ylabel("Log rate, about its mean")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
