"""A small fitted world on disk, with places given in cells: (column, row) from the north-west corner."""

import numpy as np
import pandas as pd
import shapely
from scipy.sparse.csgraph import connected_components

from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import build_chain
from ctds_dask.study.load import load_study
from ctds_dask.study.scenario import load_scenario
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.scenario.apply import apply_scenario
from tests.support import CELL, CRS, NORTH, WEST, write_raster

SIDE = 30
BOX = Box(0, 0, SIDE, SIDE)
ROW, COL = np.mgrid[:SIDE, :SIDE]
NOISE = np.random.default_rng(0).integers(0, 64, (SIDE, SIDE)) / 8
START = pd.Timestamp("2024-06-01").timestamp() / 3600
COVER = {"cover": {"kind": "location", "raster": "cover"}}


class World:
    """The animal `a` walks along row 5 from column 2 to 8, and `b` along row 20, each in two hours."""

    def __init__(self, folder):
        self.folder, self.files = folder, 0

    def _name(self, ending):
        self.files += 1
        return self.folder / f"file{self.files}{ending}"

    def raster(self, values, *, crs=CRS, **keys):
        write_raster(path := self._name(".tif"), np.asarray(values), crs)
        return {"path": str(path), **keys}

    def series(self, *slices):
        """One slice a day, from the day of the fixes."""
        (folder := self._name("")).mkdir()
        for day, values in enumerate(slices, 1):
            write_raster(folder / f"2024-06-{day:02}.tif", values)
        return {"path": str(folder / "*.tif")}

    def shapes(self, *texts):
        shapes = shapely.transform(shapely.from_wkt(texts), lambda xy: xy * [CELL, -CELL] + [WEST, NORTH])
        pd.DataFrame({"id": "a", "wkt": shapely.to_wkt(shapes)}).to_csv(
            path := self._name(".csv"), index=False
        )
        return {"path": str(path), "crs": CRS}

    def fit(self, drivers=COVER, rasters=None, features=None, **keys):
        fixes = pd.DataFrame(
            {
                "animal": ["a"] * 3 + ["b"] * 3,
                "time": list(pd.date_range("2024-06-01", periods=3, freq="h")) * 2,
                "x": WEST + CELL * np.array([2.5, 5.5, 8.5] * 2),
                "y": NORTH - CELL * np.repeat([5.5, 20.5], 3),
            }
        )
        fixes.to_csv(path := self._name(".csv"), index=False)
        catalog = {
            "telemetry": {"herd": {"path": str(path), "crs": CRS}},
            "rasters": {"cover": self.raster(NOISE)} | (rasters or {}),
            "features": features or {},
        }
        study = {"catalog": catalog, "telemetry": "herd", "grid": {"like": "cover"}, "drivers": drivers}
        self.inputs = read_inputs(load_study(study | keys), str(self.folder / "fit"))
        return self.inputs

    def apply(self, spans=None, **scenario):
        return apply_scenario(self.inputs, load_scenario(scenario), str(self.folder / "scratch"), spans=spans)


def chain_of(inputs, time=START, beta=None):
    beta = np.linspace(0.1, 0.3, len(inputs.terms) + 1) if beta is None else np.array(beta)
    return build_chain(inputs.study.all_drivers, beta, inputs.surroundings("a"), BOX, time)


def patches(inputs, **keys):
    return connected_components(chain_of(inputs, **keys).generator(), directed=False)[0]


def assert_same_rates(ours, theirs):
    np.testing.assert_array_equal(chain_of(ours).cell, chain_of(theirs).cell)
    np.testing.assert_array_equal(chain_of(ours).rates, chain_of(theirs).rates)
