"""What to tell the user of an animal's exact fit: before it, of its cost, and after it, of its limits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.times import describe_hours
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.places import LAG_SLACK, shortest_lag
from ctds_dask.errors import listing
from ctds_dask.inference.exact.cost import Cost, coarser_cells, estimate_cost
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.windows import moves_per_hour
from ctds_dask.inference.glm import Trouble

_COMFORTABLE_SECONDS = 300.0


@dataclass(frozen=True)
class Advice:
    """The cost of an animal's fit, what to say of it if anything, and whether it is refused."""

    cost: Cost
    text: str = ""
    refused: bool = False


def advise(drivers: Mapping[str, Driver], surroundings: Surroundings, max_hours: float) -> Advice:
    track = surroundings.track
    assert track is not None
    cost, bearable = estimate_cost(drivers, surroundings), min(_COMFORTABLE_SECONDS, 3600 * max_hours)
    if track.median_interval > LAG_SLACK * shortest_lag(drivers.values()):
        usual = describe_hours(round(track.median_interval, 2))
        text = f"the exact likelihood needs a `lag` of at least the time between fixes, {usual}."
        return Advice(cost, text, refused=True)
    if cost.within_memory and cost.fit_seconds <= bearable:
        return Advice(cost)

    size = coarser_cells(drivers, surroundings, bearable)
    remedy = f"Try `grid: {{resolution: {size:g}}}`" if size else "Try a shorter period, or fewer terms"
    if cost.within_memory:
        hours = float(f"{cost.fit_seconds / 3600:.2g}")
        need, refused = f"take about {describe_hours(hours)}", cost.fit_seconds > 3600 * max_hours
        if refused:
            remedy += ", or raise `exact.max_time`"
    else:
        need, refused = "not fit in memory", True
        remedy += ", and look for outliers"
    apart = (moves_per_hour(track, surroundings.grid) * track.median_interval) ** 0.5
    text = f"with {len(track.time):,} fixes typically {apart:.2g} cells apart, the exact likelihood would {need}."
    return Advice(cost, f"{text} {remedy}.", refused=refused)


def describe_exact(fit: ExactFit, track: Track, terms: list[str]) -> tuple[str, ...]:
    """What should change a reader's trust in an exact fit."""
    notes = [
        f"The exact likelihood has no estimate of {listing(np.array(terms)[fit.trouble == why])} "
        f"({Trouble(why).meaning})."
        for why in np.unique(fit.trouble[fit.trouble != 0])
    ]
    one_sided = (fit.trouble == 0) & (np.isinf(fit.lower) | np.isinf(fit.upper))
    if unclosed := np.array(terms)[one_sided].tolist():
        notes.append(f"The exact likelihood limits {listing(unclosed)} on one side only, so distrust its SE.")
    if left := int(track.joined.sum()) - fit.intervals - fit.impossible:
        notes.append(
            f"The exact likelihood leaves out {left:,} of {track.joined.sum():,} intervals, for fixes on barriers, "
            "off the rasters, with a driver unknown, or further apart than a memory's lag."
        )
    if fit.impossible:
        notes.append(
            f"The exact likelihood leaves out {fit.impossible:,} intervals that no path can span. Look for "
            "outliers, and for barriers that the animal does cross."
        )
    if fit.cramped:
        notes.append(
            f"In {fit.cramped:,} intervals the path may stray beyond the largest window, so the exact likelihood "
            "is approximate (`edge_bound` in the table `exact_fits`). Use a coarser grid."
        )
    return tuple(notes)
