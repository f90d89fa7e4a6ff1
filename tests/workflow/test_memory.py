"""What `check` foresees of memory, and the models that are refused for their size."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

import ctds_dask
from ctds_dask.inference.lasso.path import fit_path
from ctds_dask.inference.lasso.score import Block, score_animal
from ctds_dask.study.load import load_study
from ctds_dask.workflow import memory
from tests.support import CELLS, ctds, make_fixes, write_raster, write_study

BARE = {"catalog": {}, "telemetry": "herd", "grid": {"resolution": 100}}
ONE = {"kind": "persistence"}
COVER = {"kind": "location", "raster": "habitat"}


def with_classes(folder, fixes=None, **changes):
    """A study whose raster has 400 classes."""
    study = write_study(folder, fixes, **{"drivers": {"cover": COVER}} | changes)
    write_raster(folder / "habitat.tif", np.arange(CELLS**2).reshape(CELLS, CELLS) % 400)
    return study


def check(study):
    return ctds_dask.check(study, progress=False)


def test_too_many_drivers_are_refused():
    with pytest.raises(ctds_dask.InputError, match="drivers: there are 2,000, and the limit is 1,500 terms"):
        check(BARE | {"drivers": {f"d{i}": ONE for i in range(2000)}})


@pytest.mark.parametrize("written", ["by name", "by name, outermost first", "in place", "in place, doubling"])
def test_products_nested_deep_are_refused(written):
    drivers = {"d0": ONE} | {f"d{i + 1}": {"kind": "product", "of": [f"d{i}"] * 2} for i in range(30)}
    if "outermost" in written:
        drivers = dict(reversed(drivers.items()))
    if "in place" in written:
        nested = ONE
        for _ in range(30):
            nested = {"kind": "product", "of": [nested, nested if "doubling" in written else ONE]}
        drivers = {"nested": nested}
    with pytest.raises(ctds_dask.InputError, match="has over 16 factors, the limit"):
        check(BARE | {"drivers": drivers})


def test_a_product_at_the_limit_is_accepted(tmp_path):
    drivers = {"d0": ONE} | {f"d{i + 1}": {"kind": "product", "of": [f"d{i}"] * 2} for i in range(4)}
    assert len(load_study(write_study(tmp_path, drivers=drivers)).drivers) == 5


@pytest.mark.parametrize(
    ("driver", "count"),
    [
        ({"kind": "product", "of": [COVER] * 3}, 399**3),
        (COVER | {"varying": {"period": "24h", "knots": "6h"}}, 1596),
    ],
)
def test_classes_that_multiply_into_too_many_terms_are_refused(tmp_path, driver, count):
    with pytest.raises(ctds_dask.InputError, match=f"{count:,} terms.* the limit is 1,500"):
        check(with_classes(tmp_path, drivers={"many": driver}))


@pytest.mark.slow
def test_check_counts_a_hessian_for_each_imputation_and_refuses_too_many(tmp_path):
    def study(method, draws):
        return with_classes(tmp_path, methods=[method], imputation={"draws": draws})

    stacked, apart = (check(study(method, 100)).memory_bytes for method in ("group_lasso", "mi_group_lasso"))
    assert apart > stacked + 100 * 10 * 400**2 * 8
    assert f"{apart / 1e9:.1f} GB of memory" in " ".join(ctds("check", tmp_path / "study.yaml").out.split())
    for command in (check, partial(ctds_dask.run, out=tmp_path / "out", progress=False)):
        with pytest.raises(ctds_dask.InputError, match=r"mi_group_lasso would need .* the limit is 64 GB"):
            command(study("mi_group_lasso", 2000))


def test_a_herd_whose_fits_the_client_cannot_hold_is_refused(tmp_path):
    study = with_classes(tmp_path, make_fixes("abcdefgh"), methods=["rubin"], imputation={"draws": 2000})
    with pytest.raises(ctds_dask.InputError, match=r"the fits of 8 animals would need .* the limit is 64 GB"):
        check(study)


@pytest.mark.slow
def test_the_estimate_for_a_lasso_is_near_what_it_allocates(tmp_path):
    rng, terms, draws, folds = np.random.default_rng(0), 40, 4, 3
    lasso = {"folds": folds, "penalties": 12}
    study = load_study(write_study(tmp_path, imputation={"draws": draws}, lasso=lasso, intervals="model"))
    blocks = [
        Block(rng.normal(size=(terms, 200)), rng.poisson(1, 200), np.ones(200), fold, 1 / draws, copy)
        for fold in range(folds)
        for copy in range(draws)
    ]
    fit = partial(fit_path, partial(score_animal, blocks), np.arange(terms) // 4, copies=draws, **lasso)
    fit()  # Loads the kernels.
    tracemalloc.start()
    try:
        fit()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < memory.method_bytes("mi_group_lasso", study, 200 * folds, terms) < 2.5 * peak
