"""Real tracks over made-up rasters, with `selection` and smooth responses: every effect and every bend is false."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.measure import heading
from benchmarks.real.placebo import CELLS, SCALES, from_other_sites
from benchmarks.real.studies import WALKS, Raster, World, patches, smooth_noise
from benchmarks.real.tracks import HERDS, Herd, grid_round
from ctds_dask.core.grid import Grid

SITES = ("lions", "fishers", "deer", "buffalo")
SEEDS = range(10, 18)
STUDY = WALKS | {"methods": ["rubin", "exact", "group_lasso"]}


def _rasters(site: str, landscape: str, grid: Grid, rng: np.random.Generator) -> dict[str, Raster]:
    sigma = SCALES[landscape][0]
    if sigma:
        return {"straight": patches(grid, sigma, rng), "smooth": Raster(smooth_noise(grid, sigma, rng))}
    return dict(zip(("straight", "smooth"), from_other_sites(site, grid, rng), strict=False))


def make_world(
    site: str, landscape: str, kind: str, herd: Herd, rng: np.random.Generator, cell: float | None = None
) -> World:
    """A straight `selection`, and a smooth of this `kind`."""
    grid = grid_round(herd, cell or CELLS[site], rng)
    drivers = {
        "selection": {"kind": "selection", "raster": "straight"},
        f"smooth {kind}": {"kind": kind, "raster": "smooth", "shape": "smooth"},
    }
    return World(grid, drivers, _rasters(site, landscape, grid, rng))


def verdicts(estimates: pd.DataFrame) -> pd.DataFrame:
    """Whether each driver was found to have an effect, and each smooth to be curved. NaN where there is no verdict."""
    rows = estimates[(estimates["term"] != "intercept") & ~estimates["term"].str.contains(":")]
    p_value = rows["p_effect"].fillna(rows["p_value"])
    effect = (p_value < 0.05).astype(float).where(p_value.notna(), rows["selected"].astype(float))
    curves = rows[rows["p_curved"].notna()]
    bent = curves.assign(term=curves["term"] + ", curved", false=(curves["p_curved"] < 0.05).astype(float))
    return pd.concat([rows.assign(false=effect), bent])


def trial(site: str, landscape: str, seed: int, study: dict = STUDY) -> pd.DataFrame:
    rng = np.random.default_rng([seed, *f"selection {site} {landscape}".encode()])
    herd = HERDS[site](rng)
    world = make_world(site, landscape, ("selection", "location")[seed % 2], herd, rng)
    return verdicts(world.analyse(herd, study | {"seed": seed})["estimates"]).assign(
        site=site, landscape=landscape
    )


def summarise(rows: pd.DataFrame) -> None:
    for by in (["level", "term"], ["level", "site"], ["level", "landscape"]):
        heading("% false")
        table = (100 * rows.pivot_table("false", by, "method")).round(1)
        print(table.assign(verdicts=rows[rows["method"] == "rubin"].groupby(by)["false"].count()).to_string())


if __name__ == "__main__":
    trials = [(site, landscape, seed) for seed in SEEDS for site in SITES for landscape in SCALES]
    with ProcessPoolExecutor(2) as workers:
        summarise(pd.concat(workers.map(trial, *zip(*trials, strict=True))))
