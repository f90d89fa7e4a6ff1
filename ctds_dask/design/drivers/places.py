"""Drivers that point at an animal's own places: its home, its clusters, and where it was before."""

from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat, field_validator

from ctds_dask.core.arrays import Floats
from ctds_dask.core.settings import Duration
from ctds_dask.core.times import describe_hours
from ctds_dask.core.track import Track
from ctds_dask.design.drivers.base import DirectionalDriver, Driver, Needs, Surroundings
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.drivers.targets import pointing, toward_place
from ctds_dask.design.fix_clusters import find_clusters
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError, listing

Hour = Annotated[float, Field(ge=0, le=24)]

LAG_SLACK = 1.1
"""An interval between fixes may be this much longer than a lag and count as equal, since fixes come a little late."""


class TowardHome(DirectionalDriver):
    """Toward the nearest of the features that carry this animal's id; zero inside a polygon."""

    kind: Literal["toward_home"] = "toward_home"
    _depends = ("animal",)
    features: str

    def needs(self) -> Needs:
        return Needs(features=(self.features,))

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        if not surroundings.features[self.features].by_animal:
            raise InputError(
                f'the features "{self.features}" do not say whose each one is. In the catalog, set '
                "`animal_column` to their column of animal ids."
            )
        return [name]

    def unusable(self, surroundings: Surroundings) -> str | None:
        homes = surroundings.features[self.features].by_animal
        if surroundings.animal in homes:
            return None
        return f'no home: the features "{self.features}" have one only for {listing(list(homes))}'

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        if reason := self.unusable(surroundings):
            raise InputError(f'the animal "{surroundings.animal}" has {reason}.')
        home = surroundings.features[self.features].by_animal[surroundings.animal]
        return pointing(*home.offset(*surroundings.grid.centre_of(visits.row, visits.col)))


class TowardClusters(DirectionalDriver):
    """Toward the nearest cluster of the animal's own fixes, such as a potential kill site."""

    kind: Literal["toward_clusters"] = "toward_clusters"
    _depends = ("animal",)
    radius: PositiveFloat = 200.0
    """Metres from a cluster's centre within which a fix joins it."""
    window: Duration = 144.0
    """The longest time from one of a cluster's fixes to the next."""
    min_fixes: Annotated[int, Field(ge=2)] = 2
    night: tuple[Hour, Hour] | None = (21.0, 6.0)
    """A cluster needs a fix between these hours of the study's clock. `null` asks for none."""

    @field_validator("night")
    @classmethod
    def _span_some_hours(cls, night: tuple[float, float] | None) -> tuple[float, float] | None:
        if night and night[0] == night[1]:
            raise ValueError("the two hours are the same. Give two, as in [21, 6], or null for any time")
        return night

    def centres(self, surroundings: Surroundings) -> Floats:
        """(n, 2) the moving animal's clusters."""
        if surroundings.track is None:
            raise InputError(
                "`toward_clusters` needs an animal's fixes, and there are none here. "
                "Put the sites in the catalog and use `toward_features`."
            )
        zone = surroundings.clock.zone
        key = (self.kind, surroundings.animal, zone, self.radius, self.window, self.min_fixes, self.night)
        if key not in surroundings.memo:
            rule = {name: getattr(self, name) for name in ("radius", "window", "min_fixes", "night")}
            surroundings.memo[key] = find_clusters(surroundings.track, zone, **rule).xy
        return surroundings.memo[key]

    def unusable(self, surroundings: Surroundings) -> str | None:
        if len(self.centres(surroundings)):
            return None
        return (
            f"no clusters: no {self.min_fixes} fixes lie within {self.radius:g} m and "
            f"{describe_hours(self.window)}{', one of them at night' if self.night else ''}"
        )

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        from scipy.spatial import KDTree

        if reason := self.unusable(surroundings):
            raise InputError(f'the animal "{surroundings.animal}" has {reason}.')
        centres = self.centres(surroundings)
        here = np.column_stack(surroundings.grid.centre_of(visits.row, visits.col))
        return pointing(*(centres[KDTree(centres).query(here)[1]] - here).T)


class Memory(DirectionalDriver):
    """Toward the animal's own place `lag` before the visit began; zero where that is not known."""

    kind: Literal["memory"] = "memory"
    _depends = ("own_path", "time")
    lag: Duration

    def check(self, track: Track) -> None:
        span = float(track.time[-1] - track.time[0]) if len(track.time) else np.inf
        if self.lag >= span:
            raise InputError(
                f'`lag` ({describe_hours(self.lag)}) is not shorter than the track of "{track.animal}" '
                f"({describe_hours(span)}). Shorten it, or leave the animal out of `animals`."
            )

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        before = surroundings.paths[surroundings.animal].position_at(visits.began - self.lag)
        return pointing(*np.nan_to_num(toward_place(before, visits, surroundings.grid)))


def shortest_lag(drivers: Iterable[Driver]) -> float:
    """Of any memory among the drivers or their factors; infinite if there is none."""
    return min((one.lag for d in drivers for one in factors_of(d) if isinstance(one, Memory)), default=np.inf)
