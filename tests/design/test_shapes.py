from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space

from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.periods import periods_of
from ctds_dask.core.track import Track
from ctds_dask.design.availability import available, choose_knots, place_knots, stated_knots_notes
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.column import EVERY_ANIMAL, Column
from ctds_dask.design.drivers.given import as_driver
from ctds_dask.design.drivers.product import resolve_products
from ctds_dask.design.rows import driver_values
from ctds_dask.design.splines import bends_on
from ctds_dask.design.states import switching_drivers
from ctds_dask.design.terms import list_terms
from ctds_dask.design.varying import Varying
from ctds_dask.design.visits import visits_at
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import build_chain
from tests.design.arrays import ArrayRaster

GRID = Grid("", 0.0, 600.0, 100.0, 6, 7)
HEIGHT = np.random.default_rng(1).normal(50, 10, (6, 7))
COVER = np.random.default_rng(2).integers(1, 4, (6, 7))
ROW, COL = np.divmod(np.arange(42), 7)
POND = np.array([[130.0, 420.0]])
FROM_POND = np.hypot(*(np.array(GRID.centre_of(ROW, COL)) - POND.T))
HEAT = Column(
    {EVERY_ANIMAL: np.arange(5.0)}, {EVERY_ANIMAL: periods_of(np.arange(5.0), "previous")}, 2.0, 1.5
)
SEEN = Surroundings(
    GRID,
    {
        "height": ArrayRaster(HEIGHT),
        "cover": ArrayRaster(COVER, {1: "grass", 2: "wood", 3: "marsh"}, 1),
        "wet": ArrayRaster(COVER == 3),
    },
    {"pond": Features.from_points(POND)},
    columns={("weather", "heat"): HEAT},
)
KNOTS = (30.0, 44.0, 50.0, 55.0, 70.0)
knot_sets = st.lists(st.floats(0.05, 20), min_size=2, max_size=12).map(
    lambda gaps: tuple(np.cumsum([-7, *gaps]))
)


def driver(kind, **keys):
    return as_driver({"kind": kind, **keys})


def tracked(*xy):
    time = np.arange(len(xy), dtype=float)
    track = Track(time, np.array(xy, float), np.array([0, len(xy)]), np.zeros((len(xy), 2, 2)), "a")
    return replace(SEEN, track=track, animal="a")


@given(knot_sets)
def test_a_line_and_the_bends_make_any_natural_spline_and_measure_its_roughness(knots):
    bends, at = bends_on(knots), np.linspace(knots[0], knots[-1], 20_001)
    spline = CubicSpline(knots, np.cos(np.arange(len(knots)) ** 2), bc_type="natural")
    weights = np.linalg.solve(
        np.vstack([np.ones(len(knots)), knots, bends(np.array(knots))]).T, spline(knots)
    )
    assert_allclose(weights[0] + weights[1] * at + weights[2:] @ bends(at), spline(at), atol=1e-7)
    roughness = np.trapezoid(spline(at, 2) ** 2, at) * (knots[-1] - knots[0]) ** 3
    assert bends.roughness @ weights[2:] ** 2 == pytest.approx(roughness, rel=0.02)
    assert (np.diff(bends.roughness) > 0).all()


def test_beyond_the_knots_a_bend_goes_straight_on_and_what_is_unknown_stays_so():
    values = bends_on(KNOTS)(np.array([[69.999, 70, 80, 90], [30.001, 30, 20, np.nan]]))
    assert_allclose(
        (values[:, 0, 2:] - values[:, 0, 1:3]) / 10, np.diff(values[:, 0, :2]).repeat(2, 1) / 0.001, 1e-4
    )
    assert_allclose(
        (values[:, 1, 2] - values[:, 1, 1]) / 10, (values[:, 1, 1] - values[:, 1, 0]) / 0.001, 1e-4
    )
    assert np.isnan(values[:, 1, 3]).all()


@pytest.mark.parametrize("period", ["24h", None])
def test_the_roughness_of_a_smooth_curve_in_time_is_its_squared_second_derivative(period):
    clock, at = Clock(span=(0.0, 24.0)), np.linspace(0, 24, 4801)
    varying = Varying(knots="3h", period=period, smooth=True)
    basis = varying.basis(at, clock)
    bent = np.diff(basis, 2, axis=0) / (at[1] / 3) ** 2
    assert_allclose(
        bent.T @ bent * at[1] / 3, np.diag(varying.roughness(clock)), atol=0.02 * (bent**2).mean() * 8
    )
    plain = Varying(knots="3h", period=period).basis(at, clock)
    assert_allclose(basis @ np.linalg.lstsq(basis, plain)[0], plain, atol=1e-9)
    assert (varying.roughness(clock) == 0).sum() == (period is None)


@pytest.mark.parametrize(
    ("keys", "beta", "log_use"),
    [
        ({"raster": "height"}, [0.07], 0.07 * HEIGHT),
        ({"raster": "height", "standardize": True}, [0.7], 0.7 * HEIGHT / HEIGHT.std()),
        ({"raster": "cover"}, [0.5, -1.0], 0.5 * (COVER == 2) - 1.0 * (COVER == 3)),
        ({"raster": "cover", "reference": "wood"}, [0.5, -1.0], 0.5 * (COVER == 1) - 1.0 * (COVER == 3)),
        ({"features": "pond", "unit": "km"}, [-3.0], -0.003 * FROM_POND),
        (
            {"raster": "height", "shape": "quadratic", "knots": [30, 52, 70]},
            [0.02, -0.004],
            0.02 * HEIGHT - 0.004 * (HEIGHT - 52) ** 2,
        ),
        (
            {"raster": "height", "shape": "smooth", "knots": KNOTS},
            [0.02, 0.5, -0.3, 0.2],
            0.02 * HEIGHT + np.tensordot([0.5, -0.3, 0.2], bends_on(KNOTS)(HEIGHT), 1),
        ),
    ],
)
def test_a_coefficient_of_selection_is_the_log_of_long_run_relative_use(keys, beta, log_use):
    chain = build_chain(
        {"x": driver("selection", **keys)}, np.array([0.3, *beta]), SEEN, Box(0, 0, 6, 7), 0.0
    )
    [steady] = null_space(chain.generator().toarray().T).T
    use = np.exp(log_use.ravel())
    assert_allclose(steady / steady.sum(), use / use.sum(), rtol=1e-5)


def test_selection_is_half_the_difference_to_each_neighbour():
    values = driver("selection", raster="height").values(visits_at(np.zeros(1), ROW[[9]], COL[[9]]), SEEN)
    assert_allclose(values[0, 0], (HEIGHT[[1, 0, 1, 2], [3, 2, 1, 2]] - HEIGHT[1, 2]) / 2)


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "location", "raster": "height"},
        {"kind": "destination", "raster": "height"},
        {"kind": "distance_to_features", "features": "pond"},
        {"kind": "table", "table": "weather", "column": "heat"},
        {"kind": "gradient", "raster": "height", "unit_length": False},
        {"kind": "vector_field", "east": "height", "north": "wet", "axes": "grid"},
    ],
)
def test_any_amount_can_be_squared_about_its_centre(keys):
    visits = visits_at(np.array([0.5, 3.5]), ROW[[9, 24]], COL[[9, 24]])
    [straight] = as_driver(keys).values(visits, SEEN)
    curved = as_driver(keys | {"shape": "quadratic", "knots": [-1, 2, 90]})
    assert curved.terms("x", SEEN) == ["x", "x:squared"]
    assert_allclose(curved.values(visits, SEEN), [straight, (straight - 2) ** 2])


def test_only_the_straight_term_of_a_curve_varies_multiplies_or_drives_switching():
    curved = {
        "raster": "height",
        "shape": "smooth",
        "knots": KNOTS,
        "varying": {"period": "24h", "knots": "8h"},
    }
    given = {"x": driver("location", **curved), "wet": driver("location", raster="wet")}
    drivers = resolve_products(given | {"both": driver("product", of=["x", "wet"])})
    names = [term.name for term in list_terms(drivers, SEEN)]
    assert names == ["x", "x:b1", "x:b2", "x:b3", "x:s1", "x:s2", "wet", "both"]
    values = driver_values(visits_at(np.zeros(42), ROW, COL), drivers, SEEN)[..., 0]
    assert_allclose(values[-1], (HEIGHT * (COVER == 3)).ravel(), rtol=1e-6)
    assert np.ptp(values[4] / values[0]) < 1e-6
    assert [t.name for t in list_terms(switching_drivers(given, None, None), SEEN)] == [
        "x:switching",
        "wet:switching",
    ]


def test_selection_drives_switching_only_if_it_is_named():
    drivers = {"x": driver("selection", features="pond", unit="km")}
    assert not switching_drivers(drivers, None, None)
    assert switching_drivers(drivers, ["x"], None) == {
        "x:switching": driver("distance_to_features", features="pond", unit="km")
    }


def test_what_was_available_is_where_each_step_ended_or_could_have():
    amounts = available(driver("selection", raster="height"), tracked((250, 350), (450, 350)))
    assert set(amounts) == set(HEIGHT[[2, 0, 2, 4], [4, 2, 0, 2]])


@given(st.integers(0, 10_000), st.sampled_from(["quadratic", "smooth"]), st.floats(-6, 6), st.floats(0, 0.98))
def test_the_knots_that_are_chosen_are_valid_and_span_the_amounts(seed, shape, digits, zeros):
    rng = np.random.default_rng(seed)
    amounts = np.sort(np.append(rng.lognormal(0, 2, 196) * (rng.random(196) > zeros), [1, 2, 3])) * 10**digits
    knots = choose_knots(shape, amounts)
    assert driver("location", raster="height", shape=shape, knots=knots).knots == knots
    assert [knots[0], knots[-1]] == pytest.approx([amounts[0], amounts[-1]], abs=0.01 * np.ptp(amounts))


@pytest.mark.parametrize(
    ("raster", "message"),
    [("wet", "drivers.x: round the fixes its value is only 0 or 1"), ("cover", '"cover" holds classes')],
)
def test_a_raster_that_can_show_no_curve_is_refused(raster, message):
    herd = [tracked((250, 350), (450, 350), (350, 150), (150, 250), (250, 450))]
    with pytest.raises(InputError, match=message):
        place_knots({"x": driver("selection", raster=raster, shape="smooth")}, herd)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "selection"}, "either a `raster`, or `features`"),
        ({"kind": "selection", "raster": "a", "features": "b"}, "either a `raster`, or `features`"),
        ({"kind": "selection", "features": "b", "standardize": True}, "go with a `raster`"),
        ({"kind": "selection", "raster": "a", "unit": "km"}, "goes with `features`"),
        ({"kind": "location", "raster": "a", "knots": [1, 2, 3]}, "needs `shape"),
        ({"kind": "location", "raster": "a", "shape": "quadratic", "knots": [1, 2]}, "takes 3 `knots`"),
        ({"kind": "location", "raster": "a", "shape": "smooth", "knots": [1, 3, 2]}, "3 is followed by 2"),
        ({"kind": "location", "raster": "a", "shape": "smooth", "knots": 5}, "should list the amounts"),
        ({"kind": "location", "raster": "a", "derive": "slope"}, "belongs in the catalog"),
        ({"kind": "persistence", "shape": "smooth"}, 'unknown key "shape"'),
        (
            {"kind": "product", "of": ["b", {"kind": "location", "raster": "a", "shape": "smooth"}]},
            "a factor is a straight line",
        ),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        as_driver(keys)


def test_knots_in_another_unit_do_not_pass_for_a_straight_response():
    def notes(*knots):
        drivers = {"x": driver("selection", raster="height", shape="smooth", knots=knots)}
        return stated_knots_notes(drivers, [tracked((250, 350), (450, 350), (350, 150), (150, 250))])

    assert not notes(*KNOTS)
    assert notes(0, 50_000, 100_000)[0].startswith("x can hardly bend")
    with pytest.raises(InputError, match=r"drivers\.x: its `knots` run from 0 to 0\.1, and its values"):
        notes(0, 0.05, 0.1)
