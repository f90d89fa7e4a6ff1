import numpy as np
import pytest
import rasterio

from ctds_dask.landscape.layers import chunk_cache
from ctds_dask.landscape.layers.warp import prepare_layer
from ctds_dask.study.landscape import RasterSource


@pytest.fixture(autouse=True)
def _empty_cache(monkeypatch):
    monkeypatch.setattr(chunk_cache, "CACHE", chunk_cache.ChunkCache())


@pytest.fixture
def write_raster(tmp_path):
    """Write a GeoTIFF from an array, or an empty one from a shape, and return its catalog entry."""

    def write(values, cell=(30, -30), corner=(450_000, 4_400_010), name="a.tif", entry=None, **profile):
        empty = isinstance(values, tuple)
        rows, cols = values if empty else values.shape
        profile = {
            "crs": "EPSG:32613",
            "count": 1,
            "dtype": "uint8" if empty else values.dtype,
            "transform": rasterio.Affine(cell[0], 0, corner[0], 0, cell[1], corner[1]),
        } | profile
        if empty:
            profile |= {"tiled": True, "sparse_ok": True, "blockxsize": 2048, "blockysize": 2048}
        with rasterio.open(tmp_path / name, "w", driver="GTiff", height=rows, width=cols, **profile) as file:
            if not empty:
                file.write(values, 1)
        return RasterSource(path=tmp_path / name, **(entry or {}))

    return write


@pytest.fixture
def prepare(tmp_path):
    def run(source, grid, folder=None, map_blocks=lambda work, blocks: [work(block) for block in blocks]):
        return prepare_layer("layer", source, grid, folder or str(tmp_path / "layers"), map_blocks)

    return run


@pytest.fixture
def warp(prepare):
    """Every cell of a raster on a grid."""
    return lambda source, grid: prepare(source, grid).at(*np.indices((grid.rows, grid.cols)))
