import numpy as np
import pytest

from ctds_dask.config.validation import validate
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.layers.series import prepare_raster
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.derived import lineage
from ctds_dask.study.schema import Catalog


def _own_grid(source):
    with open_raster(source) as raster:
        size, _, west, _, _, north = raster.transform[:6]
        return Grid(raster.crs, west, north, size, raster.rows, raster.cols)


def _in_turn(work, blocks):
    return [work(block) for block in blocks]


@pytest.fixture
def derive_layer(tmp_path):
    """The layer and notes of entries that are each derived from the one before, by default on the file's own cells."""

    def run(source, *entries, grid=None, map_blocks=_in_turn, name="source", folder="layers"):
        rasters = {name: source}
        for number, entry in enumerate(entries):
            rasters[f"step{number}"], name = {"from": name} | entry, f"step{number}"
        steps = lineage(name, validate(Catalog, {"rasters": rasters}, "catalog").rasters).steps
        grid = grid or _own_grid(source)
        return prepare_raster(name, source, grid, str(tmp_path / folder), map_blocks, None, steps)

    return run


@pytest.fixture
def derive(derive_layer):
    """Every cell of such a layer."""

    def run(*arguments, **options):
        layer, _ = derive_layer(*arguments, **options)
        return layer.at(*np.indices((layer.grid.rows, layer.grid.cols)))

    return run
