"""Studies held in memory, analysed as `ctds run` would analyse them."""

import tempfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks.real.tracks import Herd
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers.column import Column
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.runs.folder import RunFolder
from ctds_dask.study.schema import Study
from ctds_dask.workflow.analysis import analyse
from ctds_dask.workflow.inputs.read import Inputs, with_terms
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.outputs.result_tables import finding_tables
from ctds_dask.workflow.work import Work
from tests.design.arrays import ArrayRaster

WALKS = {"imputation": {"model": "ctcrw", "draws": 10, "step": "10min"}}
CHAINS = {"imputation": {"model": "ctds", "draws": 10}}


class Raster(ArrayRaster):
    key = "in memory"  # Each landscape is analysed in a folder of its own.

    def covers(self, row: Ints, col: Ints, time: Floats | None = None) -> Bools:
        return ~np.isnan(self.at(row, col, time))


def smooth_noise(grid: Grid, sigma: float, rng: np.random.Generator) -> Floats:
    return gaussian_filter(rng.normal(size=(grid.rows, grid.cols)), sigma)


def patches(grid: Grid, sigma: float, rng: np.random.Generator) -> Raster:
    """Over 40 % of the area."""
    noise = smooth_noise(grid, sigma, rng)
    return Raster(noise > np.quantile(noise, 0.6))


@dataclass(frozen=True)
class World:
    grid: Grid
    drivers: dict[str, dict[str, Any]]
    rasters: dict[str, Raster] = field(default_factory=dict)
    features: dict[str, Features] = field(default_factory=dict)
    columns: dict[tuple[str, str], Column] = field(default_factory=dict)

    def inputs(self, herd: Herd, settings: dict[str, Any]) -> Inputs:
        study = Study.model_validate(
            {
                "catalog": {},
                "telemetry": "",
                "grid": {"resolution": self.grid.resolution},
                "drivers": self.drivers,
            }
            | settings
        )
        inputs = Inputs(
            study=study,
            grid=self.grid,
            animals=list(herd),
            tracks={name: own.as_track(name) for name, own in herd.items()},
            ledger={name: {"read": len(own.time)} for name, own in herd.items()},
            layers=self.rasters,
            features=self.features,
            terms=(),
            digests={},
            notes=[],
            clock=Clock(),
            barrier_layers={},
            barriers=None,
            columns=self.columns,
        )
        return with_terms(inputs)

    def analyse(self, herd: Herd, *studies: dict[str, Any]) -> dict[str, pd.DataFrame]:
        """The tables of some studies' settings, which share exact fits. Methods on `ctds` paths are named so."""
        found: dict[str, list[pd.DataFrame]] = {}
        with tempfile.TemporaryDirectory() as scratch:
            for settings in studies:
                inputs = self.inputs(herd, settings)
                work = Work(RunFolder(scratch), Runner("sync", progress=Progress(silent=True)))
                for name, table in finding_tables(
                    analyse(inputs, screen_animals(inputs), work).findings
                ).items():
                    if inputs.study.imputation.model == "ctds" and "method" in table:
                        table["method"] += " on ctds"
                    found.setdefault(name, []).append(table)
        return {name: pd.concat(tables, ignore_index=True) for name, tables in found.items()}
