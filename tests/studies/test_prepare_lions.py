"""The script that converts the authors' R data."""

import runpy

import numpy as np
import pandas as pd
import rasterio

from tests.conftest import ROOT


def test_the_script_gives_the_lion_inputs(data, tmp_path):
    lions = data / "lions"
    runpy.run_path(str(ROOT / "workflows" / "prepare_lions.py"))["prepare"](lions / "lion.pair.rda", tmp_path)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "fixes.csv"), pd.read_csv(lions / "fixes.csv"), check_exact=True
    )
    for name in ("not_forest.tif", "elevation.tif"):
        with rasterio.open(tmp_path / name) as ours, rasterio.open(lions / name) as theirs:
            assert (ours.crs, ours.transform) == (theirs.crs, theirs.transform)
            assert np.array_equal(ours.read_masks(), theirs.read_masks())
            assert np.array_equal(ours.read(masked=True).compressed(), theirs.read(masked=True).compressed())
