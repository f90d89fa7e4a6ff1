"""How often population intervals cover the truth, in herds whose full paths are simulated from the model."""

import time
from collections import defaultdict

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Gradient, Location
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.rows import build_design
from ctds_dask.inference.glm import fit_glm
from ctds_dask.inference.pooling import pool
from ctds_dask.inference.rubin import half_width
from ctds_dask.prediction.simulate import simulate_visits
from tests.design.arrays import ArrayRaster

TERMS = "intercept", "cover", "uphill", "persistence"
MEAN, SD = np.array([-0.5, 0.4, -0.3, 0.5]), np.array([0.3, 0.2, 0.1, 0.15])
CORRELATION = np.array([[1, -0.5, 0, 0.4], [-0.5, 1, 0, 0], [0, 0, 1, 0], [0.4, 0, 0, 1]])
_SIDE = 1200


def simulate_fits(kinds: int, walks: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """True coefficients (kinds, 4), and the estimates (kinds, walks, 4) and covariances of walks with each.

    The coefficients are drawn, then given exactly the stated mean and covariance. Tracks last 30 to 120 h.
    """
    rng = np.random.default_rng(seed)
    rasters = {name: ArrayRaster(rng.normal(size=(_SIDE, _SIDE))) for name in "ch"}
    world = Surroundings(Grid("", 0, 0, 10, _SIDE, _SIDE), rasters)
    drivers = {"c": Location(raster="c"), "g": Gradient(raster="h"), "p": Persistence()}
    draws = rng.normal(size=(kinds, 4))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(kinds)
    truth, fits = MEAN + white @ np.linalg.cholesky(CORRELATION).T * SD, []
    for beta in truth:
        row, col = rng.integers(300, _SIDE - 300, (2, walks))
        for walk in simulate_visits(drivers, beta, world, (row, col), (0, rng.uniform(30, 120)), rng):
            design = build_design(walk, drivers, world)
            fits.append(fit_glm(design.x, design.z, design.tau))
    estimate = np.reshape([fit.estimate for fit in fits], (kinds, walks, 4))
    return truth, estimate, np.reshape([fit.covariance for fit in fits], (kinds, walks, 4, 4))


def coverage(
    fits: tuple[Floats, Floats, Floats], animals: int, herds: int, moderated: bool = True
) -> dict[str, Floats]:
    """The share (4,) of each kind of interval that covers, in herds drawn from the simulated animals."""
    truth, estimate, covariance = fits
    rng, hits = np.random.default_rng(animals), defaultdict(list)
    for _ in range(herds):
        kind, walk = rng.integers(len(truth), size=animals), rng.integers(estimate.shape[1], size=animals)
        found = pool(estimate[kind, walk], covariance[kind, walk], intercept=True)
        hits["mean"].append(abs(found.effects[0] - truth.mean(axis=0)) < half_width(found.se[0], found.df[0]))
        hits["new animal"].append((abs(truth - found.effects[0]) < found.prediction).mean(axis=0))
        hits["shrunken"].extend(abs(found.shrunken - truth[kind]) < half_width(found.shrunken_se, np.inf))
        if moderated:  # By a trait that has no effect.
            found = pool(
                estimate[kind, walk],
                covariance[kind, walk],
                np.arange(animals)[:, None] % 2.0,
                intercept=True,
            )
            hits["moderator"].append(abs(found.effects[1]) < half_width(found.se[1], found.df[1]))
    return {name: np.mean(covered, axis=0) for name, covered in hits.items()}


def main() -> None:
    started, fits = time.process_time(), simulate_fits(300, 8, seed=1)
    print("Coverage, %, of", ", ".join(TERMS))
    # Adding 10 SD to the cover, as elevation in metres would, ties the intercept to its coefficient.
    shift = np.eye(4)
    shift[0, 1] = -10
    shifted = fits[0] @ shift.T, fits[1] @ shift.T, shift @ fits[2] @ shift.T
    for animals in (8, 40):
        uncentred = {"uncentred": coverage(shifted, animals, 1500, moderated=False)["mean"]}
        for name, share in (coverage(fits, animals, 1500) | uncentred).items():
            print(f"{animals:3} animals, {name:11}", *(f"{100 * value:5.1f}" for value in share), flush=True)
    print(f"{time.process_time() - started:.0f} s of CPU")


if __name__ == "__main__":
    main()
