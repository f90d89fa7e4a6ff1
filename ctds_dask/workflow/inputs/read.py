"""A study's data, read and put on one grid."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from ctds_dask.compute.progress import Progress
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.availability import place_knots, stated_knots_notes
from ctds_dask.design.barriers import Barriers
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.terms import Term, list_terms
from ctds_dask.errors import InputError, suggest
from ctds_dask.imputation.given import paths_of
from ctds_dask.imputation.models import Given
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.features.read import far_note
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.redaction import redact
from ctds_dask.runs.records import lasting_digest
from ctds_dask.study.schema import Study
from ctds_dask.telemetry.fixes import Fixes, Ledger, no_dropped_fixes
from ctds_dask.telemetry.paths import make_given_tracks
from ctds_dask.telemetry.read import read_fixes
from ctds_dask.telemetry.tracks import make_tracks, project_dropped, select_fixes
from ctds_dask.workflow.inputs.barriers import place_barriers, without_barred_classes
from ctds_dask.workflow.inputs.cautions import cautions, method_cautions
from ctds_dask.workflow.inputs.landscape import read_landscape
from ctds_dask.workflow.inputs.time_coverage import Columns, read_tables, tracked_spans, uncovered_notes
from ctds_dask.workflow.inputs.traits import Traits, read_traits

if TYPE_CHECKING:
    from ctds_dask.compute.runner import Runner


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Everything that a study reads.

    Attributes:
        study: with `imputation.draws` filled in, where the telemetry decides it, and the `knots` of curves.
        animals: those to be analysed. `tracks` also has those that drivers point at.
        ledger: for each animal, the rows `read` and how many were dropped for each reason.
        layers: the drivers' rasters. No-data in one of the `barrier_layers` alone censors nothing.
        digests: the SHA-256 of every file read.
        dropped_fixes: those that their own track ruled out, on the grid's axes.
        fix_columns: the meaning of each column of the telemetry; "" for those that are left.
        technique_errors: the SD in metres that each technique's fixes were given, if some stated none.
    """

    study: Study
    grid: Grid
    animals: list[str]
    tracks: dict[str, Track]
    ledger: dict[str, dict[str, int]]
    layers: dict[str, Layer]
    features: dict[str, Features]
    terms: tuple[Term, ...]
    digests: dict[str, str]
    notes: list[str]
    clock: Clock
    barrier_layers: dict[str, Layer]
    barriers: Barriers | None
    columns: Columns
    traits: Traits | None = None
    dropped_fixes: pd.DataFrame = field(default_factory=no_dropped_fixes)
    fix_columns: dict[str, str] = field(default_factory=dict)
    technique_errors: dict[str, float] = field(default_factory=dict)

    @cached_property
    def targets(self) -> tuple[str, ...]:
        """The animals that drivers point at."""
        return self.study.needs().animals

    @cached_property
    def track_digests(self) -> dict[str, str]:
        return {animal: lasting_digest(track) for animal, track in self.tracks.items()}

    @property
    def layer_keys(self) -> dict[str, str]:
        return {name: layer.key for name, layer in (self.layers | self.barrier_layers).items()}

    def content(self) -> str:
        """A digest of the data as it is used, wherever its files lie and whatever else they hold."""
        return lasting_digest(
            self.grid,
            self.track_digests,
            self.layer_keys,
            {name: replace(features, notes=()) for name, features in self.features.items()},
            list(self.columns.items()),
            self.traits,
        )

    def surroundings(self, animal: str = "") -> Surroundings:
        """For drivers outside a run, with other animals moving straight from fix to fix."""
        return Surroundings(
            grid=self.grid,
            rasters=self.layers,
            features=self.features,
            paths=self.tracks,
            animal=animal,
            clock=self.clock,
            track=self.tracks.get(animal),
            barriers=self.barriers,
            columns=self.columns,
        )


def study_clock(study: Study, tracks: list[Track]) -> Clock:
    """The span is left out unless it is used, since new fixes change it, and with it all stored work."""
    if all(driver.varying is None or driver.varying.period for driver in study.all_drivers.values()):
        return Clock(study.zone)
    paths = [path for track in tracks for path in paths_of(track)]
    times = [float(time) for path in paths for time in (*path.time[:1], *path.time[-1:])]
    start, end = study.period()
    first = start.timestamp() / 3600 if start else min(times, default=None)
    last = end.timestamp() / 3600 if end else max(times, default=None)
    return Clock(study.zone, None if first is None or last is None else (first, last))


def _read_telemetry(study: Study) -> Fixes:
    if isinstance(study.imputation, Given):
        return read_fixes(study.source, given=True)
    return read_fixes(study.source, default_sd=study.imputation.stated_error_sd)


def _make_tracks(study: Study, fixes: Fixes, crs: str) -> tuple[Study, dict[str, Track], Ledger]:
    model = study.imputation
    if not isinstance(model, Given):
        return study, *make_tracks(fixes, crs, error_sd=model.stated_error_sd, max_gap=model.max_gap)
    tracks, ledger, count = make_given_tracks(
        fixes, crs, origin=study.source.path, max_gap=model.max_gap, draws=model.draws
    )
    return study.model_copy(update={"imputation": model.model_copy(update={"draws": count})}), tracks, ledger


def with_terms(inputs: Inputs) -> Inputs:
    """With the knots that its drivers lack, and their `terms`."""
    herd = [inputs.surroundings(animal) for animal in inputs.animals]
    study = inputs.study.model_copy(update={"drivers": place_knots(inputs.study.drivers, herd)})
    return replace(inputs, study=study, terms=list_terms(study.all_drivers, inputs.surroundings()))


def read_inputs(
    study: Study, landscape_folder: str, runner: "Runner | None" = None, *, grid: Grid | None = None
) -> Inputs:
    """Read the telemetry and features, and warp the rasters into Zarr stores in `landscape_folder`.

    The `grid` is chosen as the study says, unless that of an earlier run is given.
    """
    needs, catalog = study.needs(), study.catalog
    with (runner.progress if runner else Progress()).stage("read telemetry"):
        fixes = _read_telemetry(study)
        known = [animal for animal in fixes.ledger if animal]
        for name, driver in study.drivers.items():
            for target in driver.needs().animals:
                if target not in known:
                    raise InputError(
                        f'drivers.{name}: the telemetry has no animal "{target}". {suggest(target, known)}'
                    )
        # From all the fixes, so that choosing animals or dates does not move the grid.
        grid_notes: list[str] = []
        if grid is None:
            x, y = (fixes.frame[axis].to_numpy() for axis in "xy")
            grid, grid_notes = choose_grid(study.grid, catalog.rasters, x=x, y=y, crs=fixes.crs)
        start, end = study.period()
        wanted = list(dict.fromkeys([*study.animals, *needs.animals])) if study.animals else None
        fixes = select_fixes(fixes, animals=wanted, start=start, end=end)
        study, tracks, ledger = _make_tracks(study, fixes, grid.crs)

    animals = sorted(study.animals or tracks)
    analysed = [tracks[animal] for animal in animals]
    with_fixes = [track.animal for track in analysed if len(track.time)]
    traits, trait_digests, trait_notes = read_traits(study, with_fixes, known)
    columns, table_digests, table_notes = read_tables(study, known)
    landscape = read_landscape(study, grid, landscape_folder, runner=runner, spans=tracked_spans(analysed))
    every_layer, features = landscape.layers, landscape.features
    notes = [
        *fixes.notes,
        *grid_notes,
        *landscape.notes,
        *table_notes,
        *trait_notes,
        *uncovered_notes(analysed, every_layer, columns),
        *(note for name, found in features.items() for note in far_note(name, found, analysed)),
        *cautions(study, grid, analysed),
        *method_cautions(study),
        *(note for found in features.values() for note in found.notes),
    ]
    clock = study_clock(study, analysed)
    barriers = place_barriers(study.barriers, grid, every_layer, features)
    layers = {
        name: without_barred_classes(every_layer[name], study.barriers)
        for name in study.driver_needs().rasters
    }
    inputs = Inputs(
        study=study,
        grid=grid,
        animals=animals,
        tracks=tracks,
        ledger=ledger,
        layers=layers,
        features=features,
        terms=(),
        digests=fixes.digests | landscape.digests | table_digests | trait_digests,
        notes=[redact(note) for note in notes],
        clock=clock,
        barrier_layers={one.raster: every_layer[one.raster] for one in study.barriers if one.raster},
        barriers=barriers,
        columns=columns,
        traits=traits,
        dropped_fixes=project_dropped(fixes, grid.crs),
        fix_columns=fixes.columns,
        technique_errors=fixes.technique_errors,
    )
    placed = with_terms(inputs)
    herd = [placed.surroundings(animal) for animal in animals]
    return replace(placed, notes=placed.notes + stated_knots_notes(study.drivers, herd))
