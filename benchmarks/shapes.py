"""Simulated animals select a hump, a threshold or a straight line. Is each recovered by `shape: smooth`?"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.measure import heading
from benchmarks.real.studies import CHAINS, Raster, World, smooth_noise
from benchmarks.real.tracks import ERROR_SD, Fixes, Herd
from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.prediction.simulate import observe, simulate_visits

GRID = Grid("", 0.0, 30_000.0, 100.0, 300, 300)
BEST, HERDS = 0.3, 8
# The log of relative use, for a covariate with a mean of 0 and an SD of 1. None is a spline.
TRUTHS: dict[str, Callable[[Floats], Floats]] = {
    "hump": lambda x: 2 * np.exp(-((x - BEST) ** 2) / 1.5),
    "threshold": lambda x: 1.5 / (1 + np.exp(-4 * (x - 0.2))),
    "straight": lambda x: 0.5 * x,
}
EXACT = {"methods": ["exact"], "exact": {"states": 1}, "imputation": {"draws": 2, "step": "30min"}}


@cache
def covariate() -> Floats:
    noise = smooth_noise(GRID, 1.5, np.random.default_rng(0))
    return (noise - noise.mean()) / noise.std()


def walk_herd(truth: str, animals: int, hours: int, rng: np.random.Generator) -> Herd:
    """With a fix and about two moves an hour."""
    drivers = {"use": Selection(raster="use")}
    seen = Surroundings(GRID, {"use": Raster(TRUTHS[truth](covariate()))})
    start = rng.integers(GRID.rows // 4, 3 * GRID.rows // 4, (2, animals))
    walks = simulate_visits(drivers, np.array([-0.7, 1.0]), seen, tuple(start), (0, hours), rng)
    time = np.arange(hours + 1.0)
    return {f"a{k}": Fixes(time, observe(walk, GRID, time, ERROR_SD, rng)) for k, walk in enumerate(walks)}


def fit_smooth(truth: str, herd: Herd, *studies: dict) -> pd.DataFrame:
    """The `responses`, with the `truth` at each point, and the columns of `estimates` that describe the curve."""
    drivers = {"x": {"kind": "selection", "raster": "x", "shape": "smooth"}}
    tables = World(GRID, drivers, {"x": Raster(covariate())}).analyse(herd, *studies)
    whose = ["method", "level", "animal", "term"]
    rows = tables["responses"].merge(tables["estimates"][[*whose, "edf", "p_curved"]], on=whose)
    rows["truth"] = TRUTHS[truth](rows["at"]) - TRUTHS[truth](rows["reference"])
    return rows


def trial(truth: str, seed: int, animals: int = 6, hours: int = 1000) -> pd.DataFrame:
    """A row for each curve."""
    rng = np.random.default_rng([seed, *truth.encode()])
    chains = EXACT | CHAINS | {"methods": ["rubin"], "seed": seed}
    rows = fit_smooth(truth, walk_herd(truth, animals, hours, rng), EXACT, chains)
    rows["covered"] = rows["truth"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9)
    rows["square"] = (rows["estimate"] - rows["truth"]) ** 2
    rows["found curved"] = rows["p_curved"] < 0.05
    rows["best covered"] = (rows["best_lower"] <= BEST) & (rows["best_upper"] >= BEST)
    if truth != "hump":
        rows["best"] = rows["best covered"] = np.nan
    columns = ["covered", "square", "edf", "found curved", "best", "best covered"]
    return rows.groupby(["level", "method", "animal"])[columns].mean().reset_index().assign(truth=truth)


def summarise(curves: pd.DataFrame) -> pd.DataFrame:
    groups = curves.groupby(["truth", "level", "method"], sort=False)
    table = groups[["covered", "found curved", "best covered"]].mean() * 100
    more = {"rmse": groups["square"].mean() ** 0.5, "median edf": groups["edf"].median()}
    return table.assign(**more, best=groups["best"].mean(), curves=groups.size())


if __name__ == "__main__":
    heading("% of the points inside the band, and of the curves found curved or whose best value is covered")
    found = pd.concat(trial(truth, seed) for truth in TRUTHS for seed in range(HERDS))
    print(summarise(found).round(2).to_string())
