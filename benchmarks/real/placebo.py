"""Real tracks over made-up drivers: every effect found is false. It takes about an hour on two cores."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import rasterio
from scipy.ndimage import gaussian_filter1d

from benchmarks.measure import heading, lion_study
from benchmarks.real.studies import CHAINS, WALKS, Raster, World, patches, smooth_noise
from benchmarks.real.tracks import DATA, HERDS, Herd, grid_round
from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.core.periods import periods_of
from ctds_dask.design.drivers.column import EVERY_ANIMAL, Column
from ctds_dask.landscape.features.nearest import Features

# Metres. With five drivers they are as small as an hour allows: halving a cell makes `exact` some twenty times slower.
CELLS = {"lion": 200.0, "lions": 600.0, "fishers": 400.0, "deer": 400.0, "buffalo": 400.0}
# By landscape: the cells over which noise is smoothed, the cells for each feature, and the hours of the table's noise.
SCALES = {
    "small patches": (1.0, 36, 12.0),
    "large patches": (3.0, 400, 72.0),
    "other sites": (None, 120, 24.0),
}
# The lion's fits with one driver, and the herds in each landscape of five. Every row shown has about 200 fits or more.
LION_FITS = 200
HERDS_EACH = {"lions": 17, "fishers": 14, "deer": 17, "buffalo": 19}
REAL_RASTERS = (
    "lions/not_forest.tif",
    "lions/elevation.tif",
    "deer/forest.tif",
    "buffalo/ndvi_2005.tif",
    "buffalo/slope_2005.tif",
)
ONE_DRIVER = {"location": {"kind": "location", "raster": "here"}}
FIVE_DRIVERS = ONE_DRIVER | {
    "destination": {"kind": "destination", "raster": "there"},
    "gradient": {"kind": "gradient", "raster": "slope"},
    "feature": {"kind": "toward_features", "features": "sites"},
    "table": {"kind": "table", "table": "weather", "column": "noise"},
}
LASSOS = ["group_lasso"]


@cache
def _coarsened(file: str, cell: float) -> Floats:
    """Standardised, and mirrored both ways so that it repeats without a seam."""
    with rasterio.open(DATA / file) as source:
        values, side = source.read(1, masked=True).astype(float), round(cell / source.res[0])
    rows, cols = np.array(values.shape) // side
    means = values[: rows * side, : cols * side].reshape(rows, side, cols, side).mean(axis=(1, 3))
    return np.pad(((means - means.mean()) / means.std()).filled(0.0), ((0, rows), (0, cols)), "symmetric")


def from_other_sites(site: str, grid: Grid, rng: np.random.Generator) -> list[Raster]:
    rasters = []
    for file in rng.choice([name for name in REAL_RASTERS if not name.startswith(site)], 3, replace=False):
        values = np.rot90(_coarsened(file, grid.resolution), rng.integers(4))
        row, col = (np.arange(size) + rng.integers(10**6) for size in (grid.rows, grid.cols))
        rasters.append(Raster(values[np.ix_(row % len(values), col % values.shape[1])]))
    return rasters


def _weather(herd: Herd, hours: float, rng: np.random.Generator) -> Column:
    """A value every 6 h."""
    times = np.concatenate([own.time for own in herd.values()])
    time = np.arange(times.min() // 6 * 6, times.max() + 12, 6.0)
    noise = gaussian_filter1d(rng.normal(size=len(time)), hours / 6)
    noise = (noise - noise.mean()) / noise.std()
    return Column({EVERY_ANIMAL: noise}, {EVERY_ANIMAL: periods_of(time, "previous")}, 0.0, 1.0)


def make_world(site: str, landscape: str, herd: Herd, rng: np.random.Generator) -> World:
    if landscape == "one driver":
        grid = grid_round(herd, CELLS[site], rng)
        return World(grid, ONE_DRIVER, {"here": patches(grid, 2.0, rng)})
    grid, (sigma, cells_each, hours) = grid_round(herd, CELLS[site], rng), SCALES[landscape]
    if sigma:
        rasters = [
            patches(grid, sigma, rng),
            patches(grid, sigma, rng),
            Raster(smooth_noise(grid, sigma, rng)),
        ]
    else:
        rasters = from_other_sites(site, grid, rng)
    places = rng.random((grid.rows * grid.cols // cells_each, 2)) * [grid.cols, -grid.rows] * grid.resolution
    return World(
        grid,
        FIVE_DRIVERS,
        dict(zip(("here", "there", "slope"), rasters, strict=True)),
        {"sites": Features.from_points(np.add(places, [grid.west, grid.north]))},
        {("weather", "noise"): _weather(herd, hours, rng)},
    )


def trial(site: str, landscape: str, seed: int) -> pd.DataFrame:
    """One herd's estimates. `false` is NaN where a method gives no verdict."""
    rng = np.random.default_rng([seed, *f"{site} {landscape}".encode()])
    herd = HERDS[site](rng)
    rows = make_world(site, landscape, herd, rng).analyse(
        herd,
        WALKS | {"methods": ["rubin", "exact", *LASSOS], "seed": seed},
        CHAINS | {"methods": ["rubin", *LASSOS], "seed": seed},
    )["estimates"]
    rows = rows[rows["term"] != "intercept"]
    clear = ((rows["lower"] > 0) | (rows["upper"] < 0)).astype(float).where(rows["lower"].notna())
    by_model = (
        (rows["estimate"].abs() > 1.96 * rows["model_se"]).astype(float).where(rows["model_se"].notna())
    )
    false = clear.fillna(rows["selected"].astype(float))
    return rows.assign(site=site, landscape=landscape, seed=seed, false=false, false_by_model_se=by_model)


def list_trials() -> list[tuple[str, str, int]]:
    counts = {("lion", "one driver"): LION_FITS}
    counts |= {(site, landscape): count for site, count in HERDS_EACH.items() for landscape in SCALES}
    return [(site, landscape, seed) for (site, landscape), count in counts.items() for seed in range(count)]


def _show(title: str, rows: pd.DataFrame, by: list[str], column: str = "false") -> None:
    heading(title)
    table = (100 * rows.pivot_table(column, by, "method", sort=False)).round(1)
    print(table.assign(verdicts=rows[rows["method"] == "exact"].groupby(by)[column].count()).to_string())


def summarise(rows: pd.DataFrame) -> None:
    single = rows["landscape"] == "one driver"
    animals, population = (rows["level"] == level for level in ("animal", "population"))
    _show("% false in the lion, one location driver", rows[single & animals], ["site"])
    _show("% false in animals, by the model's SE", rows[animals], ["site"], "false_by_model_se")
    for by in (["site", "term"], ["term", "landscape"], ["site"], ["term"], ["landscape"]):
        _show("% false in animals, five drivers", rows[~single & animals], by)
    for by in (["site"], ["term"]):
        _show("% false in populations", rows[population], by)


if __name__ == "__main__":
    lion_study()
    with ProcessPoolExecutor(2) as workers:
        summarise(pd.concat(workers.map(trial, *zip(*list_trials(), strict=True))))
