"""Rasters and features read anew, under the scaling and the classes of the fit."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Needs
from ctds_dask.design.terms import list_terms
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.series import Series
from ctds_dask.landscape.layers.zarr_store import CHUNK
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.barriers import place_barriers, without_barred_classes
from ctds_dask.workflow.inputs.landscape import Landscape, read_landscape
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.scenario.edited import recoded

if TYPE_CHECKING:
    from ctds_dask.compute.runner import Runner


def whole_layers(inputs: Inputs) -> dict[str, Layer]:
    """Every layer, with the classes that are barriers among its classes."""
    return inputs.layers | inputs.barrier_layers


def dated_rasters(inputs: Inputs) -> tuple[str, ...]:
    return tuple(name for name, layer in inputs.layers.items() if isinstance(layer, Series))


def with_landscape(inputs: Inputs, study: Study, grid: Grid, landscape: Landscape) -> Inputs:
    """The fit's inputs with what is in `landscape` instead of their own, and the barriers that follow from it."""
    layers = whole_layers(inputs)
    for name, layer in landscape.layers.items():
        _check_layer(layers[name], layer, study)
        layers[name] = _as_fitted(layers[name], layer)
    features = inputs.features | landscape.features
    changed = replace(
        inputs,
        study=study,
        grid=grid,
        layers={name: without_barred_classes(layers[name], study.barriers) for name in inputs.layers},
        barrier_layers={name: layers[name] for name in inputs.barrier_layers},
        features=features,
        barriers=place_barriers(study.barriers, grid, layers, features),
        digests=inputs.digests | landscape.digests,
    )
    if list_terms(study.all_drivers, changed.surroundings()) != inputs.terms:
        raise InputError("the new landscape gives the drivers other terms than those that were fitted.")
    return changed


def over_spans(inputs: Inputs, spans: Floats, folder: str, runner: "Runner | None" = None) -> Inputs:
    """The fit's inputs, with its dated rasters read for other (n, 2) `spans` of hours since 1970."""
    needs = Needs(rasters=dated_rasters(inputs))
    landscape = read_landscape(inputs.study, inputs.grid, folder, runner=runner, spans=spans, needs=needs)
    return with_landscape(inputs, inputs.study, inputs.grid, landscape)


def _kind(layer: Layer) -> str:
    if layer.circular:
        return f"directions in {layer.circular}"
    return "classes" if layer.classes else "amounts"


def _check_layer(fitted: Layer, layer: Layer, study: Study) -> None:
    where = f"rasters.{layer.name}"
    if not layer.valid_cells:
        raise InputError(
            f"{where}: it has no data on the grid. Check its `crs` or, for another landscape, give `grid`."
        )
    if _kind(layer) != _kind(fitted):
        advice = "Check the file, and its `categorical` and `circular`."
        if fitted.classes:
            codes = listing(f"{code}: {label}" for code, label in fitted.classes.items())
            advice = f"Label its codes, as in `classes: {{{codes}}}`."
        raise InputError(f"{where}: it holds {_kind(layer)}, and the fit's held {_kind(fitted)}. {advice}")
    known = fitted.classes.values()
    if new := [label for label in layer.classes.values() if label not in known]:
        names = listing(f'"{label}"' for label in new)
        raise InputError(
            f"{where}: the fit had no class {names}, so nothing is known of its effect. With `classes`, give it "
            f"the label of a class that it is like, or null for no data. {suggest(new[0], known)}"
        )
    for barrier in study.barriers:
        if barrier.raster != layer.name:
            continue
        if isinstance(layer, Series):
            raise InputError(f"{where}: it changes in time, and it sets barriers, which cannot.")
        if not layer.classes:
            barrier.check_raster(layer)


def _as_fitted(fitted: Layer, layer: Layer) -> Layer:
    """The new values, with the summary by which drivers scale and code them."""
    code_of = {label: code for code, label in fitted.classes.items()}
    return replace(
        recoded(layer, {code: code_of[label] for code, label in layer.classes.items()}),
        minimum=fitted.minimum,
        maximum=fitted.maximum,
        mean=fitted.mean,
        sd=fitted.sd,
        classes=fitted.classes,
        ranking=fitted.ranking,
    )


def difference_notes(before: Layer, after: Layer) -> list[str]:
    """How a raster differs from the fit's on the same grid."""
    if isinstance(before, Series) or isinstance(after, Series):
        had, has = _share_with_data(before), _share_with_data(after)
        if has >= had:
            return []
        return [
            f'"{after.name}" has data in {has:.1%} of the cells, and had in {had:.1%}. Nothing moves on no-data.'
        ]
    grid, differing, lost = after.grid, 0, 0
    for top, left in product(range(0, grid.rows, CHUNK), range(0, grid.cols, CHUNK)):
        row, col = np.mgrid[top : min(top + CHUNK, grid.rows), left : min(left + CHUNK, grid.cols)]
        old, new = before.at(row, col), after.at(row, col)
        differing += int(((old != new) & ~(np.isnan(old) & np.isnan(new))).sum())
        lost += int((np.isnan(new) & ~np.isnan(old)).sum())
    notes = [f'"{after.name}" differs from the fit\'s in {differing:,} of {grid.rows * grid.cols:,} cells.']
    if lost:
        notes.append(
            f'"{after.name}" has no data in {lost:,} cells that had some. It replaces the whole raster: the '
            "fit's values do not fill its gaps."
        )
    return notes


def _share_with_data(layer: Layer) -> float:
    slices = len(layer.keys) if isinstance(layer, Series) else 1
    return layer.valid_cells / (slices * layer.grid.rows * layer.grid.cols)
