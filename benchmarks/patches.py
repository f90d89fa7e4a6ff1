"""A landscape of patches and sites in memory, walks on it, and each method's fit to their fixes."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.drivers.targets import TowardFeatures
from ctds_dask.design.rows import build_design
from ctds_dask.design.states import Behaviour, StateModel, Switching, switching_drivers
from ctds_dask.design.visits import Visits, discretise
from ctds_dask.imputation.models import Ctcrw
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.fit import ExactFit, fit_exact
from ctds_dask.inference.exact.paths import PathSampler
from ctds_dask.inference.glm import fit_glm
from ctds_dask.inference.rubin import combine, complete_df, half_width
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.prediction.herd import Double, Simulated, simulate_herd
from ctds_dask.prediction.simulate import observe, simulate_visits
from ctds_dask.study.exact import ExactSettings
from tests.design.arrays import ArrayRaster

SIDE, CELL, HOURS = 400, 100.0, 14 * 24
TRUTH = np.array([-0.5, 0.6, 0.3])
Drivers = dict[str, Driver]
DRIVERS = {"habitat": Location(raster="habitat"), "direction": TowardFeatures(features="sites")}

# Rests last 6 h, and bouts of travel 3 h; in habitat, settling is e^0.5 times as quick. Rest has a move in 100 h.
SETTLING = 0.5
RESTING = Switching(
    Behaviour(
        np.array(
            [
                [-6.0, 0, 0, 0],
                [np.log(3), 0, 0, 0],
                [-np.log(6), 0, 0, 0],
                [-np.log(3) - 0.4 * SETTLING, 0, 0, SETTLING],
            ]
        )
    ),
    switching_drivers(DRIVERS, None, None),
)


@cache
def landscape() -> Surroundings:
    """Patches a few cells wide on 40 % of the area, and a site for every 4 km²."""
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5)
    habitat = ArrayRaster(field > np.quantile(field, 0.6))
    sites = Features.from_points(rng.uniform(0, SIDE * CELL, (SIDE**2 // 400, 2)))
    return Surroundings(Grid("", 0.0, SIDE * CELL, CELL, SIDE, SIDE), {"habitat": habitat}, {"sites": sites})


def walks(count: int, rng: np.random.Generator, beta: Floats = TRUTH) -> list[Visits]:
    start = rng.integers(SIDE // 4, 3 * SIDE // 4, (2, count))
    return simulate_visits(DRIVERS, beta, landscape(), tuple(start), (0, HOURS), rng)


def resting_walks(count: int, rng: np.random.Generator, every: float) -> list[Simulated]:
    """With `RESTING`'s two states, and fixes `every` so many hours that have 10 m of error."""
    found = []
    for start in rng.uniform(0.3, 0.7, (count, 2)) * SIDE * CELL:
        time = np.arange(0, HOURS + 1e-9, every)
        seen = tracked(time, np.tile(start, (len(time), 1)), 10)
        double = Double(TRUTH, seen, seen.track, RESTING)
        found += simulate_herd(DRIVERS, {"a": double}, int(rng.integers(2**62)), [0])["a"]
    return found


def tracked(time: Floats, xy: Floats, error_sd: float) -> Surroundings:
    error = np.tile(max(error_sd, 1e-3) ** 2 * np.eye(2), (len(time), 1, 1))
    return replace(landscape(), track=Track(time, xy, np.array([0, len(time)]), error, "a"), animal="a")


def thin(walk: Visits, every: float, error_sd: float, rng: np.random.Generator) -> Surroundings:
    time = np.arange(0, HOURS + 1e-9, every)
    return tracked(time, observe(walk, landscape().grid, time, error_sd, rng), error_sd)


def exact(
    surroundings: Surroundings, drivers: Drivers = DRIVERS, states: int | str = 1, robust: bool = False
) -> ExactFit:
    model = ExactSettings(states=states).model(drivers)
    held = LocalEvaluator(model.all_drivers, [surroundings])
    return fit_exact(model, surroundings, held, profiled=[True] * (1 + len(drivers)), robust=robust)


def rubin(paths: list[Visits], drivers: Drivers) -> Floats:
    """Estimates, and their lower and upper limits (3, terms)."""
    designs = [build_design(visits, drivers, landscape()) for visits in paths]
    fits = [fit_glm(design.x, design.z, design.tau) for design in designs]
    estimates, moves = np.array([fit.estimate for fit in fits]), np.array([fit.moves for fit in fits])
    found = combine(estimates, np.array([fit.covariance for fit in fits]), complete_df(moves, estimates))
    return found.estimate + np.outer([0, -1, 1], half_width(found.se, found.df))


def rubin_on_ctcrw(
    surroundings: Surroundings, rng: np.random.Generator, drivers: Drivers = DRIVERS, draws: int = 10
) -> Floats:
    model = Ctcrw.model_validate({"step": "6min"})
    draw = model.sampler(surroundings.track, model.fit(surroundings.track, CELL))
    return rubin([discretise(draw(k, rng), surroundings.grid) for k in range(draws)], drivers)


def rubin_on_ctds(
    fit: ExactFit,
    surroundings: Surroundings,
    rng: np.random.Generator,
    drivers: Drivers = DRIVERS,
    draws: int = 10,
) -> Floats:
    chain = PathSampler(fit, StateModel(drivers=drivers))
    found = rubin(
        [discretise(chain.draw(surroundings, rng), surroundings.grid) for _ in range(draws)], drivers
    )
    return np.where(fit.trouble == 0, found, np.nan)


def compare(
    walk: Visits, surroundings: Surroundings, rng: np.random.Generator, drivers: Drivers = DRIVERS
) -> dict[str, Floats]:
    """As `rubin` gives them, by method."""
    fit = exact(surroundings, drivers)
    drawn = rubin_on_ctds(fit, surroundings, rng, drivers)
    return {
        "true path": rubin([walk], drivers),
        "ctcrw + rubin": rubin_on_ctcrw(surroundings, rng, drivers),
        "exact": np.array([fit.estimate, fit.lower, fit.upper]),
        "ctds + rubin": drawn,
    }
