"""The rasters and features that a study uses, put on its grid."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Needs
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.features.read import read_features
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.series import prepare_raster
from ctds_dask.study.derived import lineage
from ctds_dask.study.schema import Study

if TYPE_CHECKING:
    from ctds_dask.compute.runner import Runner

_BLOCK_SECONDS = 0.3


@dataclass(frozen=True)
class Landscape:
    """The rasters and features that a study uses, by name, with their files' digests and notes for the user."""

    layers: dict[str, Layer] = field(default_factory=dict)
    features: dict[str, Features] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_landscape(
    study: Study,
    grid: Grid,
    folder: str,
    *,
    runner: "Runner | None" = None,
    spans: Floats | None = None,
    needs: Needs | None = None,
) -> Landscape:
    """The rasters are warped into `folder`. Of one in time, only the slices that `spans` reach are.

    By default all that the study `needs` is read.
    """

    def map_blocks(label: str, function: Callable[[Any], Any], blocks: list[Any]) -> list[Any]:
        if runner is None:
            return [function(block) for block in blocks]
        return runner.map(function, blocks, [_BLOCK_SECONDS] * len(blocks), label)

    needs, catalog, landscape = needs or study.needs(), study.catalog, Landscape()
    for name in needs.features:
        landscape.features[name], digests = read_features(catalog.features[name], grid)
        landscape.digests.update(digests)
    for name in needs.rasters:
        _, source, steps = lineage(name, catalog.rasters)
        layer, notes = prepare_raster(
            name,
            source,
            grid=grid,
            folder=folder,
            map_blocks=partial(map_blocks, f"derive {name}" if steps else f"warp {name}"),
            spans=spans,
            derive=steps,
        )
        landscape.layers[name] = layer
        landscape.notes.extend([note for note in notes if note not in landscape.notes])
        landscape.digests.update(layer.digests)
    return landscape
