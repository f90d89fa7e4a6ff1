import hashlib
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_array_equal

from ctds_dask.core.grid import Grid
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.layers import chunk_cache, zarr_store
from ctds_dask.landscape.layers.zarr_reader import open_layer
from ctds_dask.study.landscape import GridSettings, RasterSource

GRID = Grid(pyproj.CRS("EPSG:32613").to_wkt(), 450_000, 4_400_010, 30, 700, 1100)
VALUES = np.arange(700 * 1100, dtype="f4").reshape(700, 1100)
CELLS = np.indices(VALUES.shape)


def never(work, blocks):
    raise AssertionError("the store was rebuilt")


@pytest.fixture
def reads(monkeypatch):
    """The chunks read so far."""
    seen, read_chunk = [], zarr_store.read_chunk
    monkeypatch.setattr(zarr_store, "read_chunk", lambda url, *at: seen.append(at) or read_chunk(url, *at))
    return seen


def test_the_summary_is_numpys_and_the_work_can_be_pickled(write_raster, prepare):
    def by_pickle(work, blocks):
        return [pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work))(block))) for block in blocks]

    layer = prepare(write_raster(VALUES, nodata=0), GRID, map_blocks=by_pickle)
    valid = VALUES.ravel()[1:].astype(float)
    assert (layer.minimum, layer.maximum, layer.valid_cells) == (1, valid.max(), valid.size)
    assert (layer.mean, layer.sd) == pytest.approx((valid.mean(), valid.std()), rel=1e-12)
    assert (layer.classes, layer.commonest) == ({}, None)
    assert pickle.loads(pickle.dumps(layer)) == layer


def test_classes_are_listed_in_order(write_raster, prepare):
    source = write_raster(np.array([[110, 41, 41, 9]], dtype="f4"), entry={"categorical": True})
    layer = prepare(source, GRID)
    assert (list(layer.classes.items()), layer.commonest) == ([(9, "9"), (41, "41"), (110, "110")], 41)
    assert prepare(source, GRID, map_blocks=never) == layer


def test_a_layer_without_data_says_so(write_raster, prepare):
    layer = prepare(write_raster(np.zeros((3, 3), "u1"), nodata=0), GRID)
    assert layer.valid_cells == 0
    assert np.isnan([layer.mean, layer.at(np.array(0), np.array(0))]).all()


def test_the_lions_elevation_opens_in_xarray_as_in_its_file(data, prepare):
    source = RasterSource(path=data / "lions/elevation.tif")
    grid, _ = choose_grid(GridSettings(like="a"), {"a": source}, np.zeros(1), np.zeros(1), "EPSG:26713")
    layer = prepare(source, grid)
    array = open_layer(layer.url)
    with rasterio.open(source.path) as file:
        assert (array.rio.crs, array.rio.transform()) == (file.crs, file.transform)
        assert_array_equal(array, file.read(1))
    assert layer.digests == {source.path: hashlib.sha256(Path(source.path).read_bytes()).hexdigest()}


def test_the_key_follows_content_settings_and_grid_but_not_the_path(write_raster, prepare, tmp_path):
    source = write_raster(VALUES)
    key = prepare(source, GRID).key
    moved = RasterSource(path=shutil.copy(source.path, tmp_path / "moved.tif"))
    assert prepare(moved, GRID, map_blocks=never).key == key
    keys = [key, prepare(source, replace(GRID, rows=5)).key]
    keys.append(prepare(source.model_copy(update={"nodata": 3}), GRID).key)
    band = '<PAMDataset><PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand></PAMDataset>'
    Path(f"{moved.path}.aux.xml").write_text(band)
    scaled = prepare(moved, GRID)
    assert scaled.maximum == 2 * VALUES.max()
    assert len({*keys, scaled.key, prepare(write_raster(VALUES + 1), GRID).key}) == 5


def test_a_vrt_follows_the_files_that_it_points_to(write_raster, prepare, tmp_path):
    rasterio.shutil.copy(write_raster(VALUES).path, tmp_path / "a.vrt", driver="VRT")
    source = RasterSource(path=tmp_path / "a.vrt")
    assert prepare(source, GRID).minimum == 0
    write_raster(VALUES + 1)
    assert prepare(source, GRID).minimum == 1
    (tmp_path / "a.tif").unlink()
    with pytest.raises(InputError, match=r"a\.tif"):
        prepare(source, GRID)


@pytest.mark.parametrize("name", ["layer/c.1.2", "zarr.json", "x/zarr.json"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_a_damaged_store_is_rebuilt(write_raster, prepare, name, damage):
    source = write_raster(VALUES)
    damage(Path(prepare(source, GRID).url, name))
    layer = prepare(source, GRID)
    assert_array_equal(layer.at(*CELLS), VALUES)
    assert_array_equal(open_layer(layer.url), VALUES)


def test_a_chunk_lost_during_a_run_is_never_read_as_no_data(write_raster, prepare):
    layer = prepare(write_raster(VALUES), GRID)
    Path(layer.url, "layer/c.0.0").unlink()
    with pytest.raises(CtdsError, match="missing or damaged"):
        layer.at(*CELLS)


def test_sources_and_stores_may_be_urls(write_raster, prepare, tmp_path):
    rasterio.shutil.copy(write_raster(VALUES).path, tmp_path / "a.vrt", driver="VRT")
    root = f"memory://{tmp_path.name}"
    for name in ("a.tif", "a.vrt"):
        fsspec.filesystem("memory").pipe_file(f"{root}/{name}", (tmp_path / name).read_bytes())
    for name in ("a.tif", "a.vrt"):
        layer = prepare(RasterSource(path=f"{root}/{name}"), GRID, f"{root}/out")
        assert_array_equal(layer.at(*CELLS), VALUES)
        assert prepare(RasterSource(path=tmp_path / name), GRID, f"{root}/out", never).key == layer.key


def test_only_touched_chunks_are_read_and_only_once(write_raster, prepare, reads):
    layer = prepare(write_raster(VALUES), GRID)
    row, col = np.array([[0, 699, -1], [700, 3, 3]], "i4"), np.array([[1, 1099, 600], [600, -1, 1100]], "i4")
    for _ in range(2):
        assert_array_equal(layer.at(row, col), [[1, VALUES[-1, -1], np.nan], [np.nan] * 3])
    assert reads == [(0, 0), (1, 2)]
    assert layer.at(row[:0], col[:0]).shape == (0, 3)


def test_the_least_recently_used_chunk_is_dropped(write_raster, prepare, reads, monkeypatch):
    monkeypatch.setattr(chunk_cache, "CACHE", chunk_cache.ChunkCache(2 << 20))
    layer = prepare(write_raster(VALUES), GRID)
    for col in (0, 512, 0, 1024, 0, 512):
        assert layer.at(np.array([0]), np.array([col])) == col
    assert reads == [(0, 0), (0, 1), (0, 2), (0, 1)]


def test_threads_share_a_cache_smaller_than_their_calls(write_raster, prepare, monkeypatch):
    monkeypatch.setattr(chunk_cache, "CACHE", chunk_cache.ChunkCache(3 << 20))
    layers = {sign: prepare(write_raster(sign * VALUES), GRID) for sign in (1, -1)}

    def check(seed):
        row, col = np.random.default_rng(seed).integers(VALUES.shape, size=(50, 2)).T
        assert_array_equal(layers[(-1) ** seed].at(row, col), (-1) ** seed * VALUES[row, col])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, range(60)))


@pytest.mark.slow
def test_workers_import_nothing_heavy():
    code = "import sys, ctds_dask.landscape.layers.layer, ctds_dask.landscape.features.nearest; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"dask", "xarray", "rasterio", "pyogrio", "zarr", "shapely", "pyproj"} & set(loaded.split())
