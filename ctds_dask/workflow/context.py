"""What a run's tasks carry: settings, and the keys under which the run folder holds their inputs."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ctds_dask.core.arrays import Floats
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.design.barriers import Barrier
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import (
    INTERCEPT,
    Curve,
    Smooth,
    Term,
    bend_precision,
    list_curves,
    list_shapes,
    list_smooths,
)
from ctds_dask.imputation.models import Imputation
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key
from ctds_dask.study.derived import relatives
from ctds_dask.study.exact import ExactSettings
from ctds_dask.workflow.inputs.barriers import place_barriers
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.work import Work


@dataclass(frozen=True)
class AnimalKeys:
    """An animal, and the keys of its records.

    Attributes:
        movement: of the imputation model fitted to its track.
        exact_fit: of the fit that its paths are drawn from, under `imputation: {model: ctds}`.
    """

    animal: str
    track: str
    movement: str
    exact_fit: str = ""


@lru_cache(maxsize=32)
def cached_record(folder: RunFolder, key: str) -> Any:
    """For a record that many tasks of one worker read."""
    return folder.get(key)


@dataclass(frozen=True, kw_only=True)
class TaskContext:
    """What all of a run's tasks share.

    `key` names all of it but the folder, the imputation's settings, which each `AnimalKeys` names, and `exact` and
    `robust`, which the keys of the results that depend on them name. `relatives` are the rasters that share a source.
    """

    key: str
    folder: RunFolder
    grid: Grid
    layers: dict[str, Layer]
    feature_keys: dict[str, str]
    column_keys: dict[tuple[str, str], str]
    drivers: dict[str, Driver]
    terms: tuple[Term, ...]
    imputation: Imputation
    seed: int
    clock: Clock
    barriers: tuple[Barrier, ...]
    barrier_layers: dict[str, Layer]
    exact: ExactSettings
    robust: bool
    relatives: dict[str, list[str]]

    def surroundings(self, keys: AnimalKeys) -> Surroundings:
        """The animal's, as yet with no paths."""
        features = {name: cached_record(self.folder, key) for name, key in self.feature_keys.items()}
        return Surroundings(
            grid=self.grid,
            rasters=self.layers,
            features=features,
            animal=keys.animal,
            clock=self.clock,
            track=self.folder.get(keys.track),
            barriers=place_barriers(self.barriers, self.grid, self.barrier_layers, features),
            columns={name: cached_record(self.folder, key) for name, key in self.column_keys.items()},
        )

    @property
    def state_model(self) -> StateModel:
        return self.exact.model(self.drivers)

    def curves(self) -> list[Curve]:
        return list_curves(self.drivers, self.terms, self.clock)

    def smooths(self) -> list[Smooth]:
        return list_smooths(self.drivers, self.terms, self.clock)

    def shapes(self) -> list[Smooth]:
        return list_shapes(self.drivers, self.terms)

    @property
    def bend_precision(self) -> Floats:
        return bend_precision(self.terms)

    @property
    def columns(self) -> list[str]:
        """The terms that the stored design has a column for."""
        return [term.name for term in self.terms]

    @property
    def term_names(self) -> list[str]:
        """Every coefficient, the intercept first."""
        return [INTERCEPT, *self.columns]


def make_context(inputs: Inputs, work: Work) -> TaskContext:
    """Also saves the features and the tables' columns where the workers can read them."""
    study = inputs.study
    feature_keys = {name: content_key("features", features) for name, features in inputs.features.items()}
    work.save({feature_keys[name]: features for name, features in inputs.features.items()})
    column_keys = {name: content_key("column", column) for name, column in inputs.columns.items()}
    work.save({column_keys[name]: column for name, column in inputs.columns.items()})
    key = content_key(
        "design",
        inputs.grid,
        inputs.layer_keys,
        feature_keys,
        list(column_keys.items()),
        [(name, driver.fingerprint()) for name, driver in study.all_drivers.items()],
        inputs.terms,
        study.seed,
        inputs.clock,
        study.barriers,
    )
    return TaskContext(
        key=key,
        folder=work.folder,
        grid=inputs.grid,
        layers=inputs.layers,
        feature_keys=feature_keys,
        column_keys=column_keys,
        drivers=study.all_drivers,
        terms=inputs.terms,
        imputation=study.imputation,
        seed=study.seed,
        clock=inputs.clock,
        barriers=study.barriers,
        barrier_layers=inputs.barrier_layers,
        exact=study.exact,
        robust=study.intervals == "robust",
        relatives=relatives(list(inputs.layers), study.catalog.rasters),
    )
