"""Damage to a run's landscape is never read as data, and a replaced raster is never missed."""

import os

import numpy as np
import pandas as pd
import pytest

import ctds_dask
from ctds_dask.errors import CtdsError
from tests.support import CELLS, snapshot, write_raster, write_study

pytestmark = pytest.mark.slow


def alter(file):
    """The same size and, in JSON, still valid."""
    data = bytearray(file.read_bytes())
    place = data.index(b'"mean": ') + 13 if b'"mean": ' in data else len(data) // 2
    data[place] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("damage", [os.remove, lambda file: os.truncate(file, 20), alter])
def test_any_damaged_file_is_refused_and_then_repaired(tmp_path, damage):
    study, out = write_study(tmp_path / "in", imputation={"draws": 2, "step": "30min"}), tmp_path / "out"
    first = ctds_dask.run(study, out, cluster="sync")
    whole = snapshot(out / "landscape")
    names = [name for name, data in whole.items() if data]
    assert len(names) >= 8
    for name in names:
        damage(out / "landscape" / name)
        with pytest.raises(CtdsError, match="missing or damaged"):
            ctds_dask.open_results(out).landscape.load()
        again = ctds_dask.run(study, out, cluster="sync")
        assert snapshot(out / "landscape") == whole
        pd.testing.assert_frame_equal(again.estimates, first.estimates)


def test_a_raster_replaced_with_the_same_size_and_time_is_noticed(tmp_path):
    study, raster = write_study(tmp_path / "in"), tmp_path / "in" / "cover.tif"
    first, before = ctds_dask.run(study, tmp_path / "out", cluster="sync"), raster.stat()
    write_raster(raster, np.random.default_rng(5).normal(size=(CELLS, CELLS)))
    os.utime(raster, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert raster.stat().st_size == before.st_size
    again = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert not again.estimates.equals(first.estimates)
    pd.testing.assert_frame_equal(again.estimates, ctds_dask.run(study, tmp_path / "new").estimates)
