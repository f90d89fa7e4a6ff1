"""What behavioural states and robust intervals cost when the model is right. It takes about two minutes."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import patches
from benchmarks.measure import heading
from ctds_dask.inference.exact.fit import ExactFit

TERMS = ("intercept", "habitat", "direction")
BATCHES, BATCH = 10, 10


def _of_terms(fit: ExactFit) -> dict[str, float]:
    """Each term's estimate, how much wider its robust interval is, and whether that covers the truth."""
    _, lower, upper = fit.robust_interval()
    wider = (upper - lower) / (fit.upper - fit.lower)
    columns = {
        "": fit.estimate,
        ", wider": wider,
        ", covered": (lower < patches.TRUTH) & (upper > patches.TRUTH),
    }
    return {term + what: float(values[j]) for what, values in columns.items() for j, term in enumerate(TERMS)}


def one_state(every: float, seed: int, count: int = BATCH) -> pd.DataFrame:
    rng, rows = np.random.default_rng([seed, int(every), 1]), []
    for walk in patches.walks(count, rng):
        fit = patches.exact(patches.thin(walk, every, 10, rng), states="auto", robust=True)
        rows.append({"right number": fit.coordinates.count == 1} | _of_terms(fit))
    return pd.DataFrame(rows)


def two_states(every: float, seed: int, count: int = BATCH) -> pd.DataFrame:
    rng, rows = np.random.default_rng([seed, int(every), 2]), []
    for walk in patches.resting_walks(count, rng, every):
        fit = patches.exact(
            replace(patches.landscape(), track=walk.track, animal="a"), states="auto", robust=True
        )
        row, found = {"right number": fit.coordinates.count == 2} | _of_terms(fit), fit.states
        if row["right number"]:
            row |= {
                "fixes in the right state": (found.behaving.argmax(axis=1) == walk.states).mean(),
                "share of rest, error": found.hours[0] / found.hours.sum() - (walk.states == 0).mean(),
                "hours of a rest (6)": found.hours[0] / found.switches[0],
                f"habitat on settling ({patches.SETTLING})": fit.coordinates.natural(fit.theta)[-1],
            }
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as workers:
        for trial, every in ((one_state, 4.0), (one_state, 1.0), (two_states, 1.0)):
            rows = pd.concat(workers.map(trial, [every] * BATCHES, range(BATCHES))).astype(float)
            heading(f"{trial.__name__}, a fix every {every:g} h; the truth is {patches.TRUTH}")
            print(rows.agg(["mean", "sem", "median", "count"]).T.round(3).to_string(), flush=True)
