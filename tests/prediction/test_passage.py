import numpy as np
import pytest
from scipy.linalg import expm, null_space
from scipy.optimize import brentq

from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers.rasters import Destination, Gradient, Location
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.states import Behaviour, Switching
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import build_chain, build_state_chain
from ctds_dask.prediction.crossings import find_gates, pinch_points
from ctds_dask.prediction.loops import outflow, through_flow
from ctds_dask.prediction.passage import predict_passage
from ctds_dask.prediction.simulate import simulate_visits
from ctds_dask.prediction.solver import propagation, system
from tests.prediction.test_chain import CLIMB, two_hills, world

DRIVERS = {"stay": Location(raster="h"), "up": Gradient(raster="h"), "into": Destination(raster="h")}


def whole(seen):
    return Box(0, 0, seen.grid.rows, seen.grid.cols)


def random_chain(rng, shape, persistent, resting):
    wall = rng.random(shape) < 0.1
    wall[0], wall[:, -1] = False, False
    seen = world(rng.normal(size=shape), wall)
    drivers = DRIVERS | ({"on": Persistence()} if persistent else {})
    beta = rng.normal(0, 0.6, len(drivers) + 1)
    if not resting:
        return build_chain(drivers, beta, seen, whole(seen), 0.0)
    changes = np.zeros((4, len(beta) + 1))
    changes[:, 0], changes[2:, -1] = [-4, 0, -1, -0.5], [0.5, -0.5]
    switching = Switching(Behaviour(changes), {"h:switching": Location(raster="h")})
    return build_state_chain(drivers, beta, switching, seen, whole(seen), 0.0)


def cells(size, *numbers):
    return np.isin(np.arange(size), numbers)


def by_dense_algebra(chain, origin, goal, within):
    """By the textbook's two committors, which the code does not use."""
    kept = chain.patch == chain.patch[0]
    rates, cell = chain.generator().toarray()[np.ix_(kept, kept)], chain.cell[kept]
    a, b, size = origin[cell], goal[cell], chain.box.size
    use = null_space(rates.T)[:, 0]
    use /= use.sum()
    hours, free = np.zeros(len(cell)), ~(a | b)
    hours[~b] = np.linalg.solve(-rates[np.ix_(~b, ~b)], np.ones((~b).sum()))
    backward = rates.T * use / use[:, None]
    ahead, behind = 1.0 * b, 1.0 * a
    for chance, matrix, end in ((ahead, rates, b), (behind, backward, a)):
        chance[free] = np.linalg.solve(-matrix[np.ix_(free, free)], matrix[np.ix_(free, end)].sum(axis=1))
    flux = (use * behind)[:, None] * rates * ahead
    np.fill_diagonal(flux, 0)
    rate, between = flux[a].sum(), np.zeros((size, size))
    np.add.at(between, (cell[:, None], cell), flux / rate)
    net, cols = between - between.T, chain.box.cols
    flow = np.array([np.append(np.diag(net, 1), 0), np.append(np.zeros(cols), np.diag(net, -cols))])
    start = use * a / use[a].sum()

    def arrived(time):
        return 1 - (start[~b] @ expm(time * rates[np.ix_(~b, ~b)])).sum()

    with np.errstate(invalid="ignore"):
        travel = np.bincount(cell, use * hours, size) / np.bincount(cell, use, size)
    return {
        "travel": travel,
        "flow": flow,
        "mean": start @ hours,
        "median": brentq(lambda time: arrived(time) - 0.5, 0, 2 * start @ hours),
        "chances": [arrived(time) for time in within],
        "crossing_hours": use @ (ahead * behind) / rate,
        "per_year": rate * 8765.82,
    }


@pytest.mark.slow
@pytest.mark.parametrize("way", ["ticks", "leaps", "single precision"])
@pytest.mark.parametrize(
    ("persistent", "resting"), [(False, False), (True, False), (False, True), (True, True)]
)
def test_agrees_with_dense_algebra(monkeypatch, persistent, resting, way):
    monkeypatch.setattr(propagation, "is_short", lambda own, hours: hours < (1e4 if way == "ticks" else 0.2))
    if way == "single precision":
        monkeypatch.setattr(system, "_LEAST_FOR_SINGLE", 0)
    rng = np.random.default_rng([persistent, resting, len(way)])
    chain = random_chain(rng, (4, 6) if persistent else (7, 9), persistent, resting)
    origin, goal = cells(chain.box.size, 0, 1), cells(chain.box.size, chain.box.size - 1)
    within = [0.1, 3.0, 30.0, 3000.0]
    found = predict_passage(chain, origin, goal, within)
    for name, exact in by_dense_algebra(chain, origin, goal, within).items():
        ours = np.reshape(getattr(found, name), np.shape(exact))
        loose = name in ("median", "chances")
        ours = np.nan_to_num(ours) if name == "flow" else ours
        np.testing.assert_allclose(ours, exact, rtol=1e-4 if loose else 1e-7, atol=1e-5 if loose else 1e-10)


def test_a_symmetric_walk_flows_as_the_current_in_a_network_of_resistors():
    rng, shape = np.random.default_rng(3), (9, 12)
    h = rng.normal(size=shape).astype(np.float32).astype(float)
    seen = world(h)
    drivers = {"from": Location(raster="h"), "into": Destination(raster="h")}
    chain = build_chain(drivers, np.array([0, 0.5, 0.5]), seen, whole(seen), 0.0)
    number, laplacian = np.arange(h.size).reshape(shape), np.zeros((h.size, h.size))
    for one, other in ((number[:, :-1], number[:, 1:]), (number[1:], number[:-1])):
        laplacian[one, other] = laplacian[other, one] = -np.exp((h.flat[one] + h.flat[other]) / 2)
    conductance = -laplacian
    np.fill_diagonal(laplacian, conductance.sum(axis=1))
    volts = np.linalg.pinv(laplacian) @ (1.0 * cells(h.size, 14) - cells(h.size, 93))
    current = conductance * (volts[:, None] - volts)

    found = predict_passage(chain, cells(h.size, 14), cells(h.size, 93), [])
    np.testing.assert_allclose(found.flow[0, :, :-1], current[number[:, :-1], number[:, 1:]], atol=1e-10)
    np.testing.assert_allclose(found.flow[1, 1:], current[number[1:], number[:-1]], atol=1e-10)
    np.testing.assert_allclose(found.route(), found.flow, atol=1e-10)
    back = predict_passage(chain, cells(h.size, 93), cells(h.size, 14), [])
    assert found.mean + back.mean == pytest.approx(h.size * (volts[14] - volts[93]))  # The commute time.


@pytest.mark.slow
@pytest.mark.parametrize("persistent", [False, True])
def test_agrees_with_long_walks(persistent):
    wall = np.zeros((5, 6), bool)
    wall[1:4, 3] = True
    seen = world(np.random.default_rng(0).normal(size=wall.shape), wall)
    drivers = DRIVERS | ({"on": Persistence()} if persistent else {})
    beta = np.array([0, 0.4, 0.5, -0.2, 1.0][: len(drivers) + 1])
    chain = build_chain(drivers, beta, seen, whole(seen), 0.0)
    found = predict_passage(chain, cells(30, 12), cells(30, 17), [10.0])
    walks = simulate_visits(drivers, beta, seen, np.zeros((2, 200), int), (0, 1000), np.random.default_rng(2))

    moves, crossings, waits, stays = np.zeros((30, 30)), [], [], []
    for walk in walks:
        cell = walk.row * 6 + walk.col
        ends, arrivals = np.flatnonzero(np.isin(cell, (12, 17))), np.flatnonzero(cell == 17)
        for k in np.flatnonzero(np.diff(cell[ends]) > 0):
            np.add.at(moves, (cell[ends[k] : ends[k + 1]], cell[ends[k] + 1 : ends[k + 1] + 1]), 1)
            crossings.append(walk.time[ends[k + 1]] - walk.time[ends[k] + 1])
        for visit in np.flatnonzero((cell == 12) & (walk.time > 30) & (walk.time < 600)):
            waits.append(walk.time[arrivals[arrivals > visit][0]] - walk.time[visit] - walk.tau[visit] / 2)
            stays.append(walk.tau[visit])
    net = (moves - moves.T) / len(crossings)
    np.testing.assert_allclose(np.nan_to_num(found.flow[0].ravel()[:-1]), np.diag(net, 1), atol=0.06)
    np.testing.assert_allclose(np.nan_to_num(found.flow[1].ravel()[6:]), np.diag(net, -6), atol=0.06)
    assert found.crossing_hours == pytest.approx(np.mean(crossings), rel=0.05)
    assert found.per_year == pytest.approx(len(crossings) / 200_000 * 8766, rel=0.05)
    assert found.mean == pytest.approx(np.average(waits, weights=stays), rel=0.06)
    for time, chance in ((10, found.chances[0]), (found.median, 0.5)):
        assert np.average(np.array(waits) < time, weights=stays) == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize("persistent", [False, True])
def test_one_gap_takes_all_the_flow_and_none_joins_nothing(persistent):
    wall = np.zeros((11, 15), bool)
    wall[:, 7] = True
    drivers = DRIVERS | ({"on": Persistence()} if persistent else {})

    def cross():
        seen = world(np.random.default_rng(0).normal(size=wall.shape), wall)
        chain = build_chain(drivers, np.full(len(drivers) + 1, 0.3), seen, whole(seen), 0.0)
        return predict_passage(chain, cells(wall.size, 16), cells(wall.size, 28), [24.0])

    shut = cross()
    assert (shut.starts, shut.mean, shut.chances[0], np.nanmax(abs(shut.flow))) == ([], np.inf, 0, 0)
    assert np.isnan(shut.travel[:, :8]).all()
    assert np.isfinite(shut.travel[:, 8:]).all()
    wall[9, 7] = False
    found = cross()
    for flow in (found.flow, found.route()):
        np.testing.assert_allclose([*flow[0, 9, 6:8], through_flow(flow)[9, 7]], 1, rtol=1e-10)
    assert (
        pinch_points(through_flow(found.route()), cells(wall.size, 16, 28).reshape(wall.shape))[0]
        == 9 * 15 + 7
    )


def test_an_eddy_is_in_the_net_flow_but_not_in_the_route_which_still_goes_round_the_same_way():
    """The animal circles an island anticlockwise, and seldom strays to the goal in the corner."""
    row, col = np.mgrid[-10:11, -10:11]
    seen, radius = world(0.0 * row, np.hypot(row, col) < 3), np.hypot(row, col).ravel()
    chain = build_chain({}, np.zeros(1), seen, whole(seen), 0.0)
    down, east = row.ravel()[chain.cell], col.ravel()[chain.cell]
    turn, pull = np.array([down, east, -down, -east]), np.array([-east, down, east, -down])
    chain.rates[:] *= np.exp((turn + 0.5 * pull) / radius[chain.cell]).T

    found = predict_passage(chain, cells(441, 0), cells(441, 440), [])
    assert np.nanmax(through_flow(found.flow)) > 20
    assert np.nanmax(through_flow(found.route())) <= 1
    np.testing.assert_allclose(
        outflow(np.nan_to_num(found.route())), outflow(np.nan_to_num(found.flow)), atol=1e-9
    )
    route = predict_passage(chain, cells(441, *range(210, 218)), cells(441, *range(223, 231)), []).route()
    assert route[0, 13:, 10].sum() > 0.95  # From west to east by the south.


def test_any_closed_line_round_the_origin_carries_one_crossing():
    rng = np.random.default_rng(4)
    chain = random_chain(rng, (14, 17), persistent=False, resting=False)
    found = predict_passage(chain, cells(14 * 17, 6 * 17 + 6), cells(14 * 17, 16), [])
    angle = np.append(np.linspace(0, 2 * np.pi, 9)[:-1], 0)
    for radius in [*rng.uniform(12, 55, (20, 8)), np.full(8, 20.0), np.tile([20, 20 * 2**0.5], 4)]:
        ring = np.append(radius, radius[0]) * np.array([np.cos(angle), np.sin(angle)])
        xy = (ring.T + np.array([65, -65])).round(9)
        gates = find_gates(np.vstack([xy, xy + 1000]), np.repeat([0, 1], 9), 2, Grid("", 0, 0, 10, 14, 17))
        np.testing.assert_allclose([gates.carried(found.flow), gates.carried(found.route())], [[1, 0]] * 2)


def test_a_rare_crossing_keeps_its_digits_and_a_hopeless_one_is_refused():
    """In one dimension the mean time is a double sum."""
    for height, refused in ((20, False), (200, True)):
        h = np.round(height * np.abs(np.linspace(-1, 1, 41)))[None]
        seen = world(h)
        chain = build_chain(CLIMB, np.array([0, 0, 1.0]), seen, whole(seen), 0.0)
        if refused:
            with pytest.raises(InputError, match="so firmly"):
                predict_passage(chain, cells(41, 0), cells(41, 40), [])
            continue
        use, step = np.exp(2 * h[0, :-1]), np.exp(np.diff(h[0]))
        mean = (use.cumsum() / (use * step)).sum()
        found = predict_passage(chain, cells(41, 0), cells(41, 40), [mean / 100, mean])
        assert found.mean == pytest.approx(mean, rel=1e-10)
        assert found.median == pytest.approx(np.log(2) * mean, rel=1e-4)
        np.testing.assert_allclose(found.chances, -np.expm1([-0.01, -1]), atol=1e-5)
        np.testing.assert_allclose(found.flow[0, 0, :-1], 1, rtol=1e-9)


def test_a_flow_that_rounding_would_swamp_is_refused():
    seen = world(two_hills(22))
    chain = build_chain(CLIMB, np.array([0, 0, 1.0]), seen, whole(seen), 0.0)
    with pytest.raises(InputError, match="so firmly"):
        predict_passage(chain, cells(45 * 70, 20 * 70 + 15), cells(45 * 70, 20 * 70 + 69), [])


@pytest.mark.slow
def test_leaps_agree_with_ticks_under_any_drift(monkeypatch):
    rng = np.random.default_rng(5)
    for slope in (0.0, 0.3, 1.0, 3.0):
        seen = world(np.arange(300.0) + rng.normal(0, 0.3, (3, 300)))
        chain = build_chain({"up": Gradient(raster="h")}, np.array([0, slope]), seen, whole(seen), 0.0)
        own, stopped, start = chain.system(), chain.cell % 300 == 299, 1.0 * (chain.cell == 0)
        mean = start @ own.expected_gain(stopped, 1.0)
        found = []
        for shortest in (np.inf, mean / 500):
            monkeypatch.setattr(propagation, "is_short", lambda _, hours, most=shortest: hours < most)
            survival = propagation.Survival(own, stopped, start)
            chances = [survival.at(share * mean) for share in (2, 1.1, 1, 0.9, 0.5, 0.1, 0.01)]
            found.append(
                [*chances, survival.median(mean) / mean, *propagation.advance(own, stopped, start, mean / 2)]
            )
        np.testing.assert_allclose(*found, atol=2e-5)


def test_patches_count_by_their_cells_of_the_origin():
    wall = np.zeros((9, 6), bool)
    wall[1] = True
    seen = world(np.zeros(wall.shape), wall)
    chain = build_chain({}, np.zeros(1), seen, whole(seen), 0.0)
    narrow, wide, both = (
        predict_passage(chain, cells(54, *origin), cells(54, 5, 53), [20.0])
        for origin in ([0], [48], [0, 48])
    )
    assert both.starts == [1, 1]
    for name in ("mean", "chances", "per_year"):
        assert getattr(both, name) == pytest.approx((getattr(narrow, name) + getattr(wide, name)) / 2)
    assert both.flow[0, 0, 2] == pytest.approx(narrow.per_year / (narrow.per_year + wide.per_year))
    np.testing.assert_allclose(through_flow(narrow.route())[0], 1)
