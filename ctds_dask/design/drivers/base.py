"""What a driver is, and what it may look at."""

import inspect
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from pydantic import ConfigDict

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.settings import Settings
from ctds_dask.core.track import Track
from ctds_dask.design.drivers.column import Column
from ctds_dask.design.varying import Varying
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError

MAX_TERMS = 1500
"""In one model. Memory grows with the square of their number, and time with its cube."""
EVERYTHING = frozenset({"previous", "time", "own_path", "animal"})


class Raster(Protocol):
    """A layer on the grid, with its summary over the grid. `classes` is empty if it is continuous."""

    @property
    def minimum(self) -> float: ...
    @property
    def maximum(self) -> float: ...
    @property
    def mean(self) -> float: ...
    @property
    def sd(self) -> float: ...
    @property
    def classes(self) -> dict[int, str]: ...
    @property
    def commonest(self) -> int | None: ...

    def at(self, row: Ints, col: Ints, time: Floats | None = None) -> Floats:
        """The value in each cell; NaN off the grid and on no-data."""


def changes_in_time(raster: Raster) -> bool:
    """A raster in time also has `changes(start, end)`: the times between at which a slice begins or ends."""
    return hasattr(raster, "changes")


class Targets(Protocol):
    @property
    def by_animal(self) -> Mapping[str, "Targets"]: ...

    def offset(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The vector from each point to the nearest feature, in metres."""

    def contains(self, x: Floats, y: Floats) -> Bools:
        """Whether each point is inside a polygon."""


class Obstacles(Protocol):
    def blocked(self, row: Ints, col: Ints) -> Bools:
        """Whether each cell is a barrier."""


class Whereabouts(Protocol):
    def position_at(self, time: Floats) -> tuple[Floats, Floats]:
        """An animal's x and y at each time; NaN where it is not tracked."""


@dataclass(frozen=True)
class Surroundings:
    """What drivers look at.

    Attributes:
        rasters: catalog entries by name.
        features: likewise.
        paths: this imputation's path of the animal, and of each that a driver needs, by id.
        animal: the id of the one that is moving.
        track: its fixes.
        memo: where a driver may keep what it works out from `track`, for the next imputation.
        columns: of the catalog's tables, by the table's name and their own.
    """

    grid: Grid
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    features: Mapping[str, Targets] = field(default_factory=dict)
    paths: Mapping[str, Whereabouts] = field(default_factory=dict)
    animal: str = ""
    clock: Clock = field(default_factory=Clock)
    track: Track | None = None
    memo: dict[Any, Any] = field(default_factory=dict)
    barriers: Obstacles | None = None
    columns: Mapping[tuple[str, str], Column] = field(default_factory=dict)


@dataclass(frozen=True)
class Needs:
    """The catalog entries and the other animals that a driver looks at."""

    rasters: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    animals: tuple[str, ...] = ()
    columns: tuple[tuple[str, str], ...] = ()

    def __add__(self, other: "Needs") -> "Needs":
        return Needs(
            *(
                tuple(dict.fromkeys(a + b))
                for a, b in zip(vars(self).values(), vars(other).values(), strict=True)
            )
        )


class Driver(Settings):
    """Something that may change the rate of moving to a neighbour. Its fields are its keys in a study."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    kinds: ClassVar[dict[str, type["Driver"]]] = {}
    _depends: ClassVar[tuple[str, ...]] = ()

    kind: str = "python"
    varying: Varying | None = None
    """Lets the coefficient change with time."""

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        # A class defined again in a notebook replaces its old self, but none replaces a built-in kind.
        kind = cls.model_fields["kind"].default
        named = "kind" in inspect.get_annotations(cls) and isinstance(kind, str)
        if named and (kind not in cls.kinds or not cls.kinds[kind]._built_in()):
            cls.kinds[kind] = cls

    def fingerprint(self) -> Any:
        """What this driver's values depend on besides its surroundings. Stored work is reused while it holds.

        A user's code may read any global or file, so its fingerprint is never the same twice.
        """
        return self.model_dump(mode="json") if self._built_in() else uuid.uuid4().hex

    def needs(self) -> Needs:
        """The rasters, features, columns and other animals that it reads."""
        return Needs()

    @classmethod
    def _built_in(cls) -> bool:
        return cls.__module__.startswith("ctds_dask.")

    def depends_on(self) -> frozenset[str]:
        """What `values` depends on besides the cell, leaving `varying` aside.

        Any of "previous" (the last move), "time" (moving targets), "own_path" (where the animal has been)
        and "animal" (which animal it is). A user's class is taken to depend on all, unless it overrides this.
        """
        return frozenset(self._depends) if self._built_in() else EVERYTHING

    def depends_within(self, surroundings: Surroundings) -> frozenset[str]:
        """`depends_on`, with "time" if one of its rasters is in time, which only the surroundings can say."""
        return self.depends_on() | ({"time"} if self._changing(surroundings) else set())

    def _changing(self, surroundings: Surroundings) -> list[Any]:
        rasters = (surroundings.rasters[name] for name in self.needs().rasters)
        return [raster for raster in rasters if changes_in_time(raster)]

    def check(self, track: Track) -> None:
        """Raise `InputError` if a setting is impossible for this track. Called before any work."""

    def unusable(self, surroundings: Surroundings) -> str | None:
        """A reason to skip `surroundings.animal`, if there is one. Called before any work, with no paths."""
        return None

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        """The names of this driver's columns. Raises `InputError` if it cannot work in these surroundings."""
        return [name]

    def changes(self, start: float, end: float, surroundings: Surroundings) -> Floats:
        """The times between `start` and `end` at which `values` may change during a visit."""
        times = [raster.changes(start, end) for raster in self._changing(surroundings)]
        return np.concatenate(times, dtype=float) if times else np.empty(0)

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        """Shape (terms, visits, 4): a value per neighbour (east, north, west, south).

        A last axis of 1 gives all four the same value. NaN means unknown, and censors that row.
        """
        raise NotImplementedError(f"{type(self).__name__} must define values()")


@kernel
def _along_moves(east: Floats, north: Floats, unit_length: bool) -> Floats:
    """(n, 4) each vector's part along each move."""
    parts = np.empty((len(east), 4))
    for i in range(len(east)):
        x, y = east[i], north[i]
        if unit_length:
            length = np.maximum(np.sqrt(x * x + y * y), 1e-150)
            x, y = x / length, y / length
        parts[i, 0], parts[i, 1], parts[i, 2], parts[i, 3] = x, y, -x, -y
    return parts


class DirectionalDriver(Driver):
    """A driver v′w, where v points at something and w is the unit vector toward the neighbour."""

    unit_length: bool = True
    """Whether v is scaled to length one. Otherwise it keeps its own length and units."""

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        """The east and north parts of v at each visit: zero where it has no direction, NaN if unknown."""
        raise NotImplementedError(f"{type(self).__name__} must define vector()")

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        parts = [np.asarray(part, dtype=float) for part in self.vector(visits, surroundings)]
        if len(parts) != 2 or any(part.shape != visits.time.shape for part in parts):
            raise InputError(
                f"{type(self).__name__}.vector() must return two arrays, east and north, each of the shape "
                f"{visits.time.shape}. It returned {len(parts)}, with shapes {[p.shape for p in parts[:2]]}."
            )
        east, north = parts
        return _along_moves(np.ascontiguousarray(east), np.ascontiguousarray(north), self.unit_length)[None]
