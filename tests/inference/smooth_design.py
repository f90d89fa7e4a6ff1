"""A fixed Poisson design with a hump, a threshold and a daily cycle. `python -m` this writes it as CSV."""

import sys

import numpy as np
import pandas as pd
from scipy import stats

HUMP_KNOTS = (-3.0, -1.6, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0, 1.6, 3.0)
STEP_KNOTS = (0.0, 40.0, 100.0, 180.0, 280.0, 400.0, 550.0, 750.0, 1000.0)


def smooth_design(rows=12_000):
    """Multiples of irrational numbers stand for random ones, so it is the same on every machine."""
    even = (np.arange(1, rows + 1)[:, None] ** 2 * np.sqrt([2, 3, 5, 7, 11, 13]) % 1).T
    table = pd.DataFrame(
        {
            "hump": stats.norm.ppf(0.002 + 0.996 * even[0]),
            "step": 1000 * even[1] ** 2,
            "hour": 24 * even[2],
            "plain": even[3] - 0.5,
            "tau": 0.2 + even[4],
        }
    )
    log_rate = -2.3 + 1.2 * np.exp(-(table["hump"] ** 2)) + 0.8 / (1 + np.exp((250 - table["step"]) / 50))
    log_rate += 0.4 * np.sin(table["hour"] * np.pi / 12) + 0.5 * table["plain"]
    return table.assign(z=stats.poisson.ppf(even[5], table["tau"] * np.exp(log_rate)))


if __name__ == "__main__":
    smooth_design().to_csv(sys.stdout, index=False)
