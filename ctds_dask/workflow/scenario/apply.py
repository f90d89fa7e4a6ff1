"""A fitted model's inputs, as a scenario changes them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Needs
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.read import far_note
from ctds_dask.redaction import redact
from ctds_dask.storage.paths import name_of
from ctds_dask.study.derived import lineage
from ctds_dask.study.scenario import Scenario
from ctds_dask.workflow.inputs.landscape import read_landscape
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.time_coverage import tracked_spans
from ctds_dask.workflow.scenario import elsewhere
from ctds_dask.workflow.scenario.barriers import Account, edit_barriers
from ctds_dask.workflow.scenario.sources import changed_study
from ctds_dask.workflow.scenario.swap import dated_rasters, difference_notes, whole_layers, with_landscape

if TYPE_CHECKING:
    from ctds_dask.compute.runner import Runner


@dataclass(frozen=True)
class Changed:
    """The world under a scenario.

    Attributes:
        inputs: with the fit's terms, scaling and classes. The tracks are the fit's, on the axes of the fit's grid.
        elsewhere: whether the grid is another, on which the tracks' positions mean nothing.
        notes: for the user, on what was changed.
        digests: the SHA-256 of each file read, by URL.
    """

    inputs: Inputs
    elsewhere: bool
    notes: list[str]
    digests: dict[str, str]


def apply_scenario(
    inputs: Inputs,
    scenario: Scenario,
    folder: str,
    runner: "Runner | None" = None,
    spans: Floats | None = None,
) -> Changed:
    """Swap the rasters and features, then add the barriers, then make the openings.

    Args:
        scenario: as `load_scenario` gives it.
        folder: for the Zarr stores, which must last as long as the result is used.
        spans: (n, 2) hours since 1970 for which dated rasters are needed, swapped or not. By default the tracks'.
    """
    account = Account()
    try:
        changed = _swap(inputs, scenario, account, folder=folder, runner=runner, spans=spans)
        if scenario.add_barriers or scenario.open_barriers:
            changed = edit_barriers(inputs, changed, scenario, account)
    except InputError as error:
        raise InputError(f"scenario: {error}") from None
    return Changed(
        inputs=replace(changed, digests=inputs.digests | account.digests),
        elsewhere=changed.grid != inputs.grid,
        notes=[redact(note) for note in account.notes],
        digests=account.digests,
    )


def _swap(
    inputs: Inputs,
    scenario: Scenario,
    account: Account,
    *,
    folder: str,
    runner: "Runner | None",
    spans: Floats | None,
) -> Inputs:
    study, grid = changed_study(inputs.study, scenario), inputs.grid
    roots = {name: lineage(name, study.catalog.rasters).root for name in study.needs().rasters}
    swapped = {name: root for name, root in roots.items() if root in scenario.rasters}
    needs = Needs(rasters=tuple(swapped), features=tuple(scenario.features))
    if scenario.grid:
        grid, notes = elsewhere.choose_other_grid(study, scenario, inputs.grid)
        account.notes.extend(notes)
    if grid != inputs.grid:
        elsewhere.check_drivers(inputs, scenario, grid)
        elsewhere.check_rasters_cover(study, scenario, grid)
        needs = study.needs()
    elif not (swapped or scenario.features or scenario.add_barriers or scenario.open_barriers):
        raise InputError("its `grid` is the fit's own, so it changes nothing.")
    else:
        elsewhere.check_rasters_stay(scenario, grid)
    if spans is None:
        spans = tracked_spans([inputs.tracks[animal] for animal in inputs.animals])
    else:
        needs += Needs(rasters=dated_rasters(inputs))

    landscape = read_landscape(study, grid, folder, runner=runner, spans=spans, needs=needs)
    changed = with_landscape(inputs, study, grid, landscape)
    if grid != inputs.grid:
        elsewhere.check_features_reach(changed, scenario)
        account.notes.extend(elsewhere.move_notes(changed, scenario))
    account.notes.extend(_raster_notes(inputs, changed, scenario, swapped))
    account.notes.extend(_feature_notes(inputs, changed, scenario))
    account.notes.extend(note for note in landscape.notes if redact(note) not in inputs.notes)
    account.digests.update(landscape.digests)
    return changed


def _raster_notes(inputs: Inputs, changed: Inputs, scenario: Scenario, swapped: dict[str, str]) -> list[str]:
    """`swapped` gives the scenario's entry from which each of the model's rasters now comes."""
    notes = []
    for name, root in swapped.items():
        file = name_of(scenario.rasters[root].path)
        if name == root:
            notes.append(f'The raster "{name}" is now {file}, with the fit\'s scaling and classes.')
        else:
            notes.append(f'The raster "{name}" is derived again from "{root}", which is now {file}.')
        lumped = lineage(name, changed.study.catalog.rasters).source.other_classes
        if lumped and not scenario.rasters[root].other_classes:
            notes.append(f'In {file}, as in the fit, any code without a label counts as "{lumped}".')
        if changed.grid == inputs.grid:
            notes += difference_notes(whole_layers(inputs)[name], whole_layers(changed)[name])
    return notes


def _feature_notes(inputs: Inputs, changed: Inputs, scenario: Scenario) -> list[str]:
    notes = []
    for name, source in scenario.features.items():
        features = changed.features[name]
        notes += [f'The features "{name}" are now {name_of(source.path)}.', *features.notes]
        if not elsewhere.reaches(features, changed.grid):
            notes.append(f'None of the features "{name}" is on the grid. Check their `crs`.')
        elif changed.grid == inputs.grid:
            notes += far_note(name, features, [inputs.tracks[animal] for animal in inputs.animals])
    return notes
