"""The fishers' real paths, with a known effect planted in their clocks. It takes about 15 minutes on two cores."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.measure import heading, lion_study
from benchmarks.real.studies import CHAINS, WALKS, World, patches
from benchmarks.real.tracks import Fixes, grid_round, whole_fishers
from ctds_dask.core.arrays import Floats

EFFECT, CELL = -0.6, 300.0
HERDS = {1.0: 15, 2.0: 50, 4.0: 20}  # By the hours between fixes.
# Metres over which the patches' noise is smoothed: as in the placebo trial with one driver.
SMOOTHING = 400.0
# The rhythm's clock also runs slower throughout, so that the fishers' own days drift through it.
AMPLITUDE, SLOWER, RHYTHM_CELL, RHYTHM_HERDS = 0.5, 1.3, 400.0, 6
DAILY = {"intercept": {"varying": {"period": "24h", "knots": "6h"}}}
_STEP = 1 / 120


def slow_in_patches(fixes: Fixes, world: World, effect: float) -> Fixes:
    fine = fixes.every(_STEP)
    inside = world.rasters["here"].at(*world.grid.cell_of(*fine.xy.T))
    return Fixes(fine.time[0] + np.cumsum(_STEP * np.exp(-effect * inside)), fine.xy)


def true_rhythm(hours: Floats, peak: float) -> Floats:
    return AMPLITUDE * np.cos(2 * np.pi * (hours - peak) / 24)


def hurry_at(fixes: Fixes, peak: float) -> Fixes:
    time = fixes.time[0] + np.arange(0, 2 * np.ptp(fixes.time), _STEP)
    lived = time[0] + np.cumsum(_STEP * np.exp(true_rhythm(time, peak)) / SLOWER)
    return Fixes(time[lived < fixes.time[-1]], fixes.at(lived[lived < fixes.time[-1]]).xy)


def habitat_trial(every: float, seed: int, cell: float = CELL) -> pd.DataFrame:
    rng = np.random.default_rng([seed, int(every)])
    grid = grid_round(whole_fishers(), cell, rng)
    drivers = {"location": {"kind": "location", "raster": "here"}}
    world = World(grid, drivers, {"here": patches(grid, SMOOTHING / cell, rng)})
    herd = {name: slow_in_patches(own, world, EFFECT).every(every) for name, own in whole_fishers().items()}
    rows = world.analyse(
        herd,
        WALKS | {"methods": ["rubin", "exact"], "seed": seed},
        CHAINS | {"methods": ["rubin"], "seed": seed},
    )["estimates"]
    return rows[rows["term"] == "location"].assign(every=every, seed=seed)


def rhythm_trial(every: float, seed: int) -> pd.DataFrame:
    """For each method, the population curve's `amplitude` along the truth, and whether it was `found` to vary."""
    rng = np.random.default_rng([seed, int(every), 24])
    world, peak = World(grid_round(whole_fishers(), RHYTHM_CELL, rng), {}), rng.uniform(0, 24)
    herd = {name: hurry_at(own, peak).every(every) for name, own in whole_fishers().items()}
    common = DAILY | {"seed": seed}
    tables = world.analyse(
        herd, WALKS | common | {"methods": ["rubin", "exact"]}, CHAINS | common | {"methods": ["rubin"]}
    )
    estimates, curves = (tables[name].query("level == 'population'") for name in ("estimates", "curves"))
    rows = []
    for method, curve in curves.groupby("method", sort=False):
        truth, level = true_rhythm(curve["at"], peak), curve["estimate"].mean()
        rows.append(
            {
                "method": method,
                "amplitude": AMPLITUDE * ((curve["estimate"] - level) @ truth) / (truth @ truth),
                "found": estimates["p_varies"][estimates["method"] == method].min() < 0.05,
            }
        )
    return pd.DataFrame(rows).assign(every=every, seed=seed)


def summarise(habitat: pd.DataFrame, rhythm: pd.DataFrame) -> None:
    heading(f"A planted location effect of {EFFECT}")
    bounded = habitat[habitat["lower"].notna()]
    bounded = bounded.assign(
        covered=100.0 * ((bounded["lower"] < EFFECT) & (bounded["upper"] > EFFECT)),
        found=100.0 * (bounded["upper"] < 0),
    )
    columns = {"estimate": ["mean", "sem", "count"], "covered": "mean", "found": "mean"}
    print(bounded.groupby(["level", "every", "method"]).agg(columns).round(2).to_string())
    heading(f"A planted daily rhythm of amplitude {AMPLITUDE}, in the population")
    print(
        rhythm.groupby(["every", "method"])
        .agg({"amplitude": ["mean", "sem", "count"], "found": "mean"})
        .round(2)
    )


if __name__ == "__main__":
    lion_study()
    with ProcessPoolExecutor(2) as workers:
        habitat = [
            workers.map(habitat_trial, [every] * count, range(count)) for every, count in HERDS.items()
        ]
        rhythm = workers.map(rhythm_trial, [2.0] * RHYTHM_HERDS, range(RHYTHM_HERDS))
        summarise(pd.concat([rows for trials in habitat for rows in trials]), pd.concat(rhythm))
