"""The work done for one animal: fit its movement, then draw, discretise, design and fit each imputation.

Tasks are idempotent. They carry keys, read their inputs from the run store, and write their results to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.streams import stream
from ctds_dask.core.track import Path
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.detours import Detours, detour_counts
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.rows import Design, build_design
from ctds_dask.design.terms import INTERCEPT, Curve, Term, list_curves
from ctds_dask.design.visits import count_visits, discretise
from ctds_dask.imputation.models import Imputation, Movement
from ctds_dask.inference.exact.paths import Conditioned
from ctds_dask.inference.glm import Fit, fit_glm
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.runs import design_files
from ctds_dask.runs.folder import RunStore
from ctds_dask.workflow.inputs.barriers import place_barriers


@dataclass(frozen=True)
class Model:
    """What all of a run's tasks share. `features` and `tables` hold the keys of records.

    `key` names all of it but the store and the imputation's settings, which each `Mover` names.
    """

    key: str
    store: RunStore
    grid: Grid
    layers: dict[str, Layer]
    features: dict[str, str]
    drivers: dict[str, Driver]
    terms: tuple[Term, ...]
    imputation: Imputation
    seed: int
    clock: Clock
    barriers: tuple[Barrier, ...]
    barrier_layers: dict[str, Layer]
    tables: dict[tuple[str, str], str]

    def surroundings(self, mover: "Mover") -> Surroundings:
        """The animal's, as yet with no paths."""
        features = {name: _record(self.store, key) for name, key in self.features.items()}
        barriers = place_barriers(self.barriers, self.grid, self.barrier_layers, features)
        track = self.store.get(mover.track)
        columns = {name: _record(self.store, key) for name, key in self.tables.items()}
        return Surroundings(
            self.grid,
            self.layers,
            features,
            {},
            mover.animal,
            self.clock,
            track,
            barriers=barriers,
            columns=columns,
        )

    def curves(self) -> list[Curve]:
        return list_curves(self.drivers, self.terms, self.clock)

    @property
    def columns(self) -> list[str]:
        """The terms that the stored design has a column for."""
        return [term.name for term in self.terms]

    @property
    def term_names(self) -> list[str]:
        """Every coefficient, the intercept first."""
        return [INTERCEPT, *(term.name for term in self.terms)]


@dataclass(frozen=True)
class Mover:
    """An animal, and the keys of its track, of its fitted movement, and of the exact fit that draws its paths."""

    animal: str
    track: str
    movement: str
    chain: str = ""


@dataclass(frozen=True)
class Fitted:
    """A fitted movement model, and the size of a path that it draws."""

    movement: Movement
    steps: int
    visits: int


@dataclass(frozen=True)
class Draws:
    """Some imputations of one animal, which make one design file. `others` are the animals it points at."""

    mover: Mover
    others: tuple[Mover, ...]
    design: str
    numbers: range

    @property
    def key(self) -> str:
        return f"{self.design}-{self.numbers.start}-{self.numbers.stop}"

    @property
    def file(self) -> str:
        return design_files.design_name(self.mover.animal, self.design, self.numbers)


@dataclass(frozen=True)
class Imputed(Fit):
    """The stacked GLMs of some imputations, each one's `rows`, `hours` and `detours`, and their file's `size`."""

    rows: Ints
    hours: Floats
    detours: Floats
    size: int


@lru_cache(maxsize=32)
def _record(store: RunStore, key: str) -> Any:
    return store.get(key)


def fit_movement(model: Model, mover: Mover) -> Fitted:
    track = model.store.get(mover.track)
    movement = model.imputation.fit(track, model.grid.resolution)
    trial = model.imputation.sampler(track, movement)(0, stream(0, mover.animal, purpose="trial"))
    fitted = Fitted(movement, len(trial.time), count_visits(trial, model.grid))
    model.store.put(mover.movement, fitted)
    return fitted


def draw_paths(model: Model, draws: Draws) -> Iterator[Surroundings]:
    """For each imputation, the surroundings with every mover's path: the same whichever task draws it."""
    fixed, store = model.surroundings(draws.mover), model.store
    detours = Detours(fixed.barriers) if isinstance(fixed.barriers, Barriers) else None
    samplers = {
        mover.animal: model.imputation.sampler(
            store.get(mover.track), store.get(mover.movement).movement, detours
        )
        for mover in (draws.mover, *draws.others)
    }
    own = draws.mover.animal
    chain = Conditioned(store.get(draws.mover.chain), model.drivers) if draws.mover.chain else None
    for k in draws.numbers:
        paths = {animal: draw(k, stream(model.seed, animal, k)) for animal, draw in samplers.items()}
        if chain:
            paths[own] = chain.draw(replace(fixed, paths=paths), stream(model.seed, own, k, "chain"))
        yield replace(fixed, paths=paths)


def _paths_and_designs(model: Model, draws: Draws) -> Iterator[tuple[Path, Design]]:
    for surroundings in draw_paths(model, draws):
        path = cast(Path, surroundings.paths[draws.mover.animal])
        yield (
            path,
            build_design(discretise(path, model.grid), model.drivers, surroundings, bool(draws.mover.chain)),
        )


def build_designs(model: Model, draws: Draws) -> Iterator[Design]:
    """The design of each imputation."""
    return (design for _, design in _paths_and_designs(model, draws))


def fit_design(model: Model, mover: Mover, design: Design) -> Fit:
    """A term that the chain's own fit cannot tell is marked: its paths show whatever it was drawn with."""
    fit = fit_glm(design.x, design.z, design.tau)
    if not mover.chain:
        return fit
    unknown = _record(model.store, mover.chain).trouble
    return replace(fit, trouble=np.where(unknown != 0, unknown, fit.trouble))


def impute(model: Model, draws: Draws) -> Imputed:
    designs, detours = [], []
    for path, design in _paths_and_designs(model, draws):
        designs.append(design)
        detours.append(detour_counts(path))
    fits = [fit_design(model, draws.mover, design) for design in designs]
    file = design_files.encode_designs(draws.mover.animal, draws.numbers, designs, model.columns)
    model.store.write(design_files.staged(draws.file), file)
    imputed = Imputed(
        **{field.name: np.array([getattr(fit, field.name) for fit in fits]) for field in fields(Fit)},
        rows=np.array([len(design.z) for design in designs]),
        hours=np.array([design.hours for design in designs]),
        detours=np.array(detours, dtype=float),
        size=len(file),
    )
    # Written last: the record vouches for the file.
    model.store.put(draws.key, imputed)
    return imputed


def join_imputed(parts: list[Imputed]) -> Imputed:
    names = (field.name for field in fields(Imputed) if field.name != "size")
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Imputed(**joined, size=sum(part.size for part in parts))
