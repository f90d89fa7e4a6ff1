"""A study's barriers, from its catalog to the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ctds_dask.core.grid import Grid
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.layers.layer import Layer


def place_barriers(
    barriers: Sequence[Barrier], grid: Grid, layers: Mapping[str, Layer], features: Mapping[str, Features]
) -> Barriers | None:
    """The barriers on the grid, or None for a study without any. Refuses a source that cannot be one."""
    rasters = [(barrier, layers[barrier.raster]) for barrier in barriers if barrier.raster]
    polygons = [(barrier, features[barrier.features]) for barrier in barriers if barrier.features]
    for barrier, layer in rasters:
        barrier.check_raster(layer)
    for barrier, shapes in polygons:
        if not shapes.is_edge.all():
            raise InputError(
                f'barriers: "{barrier.features}" holds points or lines, which have no area. Buffer them into '
                f"polygons at least {1.5 * grid.resolution:g} m wide."
            )
    return Barriers(grid, rasters, polygons) if barriers else None


def without_barred_classes(layer: Layer, barriers: Sequence[Barrier]) -> Layer:
    """The layer as drivers see it. A class that no animal can enter is no term, and no reference."""
    barred = {code for barrier in barriers if barrier.raster == layer.name for code in barrier.codes(layer)}
    if not barred:
        return layer
    if len(ranking := tuple(code for code in layer.ranking if code not in barred)) < 2:
        raise InputError(
            f'the raster "{layer.name}" has under two classes that are no barrier, so it cannot explain movement. '
            "Remove its driver."
        )
    return replace(layer, classes={code: layer.classes[code] for code in sorted(ranking)}, ranking=ranking)
