"""Relative use against the stationary distributions of chains that are written out by hand."""

import numpy as np
import pytest
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.workflow.methods.base import Estimated
from ctds_dask.workflow.use.habitats import list_habitats
from ctds_dask.workflow.use.pairs import ends_of_walks
from ctds_dask.workflow.use.parts import RESTING, TOTAL, Formula, Parts, estimate_parts, pool_parts
from ctds_dask.workflow.use.resting import Joint
from tests.design.arrays import ArrayRaster

SIDE = 40
CELL = np.arange(SIDE**2).reshape(SIDE, SIDE)
NEIGHBOURS = [np.roll(CELL, shift, axis).ravel() for shift, axis in ((-1, 1), (1, 0), (1, 1), (-1, 0))]


def patches(width):
    """Of 0 and 1, on a torus."""
    return 1.0 * (gaussian_filter(np.random.default_rng(1).normal(size=CELL.shape), width, mode="wrap") > 0)


def moves(rates_to):
    """`rates_to` has each cell's rate toward each of the four neighbours."""
    return sum(
        sparse.csr_array((rate, (CELL.ravel(), to))) for rate, to in zip(rates_to, NEIGHBOURS, strict=True)
    )


def log_use(rates, x):
    """Of the cells where `x` is 1 against those where it is 0, from a matrix of rates between (state, cell)."""
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
    share = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    use = np.log(share.reshape(-1, x.size).sum(axis=0))
    return use[x == 1].mean() - use[x == 0].mean()


def formula(**changes):
    """For the intercept, a `location`, a `selection` and perhaps persistence."""
    weights = np.array([[0, -1.0, 0, 0], [0, 0, 1.0, 0]])
    return Formula(
        **{"column": 1, "weights": weights, "persistence": [], "at": {}, "reference": {}} | changes
    )


def with_persistence(x, rho):
    """The formula's total and the truth, when x slows by 0.3 and draws by 0.8."""
    blocks = [[None] * 4 for _ in range(4)]
    for last in range(4):
        for move, to in enumerate(NEIGHBOURS):
            rate = np.exp(0.3 * x + 0.8 * (x[to] - x) / 2 + rho * np.cos(np.pi / 2 * (move - last)))
            blocks[last][move] = sparse.csr_array((rate, (CELL.ravel(), to)))
    found = estimate_parts(formula(persistence=[3]), Estimated(np.array([0, 0.3, 0.8, rho])))
    return found.value[TOTAL], log_use(sparse.block_array(blocks).tocsr(), x)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 1.5])
def test_persistence_changes_what_steering_achieves_on_a_long_wave(rho):
    found, truth = with_persistence((1 + np.cos(2 * np.pi * (CELL.ravel() % SIDE) / SIDE)) / 2, rho)
    assert found == pytest.approx(truth, abs=0.02)


def test_in_small_patches_persistence_takes_less_away():
    found, truth = with_persistence(patches(1).ravel(), 1.5)
    assert found < truth < (found + 0.8 - 0.3) / 2


def with_states(x, speeds, rousing, settling, wide):
    """The formula's parts, and the truth, when x slows by 0.3, draws by 0.4, and favours rest."""
    count, on_rousing, on_settling = len(speeds) + 1, -0.2, 0.3
    travel = moves([np.exp(0.3 * x + 0.4 * (x[to] - x) / 2) for to in NEIGHBOURS])
    blocks = [[None] * count for _ in range(count)]
    for b in range(count - 1):
        blocks[b + 1][b + 1] = speeds[b] * travel
        blocks[b][b + 1] = sparse.diags_array(rousing[b] * np.exp(on_rousing * (x - x.mean())))
        blocks[b + 1][b] = sparse.diags_array(settling[b] * np.exp(on_settling * (x - x.mean())))
    estimate = np.array(
        [0, 0.3, 0.4, 0, *np.log([1e-9, *speeds, *rousing, *settling]), on_rousing, on_settling]
    )
    joint = Joint(
        estimate=estimate,
        covariance=np.full((len(estimate),) * 2, np.nan),
        df=np.full(len(estimate), np.inf),
        kinds=np.repeat([[0, 1, 0], [0, 0, 1]], [count, count - 1, count - 1], axis=1),
        columns=np.array([4, 4]),
        means=np.full(2, x.mean()),
        moves_at_rest=np.zeros(1),
        wide=np.full(4, wide),
    )
    found = estimate_parts(formula(at={4: 1.0}, reference={4: 0.0}), Estimated(estimate[:4]), joint)
    return found.value, log_use(sparse.block_array(blocks).tocsr(), x)


@pytest.mark.parametrize("wide", [0.0, 1.0])
def test_rest_adds_exactly_with_one_moving_state(wide):
    found, truth = with_states(patches(2).ravel(), [3.0], [0.2], [0.5], wide)
    assert found[TOTAL] == pytest.approx(truth, abs=1e-8)
    assert found[RESTING] > 0.3


@pytest.mark.parametrize("pace", [0.01, 0.5, 30])
def test_two_moving_states_are_followed_whatever_the_size_of_the_patches(pace):
    """The states' shares are 0.4, 0.4 and 0.2, and 0.1 switches an hour go each way between the moving ones."""
    x, speeds = patches(2), pace * np.array([1.0, 15.0])
    slow, fast = 4 * np.exp(0.3 * x).mean() * speeds * [0.4, 0.2]
    grid = Grid("EPSG:32613", 0.0, 0.0, 1.0, 9 * SIDE, 9 * SIDE)
    xy = np.column_stack(grid.centre_of(*(4 * SIDE + np.indices(x.shape).reshape(2, -1))))
    track = Track.__new__(Track)
    vars(track).update(xy=xy, time=np.zeros(len(xy)))
    seen = Surroundings(grid, {"x": ArrayRaster(np.tile(x, (9, 9)))}, track=track)
    pairs = ends_of_walks(seen, slow * fast / (slow + fast) / 0.1, np.random.default_rng(0))
    [habitat] = list_habitats({"x": Location(raster="x")})
    wide = habitat.correlations(pairs, seen)["x"]
    found, truth = with_states(x.ravel(), speeds, [0.3, 0.25], [0.3, 0.5], wide)
    assert found[TOTAL] == pytest.approx(truth, abs=0.025)


def test_a_population_pools_totals_that_are_sure_though_their_split_is_not():
    rng = np.random.default_rng(0)
    totals, slowing = rng.normal(0.5, 0.2, 12), rng.normal(0, 2, 12)
    animals = [
        Parts(np.array([slow, 0, total - slow, slow, total]), np.array([2, 0, 2, 2, 0.01]))
        for total, slow in zip(totals, slowing, strict=True)
    ]
    pooled = pool_parts([*animals, Parts(np.full(5, np.nan))], Parts(np.zeros(5), np.zeros(5)))
    assert pooled.value[TOTAL] == pytest.approx(totals.mean())
    assert pooled.value[:3].sum() == pytest.approx(totals.mean())
    assert pooled.se[TOTAL] == pytest.approx(totals.std(ddof=1) / np.sqrt(12), rel=0.02)


@pytest.mark.parametrize(("step", "least", "most"), [(0.5, 1.85, 2), (3, 1.3, 1.7), (20, 1, 1.05)])
def test_use_is_one_plus_the_correlation_times_a_step_selection_coefficient(step, least, most):
    """A step-selection function w with the symmetric kernel K is stationary at w · Kw."""
    x = gaussian_filter(np.random.default_rng(1).normal(size=(200, 200)), 2, mode="wrap")
    weight = np.exp(0.4 * (x := x / x.std()))
    use = weight * gaussian_filter(weight, step, mode="wrap")
    times = np.polyfit(x.ravel(), np.log(use).ravel(), 1)[0] / 0.4
    assert least < times < most
    assert times == pytest.approx(1 + (x * gaussian_filter(x, step, mode="wrap")).mean(), abs=0.03)
