"""Settings that are valid, but whose estimates would not mean what they seem to."""

from collections.abc import Iterator, Sequence

import numpy as np

from ctds_dask.core.clock import Clock, to_degrees
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import DirectionalDriver, Driver
from ctds_dask.design.drivers.places import TowardClusters
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.errors import listing
from ctds_dask.study.schema import Study

_MOST_HOURS_FROM_THE_SUN = 3.0


def _takes_up_the_rhythm(driver: Driver, study: Study) -> bool:
    """A directional driver averages zero over the neighbours, so it cannot stand in for the intercept."""
    own, base = driver.varying, study.intercept.varying
    if not own or any(
        isinstance(one, DirectionalDriver | Persistence | Selection) for one in factors_of(driver)
    ):
        return False
    return not base or (base.period, base.clock) != (own.period, own.clock)


def _reads_the_time_of_day(driver: Driver) -> bool:
    daily = driver.varying and driver.varying.period == 24 and driver.varying.clock == "zone"
    return bool(daily) or any(isinstance(one, TowardClusters) and one.night for one in factors_of(driver))


def _hours_from_the_sun(zone: str, grid: Grid, track: Track) -> float:
    longitude, _ = to_degrees(grid.crs).transform(*track.xy[0])
    offset = Clock(zone).local(track.time[:1])[0] - track.time[0]
    return abs((offset - longitude / 15 + 12) % 24 - 12)


def cautions(study: Study, grid: Grid, tracks: Sequence[Track]) -> Iterator[str]:
    if names := [name for name, driver in study.drivers.items() if _takes_up_the_rhythm(driver, study)]:
        yield (
            f"The intercept does not vary as {listing(names)} does, so any rhythm of activity will look like a "
            "habitat effect that varies. Give the study `intercept: {varying: …}` with the same period."
        )
    names = [name for name, driver in study.all_drivers.items() if _reads_the_time_of_day(driver)]
    if (
        (rhythm := study.exact.rhythm)
        and study.fits_exactly
        and (rhythm.period, rhythm.clock) == (24, "zone")
    ):
        names.append("exact.rhythm")
    if names and study.timezone is None:
        gaps = [_hours_from_the_sun(study.zone, grid, track) for track in tracks[:100] if len(track.time)]
        if gaps and (gap := np.median(gaps)) > _MOST_HOURS_FROM_THE_SUN:
            yield (
                f"The time of day of {listing(names)} is read in {study.zone}, {gap:.0f} h from the sun where the "
                "animals are. Set the study's `timezone` to confirm or change that."
            )


def method_cautions(study: Study) -> Iterator[str]:
    """Those that depend on the study's `methods`."""
    if study.population.traits and not {"rubin", "exact"} & set(study.methods):
        yield "None of the study's `methods` uses `population.moderators`. Add `rubin` or `exact`."
    if not study.drivers and all("lasso" in name for name in study.methods):
        yield "A lasso selects among `drivers`, and there are none, so it has no estimates."
    if study.intervals == "robust" and (bayesian := [name for name in study.methods if "bayes" in name]):
        yield (
            f"The posteriors of {listing(bayesian)} assume that the model is right: that the drivers explain all "
            "that differs from place to place and from day to day. For real animals they are often too narrow. "
            "Those of rubin and exact allow for that."
        )
    lassos = any("lasso" in name for name in study.methods)
    if study.imputation.model == "ctds" and lassos and study.intervals == "model":
        yield (
            "The paths were drawn from a fit to all the fixes, so held-out paths echo its chance effects, and the "
            "lassos keep too many drivers. `intervals: robust` mends that."
        )
