"""Bias and coverage of each method when fixes are sparse. It takes about a quarter of an hour on two cores."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import patches
from benchmarks.measure import heading
from benchmarks.patches import CELL, DRIVERS, HOURS, SIDE, TRUTH
from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import Path
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.visits import discretise
from ctds_dask.inference.pooling import pool
from ctds_dask.inference.rubin import half_width

REPLICATES, BATCH = 400, 20
HERDS, ANIMALS, BETWEEN_SD = 200, 20, np.array([0.15, 0.15, 0.08])
SLOWING = -0.6


def chain_walks(every: float, error_sd: float, seed: int) -> list[dict[str, Floats]]:
    rng = np.random.default_rng([seed, int(every), int(error_sd)])
    return [patches.compare(w, patches.thin(w, every, error_sd, rng), rng) for w in patches.walks(BATCH, rng)]


def herd(seed: int) -> dict[str, Floats]:
    rng = np.random.default_rng([seed, ANIMALS])
    walks = patches.walks(ANIMALS, rng, rng.normal(TRUTH, BETWEEN_SD, (ANIMALS, 3)))
    fits = [patches.exact(patches.thin(walk, 4, 0, rng)) for walk in walks]
    found = pool(np.array([fit.estimate for fit in fits]), np.array([fit.covariance for fit in fits]))
    return {"exact, pooled": found.effects[0] + np.outer([0, -1, 1], half_width(found.se[0], found.df[0]))}


def smooth_walks(seed: int) -> list[dict[str, Floats]]:
    """Velocity forgets itself in an hour, and has an SD of 200 m/h. In habitat, time runs slower by e⁰·⁶."""
    rng, world, step = np.random.default_rng(seed), patches.landscape(), 1 / 30
    time = np.arange(round(HOURS / step) + 1) * step
    xy, velocity = np.empty((len(time), 10, 2)), rng.normal(0, 200, (10, 2))
    xy[0] = rng.uniform(0.4, 0.6, (10, 2)) * SIDE * CELL
    for i in range(1, len(time)):
        inside = np.nan_to_num(world.rasters["habitat"].at(*world.grid.cell_of(*xy[i - 1].T)))
        lived = step * np.exp(SLOWING * inside)[:, None]
        xy[i] = xy[i - 1] + velocity * lived
        velocity = velocity * np.exp(-lived) + rng.normal(0, 200, (10, 2)) * np.sqrt(-np.expm1(-2 * lived))
    drivers, found = {"habitat": DRIVERS["habitat"], "persistence": Persistence()}, []
    for own in xy.transpose(1, 0, 2).copy():
        walk = discretise(Path(time, own, np.array([0, len(time)])), world.grid)
        surroundings = patches.tracked(
            time[::120].copy(), own[::120] + rng.normal(0, 10, own[::120].shape), 10
        )
        found.append(patches.compare(walk, surroundings, rng, drivers))
    return found


def show(title: str, results: list[dict[str, Floats]], truth: Floats) -> None:
    heading(f"{title}: {len(results)} replicates; mean ± its SE (coverage) of each term")
    for method in results[0]:
        estimate, lower, upper = np.array([result[method] for result in results]).transpose(1, 2, 0)
        cells = (
            f"{np.nanmean(e):6.3f} ± {np.nanstd(e) / len(e) ** 0.5:.3f} ({((a < t) & (t < b)).mean():6.1%})"
            for e, a, b, t in zip(estimate, lower, upper, truth, strict=True)
        )
        print(f"  {method:<16}", *cells, f"missing {np.isnan(estimate).sum(axis=1)}", sep="   ", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as workers:
        for every, error_sd in ((4, 0), (1, 0), (4, 30), (1, 30)):
            batches = workers.map(partial(chain_walks, every, error_sd), range(REPLICATES // BATCH))
            show(f"A fix every {every} h, error {error_sd} m", [r for b in batches for r in b], TRUTH)
        show(f"Herds of {ANIMALS}", list(workers.map(herd, range(HERDS))), TRUTH)
        smooth = [r for batch in workers.map(smooth_walks, range(10)) for r in batch]
        show("Smooth walks: intercept, habitat, persistence", smooth, np.array([np.nan, SLOWING, np.nan]))
