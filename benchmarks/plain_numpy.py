"""One lion imputation in plain NumPy, pandas and statsmodels: the baseline for the compiled kernels."""

from pathlib import Path as File

import numpy as np
import pandas as pd
import statsmodels.api as sm

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import MOVE_COL, MOVE_EAST, MOVE_NORTH, MOVE_ROW, Grid
from ctds_dask.core.track import Track
from ctds_dask.imputation.ctcrw import Walk
from ctds_dask.imputation.steps import make_steps


def draw(track: Track, walk: Walk, step: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Forward filtering and backward sampling over every step, both axes at once. One segment, round errors."""
    steps = make_steps(track, step)
    fix_at = {point: i for i, point in enumerate(steps.at)}
    gamma, power = walk.gamma, walk.sigma**2
    mean = np.array([track.xy[0], [0.0, 0.0]])
    covariance = np.diag([track.error[0, 0, 0], power / (2 * gamma)])
    history = []
    for j, dt in enumerate(np.diff(steps.time), 1):
        decay = np.exp(-gamma * dt)
        carry, settled = (1 - decay) / gamma, (1 - decay**2) / (2 * gamma)
        move = np.array([[1, carry], [0, decay]])
        noise = power * np.array(
            [[(dt - 2 * carry + settled) / gamma**2, carry**2 / 2], [carry**2 / 2, settled]]
        )
        ahead, spread = move @ mean, move @ covariance @ move.T + noise
        history.append((mean, covariance, move, ahead, spread))
        mean, covariance = ahead, spread
        if j in fix_at:
            gain = spread[:, 0] / (spread[0, 0] + track.error[fix_at[j], 0, 0])
            mean = ahead + np.outer(gain, track.xy[fix_at[j]] - ahead[0])
            covariance = spread - np.outer(gain, spread[0])
    state = mean + np.linalg.cholesky(covariance) @ rng.standard_normal((2, 2))
    xy = [state[0]]
    for mean, covariance, move, ahead, spread in reversed(history):
        back = np.linalg.solve(spread, move @ covariance).T
        root = np.linalg.cholesky(covariance - back @ move @ covariance)
        state = mean + back @ (state - ahead) + root @ rng.standard_normal((2, 2))
        xy.append(state[0])
    return steps.time, np.array(xy[::-1])


def cross_cells(time: Floats, xy: Floats, grid: Grid) -> pd.DataFrame:
    """Visits, from every crossing of a grid line sorted by time."""
    cells = np.column_stack([xy[:, 0] - grid.west, grid.north - xy[:, 1]]) / grid.resolution
    when, moves = [], []
    for axis, (up, down) in enumerate([(0, 2), (3, 1)]):
        value, whole = cells[:, axis], np.floor(cells[:, axis]).astype(int)
        count = np.abs(np.diff(whole))
        i = np.repeat(np.arange(len(count)), count)
        nth = np.arange(len(i)) - np.repeat(np.cumsum(count) - count, count)
        rising = whole[i + 1] > whole[i]
        line = np.where(rising, whole[i] + 1 + nth, whole[i] - nth)
        when.append(time[i] + (line - value[i]) / (value[i + 1] - value[i]) * (time[i + 1] - time[i]))
        moves.append(np.where(rising, up, down))
    order = np.argsort(np.concatenate(when))
    start, move = np.r_[time[0], np.concatenate(when)[order]], np.concatenate(moves)[order]
    row, col = (
        int(cells[0, 1]) + np.r_[0, MOVE_ROW[move].cumsum()],
        int(cells[0, 0]) + np.r_[0, MOVE_COL[move].cumsum()],
    )
    tau = np.diff(start, append=time[-1])
    return pd.DataFrame({"time": start, "tau": tau, "row": row, "col": col, "move": np.r_[move, -1]})


def fit(
    visits: pd.DataFrame, grid: Grid, habitat: Floats, sites: Floats, other: tuple[Floats, Floats], file: File
) -> Floats:
    """Build the design, write it as Parquet, and fit it."""
    here = np.column_stack(grid.centre_of(visits["row"].to_numpy(), visits["col"].to_numpy()))
    ways = np.array([MOVE_EAST, MOVE_NORTH])

    def toward(target: Floats) -> Floats:
        vector = target - here
        return (vector / np.hypot(*vector.T)[:, None] @ ways).ravel()

    move = visits["move"].to_numpy()
    rows = visits.loc[visits.index.repeat(4)].assign(
        z=(move[:, None] == np.arange(4)).ravel().astype(int),
        not_forest=habitat[visits["row"], visits["col"]].repeat(4),
        to_kill=toward(sites[np.linalg.norm(here[:, None] - sites, axis=2).argmin(axis=1)]),
        to_mother=toward(np.column_stack([np.interp(visits["time"], other[0], axis) for axis in other[1].T])),
        persistence=np.vstack([np.zeros(4), ways.T[move[:-1]] @ ways]).ravel(),
    )
    rows = rows.dropna()
    rows.to_parquet(file)
    x = sm.add_constant(rows[["not_forest", "to_kill", "to_mother", "persistence"]])
    return sm.GLM(rows["z"], x, sm.families.Poisson(), offset=np.log(rows["tau"])).fit().params.to_numpy()
