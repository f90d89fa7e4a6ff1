import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from ctds_dask.core.clock import Clock, sun_hours
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.rows import build_design
from ctds_dask.design.terms import Intercept, list_curves, list_terms
from ctds_dask.design.varying import Varying
from ctds_dask.design.visits import Visits, split_visits
from ctds_dask.inference.contrasts import estimable
from ctds_dask.inference.glm import fit_glm

GRID = Grid("EPSG:32613", 450_000.0, 4_400_000.0, 100.0, 10, 10)
DIEL = Varying(period="24h", knots="6h")


def hours(text):
    return np.array([pd.Timestamp(text).timestamp() / 3600])


def stays(time, end, move):
    cell = np.zeros(len(time), dtype=np.int64)
    move = np.append(move[:-1], -1).astype(np.int8)
    return Visits(time, np.diff(time, append=end), cell, cell, move, np.append(-1, move[:-1]).astype(np.int8))


@pytest.mark.parametrize("knots", [2, 3, 4, 12])
@pytest.mark.parametrize("cyclic", [True, False])
def test_the_basis_is_orthonormal_and_spans_the_cubic_splines(knots, cyclic):
    varying = Varying(period="24h" if cyclic else None, knots=f"{24 / knots}h")
    at = (np.arange(4800) + 0.5) / 200
    basis = np.column_stack([np.ones(len(at)), varying.basis(at, Clock(span=(0, 24)))])
    assert basis.T @ basis / len(at) == pytest.approx(np.eye(basis.shape[1]), abs=1e-4)
    weights = np.random.default_rng(0).normal(size=knots + 3)
    weights = weights[np.arange(knots + 3) % knots] if cyclic else weights
    spline = BSpline(np.arange(-3, knots + 4) * 24 / knots, weights, 3)(at)
    assert basis.shape[1] == (knots if cyclic else knots + 3)
    assert basis @ np.linalg.lstsq(basis, spline)[0] == pytest.approx(spline, abs=1e-9)


def test_time_of_day_follows_the_zone_through_daylight_saving():
    denver = Clock("America/Denver")
    assert DIEL.hours_into(hours("2024-01-10 19:00Z"), denver) == pytest.approx(12)
    assert DIEL.hours_into(hours("2024-07-10 19:00Z"), denver) == pytest.approx(13)


def test_a_year_starts_on_the_first_of_january_and_a_week_on_monday():
    for period in ("1y", "365d"):
        assert Varying(period=period, knots="1month").hours_into(hours("2031-01-01 00:00Z"), Clock()) == 0
    assert Varying(period="1w", knots="1d").hours_into(hours("2024-06-04 06:00Z"), Clock()) == pytest.approx(
        30
    )


def test_the_sun_clock_reads_6_at_sunrise_and_18_at_sunset():
    # London on 21 June 2024: the sun rose at 04:43, was highest at 13:02 and set at 21:21, all BST.
    for when, expected in (("03:43", 6), ("12:02", 12), ("20:21", 18)):
        assert sun_hours(hours(f"2024-06-21 {when}Z"), -0.13, 51.51) == pytest.approx(expected, abs=0.04)
    assert sun_hours(hours("2024-06-21 04:02Z"), 15.0, 78.0) == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": "24h", "knots": "7h"}, "do not divide"),
        ({"period": "24h", "knots": "24h"}, "two or more"),
        ({"period": "24h", "knots": "1min"}, "limit"),
        ({"period": "1y", "knots": "1month", "clock": "sun"}, "24h"),
    ],
)
def test_impossible_knots_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Varying(**keys)


@given(st.integers(0, 10_000), st.floats(0.05, 30))
def test_splitting_keeps_each_visits_time_and_move(seed, tick):
    rng = np.random.default_rng(seed)
    time = 4e5 + np.round(rng.exponential(2, 30).cumsum(), 1) + np.arange(30)
    whole = stays(time, time[-1] + 3, rng.integers(0, 4, 30))
    cuts = np.arange(4e5, time[-1] + 5, tick)
    pieces, visit = split_visits(whole, cuts)
    assert np.bincount(visit, pieces.tau) == pytest.approx(whole.tau, abs=1e-8)
    assert pieces.move[pieces.move >= 0].tolist() == whole.move[:-1].tolist()
    assert pieces.began == pytest.approx(whole.time[visit], abs=0)
    inside = (cuts > pieces.time[:, None] + 1e-8) & (cuts < (pieces.time + pieces.tau)[:, None] - 1e-8)
    assert not inside.any()


def walk_by_thinning(rate, ahead, start, end, rng):
    """Stays whose four rates are exp(rate(t) + ahead(t) · cos(turn)), with no ticks and no splines."""
    time, moves, last = [start], [], None
    for t in np.sort(rng.uniform(start, end, rng.poisson(4 * 3 * (end - start)))):
        way = rng.integers(4)
        turn = 0 if last is None else np.cos(np.pi / 2 * (way - last))
        if rng.random() < np.exp(rate(t) + ahead(t) * turn) / 3:
            time.append(t)
            moves.append(last := way)
    return stays(np.array(time), end, np.array([*moves, -1]))


def fitted_curves(drivers, visits, clock):
    surroundings = Surroundings(GRID, clock=clock)
    design = build_design(visits, drivers, surroundings)
    assert design.hours == pytest.approx(visits.tau.sum())
    fit = fit_glm(design.x, design.z, design.tau)
    for curve in list_curves(drivers, list_terms(drivers, surroundings), clock):
        se = np.sqrt(np.einsum("mi,ij,mj->m", curve.weights, fit.dispersion, curve.weights))
        yield curve.at, curve.weights @ fit.solution, se, estimable(curve.weights, fit.blind)


@pytest.mark.slow
def test_bands_cover_a_known_daily_cycle():
    def rate(t):
        return -0.8 + 0.7 * np.cos(2 * np.pi * (t - 20) / 24)

    def ahead(t):
        return 0.3 + 0.4 * np.sin(2 * np.pi * t / 24)

    drivers = {"intercept": Intercept(kind="intercept", varying=DIEL), "ahead": Persistence(varying=DIEL)}
    rng = np.random.default_rng(1)
    errors = []
    for _ in range(60):
        curves = fitted_curves(drivers, walk_by_thinning(rate, ahead, 480_000.0, 480_480.0, rng), Clock())
        errors.append(
            [(fit - truth(at)) / se for truth, (at, fit, se, _) in zip((rate, ahead), curves, strict=True)]
        )
    assert 0.92 < np.mean(np.abs(errors) < 1.96) < 0.98
    assert np.abs(np.mean(errors, axis=0)).max() < 0.6


def test_a_curve_is_known_just_where_the_animal_was_tracked():
    def ahead(t):
        return 0.8 - t / 1000

    visits = walk_by_thinning(lambda t: -0.5, ahead, 0.0, 500.0, np.random.default_rng(2))
    drivers = {"ahead": Persistence(varying=Varying(knots="250h"))}
    [(at, fit, se, known)] = fitted_curves(drivers, visits, Clock(span=(0.0, 1000.0)))
    assert known[at <= 500].all()
    assert not known[at > 550].any()
    assert np.abs((fit - ahead(at)) / se)[at <= 500].max() < 3


@pytest.mark.parametrize(("period", "elapsed"), [(12.42, 4), (12, 5), (168, 5)])
def test_only_a_cycle_of_the_calendar_jumps_with_daylight_saving(period, elapsed):
    midnight = np.datetime64("2024-03-10T07", "h").astype(float)
    at = Varying(period=f"{period}h", knots=f"{period / 2}h").hours_into(
        midnight + np.array([0, 4.0]), Clock("America/Denver")
    )
    assert np.diff(at) % period == pytest.approx(elapsed)
