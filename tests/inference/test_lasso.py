import json
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctds_dask.inference.lasso.merge import merge_rows
from ctds_dask.inference.lasso.path import LassoPath, NothingToSelectError, fit_path
from ctds_dask.inference.lasso.score import Block, Query, score_animal

FOLDS = 4
GROUPS = np.array([0, 1, 2, 2])


def simulate(seed, animals=1, draws=1, stacked=True, rows=150):
    """Each animal's blocks, with two continuous columns and two of three classes."""
    rng = np.random.default_rng(seed)

    def block(base, fold, draw):
        label, tau = rng.integers(3, size=rows), rng.exponential(size=rows)
        x = np.vstack([rng.normal(size=rows), rng.normal(5, 3, rows), label == 1, label == 2])
        z = rng.poisson(tau * np.exp(base + np.array([0.5, 0, 0.4, -0.4]) @ x))
        return Block(x, z, tau, fold, 1 / draws, 0 if stacked else draw)

    bases = rng.normal(-1, 0.5, animals)
    return [[block(base, fold, draw) for fold in range(FOLDS) for draw in range(draws)] for base in bases]


def fit(herd, groups=GROUPS, **options):
    def scorer(query):
        return reduce(add, (score_animal(blocks, query) for blocks in herd))

    return fit_path(scorer, groups, **{"folds": FOLDS, "penalties": 12} | options)


def with_x(herd, change):
    return [[replace(b, x=change(b)) for b in blocks] for blocks in herd]


def derivatives(herd, beta):
    """The gradient (copies, p) and summed Hessian of −loglik, and the best intercepts, row by row."""
    gradient, hessian, intercepts = np.zeros_like(beta), 0, []
    for blocks in herd:
        for copy in range(len(beta)):
            own = [b for b in blocks if b.copy == copy]
            x = np.hstack([b.x for b in own])
            z = np.hstack([b.z * b.weight for b in own])
            expected = np.hstack([b.tau * b.weight for b in own]) * np.exp(beta[copy] @ x)
            intercepts.append(np.log(z.sum() / expected.sum()))
            gradient[copy] += x @ (expected * np.exp(intercepts[-1]) - z)
            hessian += z.sum() * np.cov(x, aweights=expected, ddof=0)
    return gradient, hessian, intercepts


def roots(herd, groups, copies=1, standardize=True):
    """For each group: its columns, and the R for which its penalty is ‖β R‖."""
    moves = sum(b.z.sum() * b.weight for blocks in herd for b in blocks)
    covariance = derivatives(herd, np.zeros((copies, len(groups))))[1] / moves
    for label in np.unique(groups):
        own = np.flatnonzero(groups == label)
        root = np.linalg.cholesky(covariance[np.ix_(own, own)]) if standardize else np.eye(len(own))
        yield own, root * np.sqrt(len(own) / copies)


def assert_optimal(herd, path, groups=GROUPS, standardize=True):
    rows = sum(len(b.z) * b.weight for blocks in herd for b in blocks)
    scales = list(roots(herd, groups, path.beta.shape[1], standardize))
    for penalty, beta, intercept in zip(path.penalties, path.beta, path.intercept, strict=True):
        gradient, _, intercepts = derivatives(herd, beta)
        assert intercept == pytest.approx(np.mean(intercepts), abs=1e-4)
        for own, root in scales:
            theta, pull = beta[:, own] @ root, -np.linalg.solve(root, gradient[:, own].T).T / rows
            if theta.any():
                np.testing.assert_allclose(pull, penalty * theta / np.linalg.norm(theta), rtol=0, atol=1e-6)
            else:
                assert np.linalg.norm(pull) <= penalty + 1e-6


def refitted_gains(herd, path, groups):
    """Fit every training set afresh, on the whole data's scale, and score its held-out rows one by one."""
    whiten = np.zeros((len(groups), len(groups)))
    for own, root in roots(herd, groups):
        whiten[np.ix_(own, own)] = np.linalg.inv(root) * np.sqrt(len(own))
    herd = with_x(herd, lambda b: whiten @ b.x)
    gains = np.zeros_like(path.gain)
    for fold in range(FOLDS):
        training = [[b for b in blocks if b.fold != fold] for blocks in herd]
        refit = fit(training, groups, penalties=path.penalties, standardize=False)
        assert_optimal(training, refit, groups, standardize=False)

        def held_out(beta, fold=fold, training=training):
            total = 0.0
            for blocks, intercept in zip(herd, derivatives(training, beta)[2], strict=True):
                for b in blocks:
                    eta = intercept + beta[0] @ b.x
                    total += (b.fold == fold) * b.weight * (b.z @ eta - b.tau @ np.exp(eta))
            return total

        gains[fold] = [held_out(beta) - held_out(0 * beta) for beta in refit.beta]
    return gains


def test_reference_values(data):
    expected = json.loads((data / "reference/values.json").read_text())["lasso"]
    rows = pd.read_csv(data / "reference/design.csv.gz")
    blocks = [
        Block(
            part[["not_forest", "uphill", "persistence"]].to_numpy().T,
            part.z.to_numpy(),
            part.tau.to_numpy(),
            fold,
            1,
        )
        for fold, part in rows.groupby(rows.visit % FOLDS)
    ]
    path = fit([blocks], np.arange(3), penalties=np.array(expected["lambda"]), standardize=False)
    found = np.column_stack([path.intercept, path.beta[:, 0]])
    np.testing.assert_allclose(found, expected["estimate"], atol=1e-5, rtol=0)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([1, 3]), st.booleans(), st.booleans())
def test_whole_path_is_optimal(seed, animals, draws, stacked, standardize):
    herd = simulate(seed, animals, draws, stacked)
    path = fit(herd, copies=1 if stacked else draws, standardize=standardize)
    assert_optimal(herd, path, standardize=standardize)
    assert not path.beta[0].any()
    assert path.beta[1].any()


def test_units_and_reference_class_do_not_matter():
    herd = simulate(1, 2)
    path = fit(herd)
    other = fit(
        with_x(herd, lambda b: np.vstack([b.x[0] * 1e-6, b.x[1] * 1e3 + 4e6, b.x[2], 1 - b.x[2] - b.x[3]]))
    )
    a, b, c, d = other.beta[:, 0].T
    np.testing.assert_allclose(np.column_stack([a * 1e-6, b * 1e3, c - d, -d]), path.beta[:, 0], atol=1e-6)
    np.testing.assert_allclose(other.gain, path.gain, atol=5e-3)


def test_repeated_imputations_add_no_information():
    herd = simulate(2)
    path, repeated = fit(herd), fit([[replace(b, weight=1 / 5) for b in herd[0] * 5]])
    np.testing.assert_allclose(repeated.beta, path.beta, atol=1e-7)
    np.testing.assert_allclose(repeated.gain, path.gain, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("rare", ["no", "left in one fold", "seen in one fold", "never left"])
def test_gains_match_refits(rare, grouped, seed):
    herd = simulate(seed, 2, 2)
    for b in (b for blocks in herd for b in blocks if rare != "no"):
        b.x[3] = (np.arange(150) < 3) & (b.fold == 0 or rare != "seen in one fold")
        b.x[2, b.x[3] > 0] = 0
        b.z[b.x[3] > 0] = 2 * (b.fold == 0 and rare != "never left")
    groups = GROUPS if grouped else np.arange(4)
    path = fit(herd, groups)
    assert_optimal(herd, path, groups)
    np.testing.assert_allclose(path.gain, refitted_gains(herd, path, groups), atol=0.01)


def test_the_two_rules():
    gain = np.array([[0, 1, 3.2, 3, 3], [0, 2, 3.2, 5, 4]])
    path = LassoPath(np.arange(5.0, 0, -1), None, None, None, None, gain, None, 1, 1)
    assert path.cv_se[3] == pytest.approx(2)
    assert (path.choose("min"), path.choose("one_se")) == (3, 2)


def test_empty_folds_change_neither_the_fit_nor_the_spread_of_gains():
    herd = simulate(3)
    empty = Block(np.empty((4, 0)), np.empty(0), np.empty(0), 5, 1)
    path, padded = fit(herd), fit([[empty, *herd[0]]], folds=10)
    np.testing.assert_allclose(padded.beta, path.beta, atol=1e-8)
    assert not padded.gain[FOLDS:].any()
    np.testing.assert_allclose(padded.cv_se[-1], path.cv_se[-1], rtol=0.01)


def test_an_animal_that_never_moves_adds_nothing():
    moving, still = simulate(4, 2)
    still = [replace(b, z=0 * b.z) for b in still]
    path, both = fit([moving]), fit([moving, still, []])
    for name in ("beta", "intercept", "gain"):
        np.testing.assert_allclose(getattr(both, name), getattr(path, name), atol=1e-7)
    with pytest.raises(NothingToSelectError, match="leaves its cell"):
        fit([still])


def test_moves_in_one_fold_only():
    herd = [[replace(b, z=b.z * (b.fold == 0)) for b in simulate(5)[0]]]
    path = fit(herd)
    assert_optimal(herd, path)
    assert not path.gain[0].any()
    assert np.isfinite(path.gain).all()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_constant_within_each_animal_is_left_out(dtype, noisy):
    herd, wider = simulate(6, 3), []
    for blocks, value in zip(herd, dtype([0.1, 1234.567, -7.3]), strict=True):
        column = np.where(noisy & (np.arange(150) % 3 == 0), np.nextafter(value, dtype(0)), value)
        wider.append([replace(b, x=np.vstack([b.x, column])) for b in blocks])
    path, expected = fit(wider, np.append(GROUPS, 3)), fit(herd)
    assert path.determined.tolist() == [True] * 4 + [False]
    assert not path.beta[..., 4].any()
    np.testing.assert_allclose(path.beta[..., :4], expected.beta, atol=1e-7)
    np.testing.assert_allclose(path.intercept, expected.intercept, atol=1e-7)
    with pytest.raises(NothingToSelectError, match="constant"):
        fit(with_x(wider, lambda b: b.x[4:]), np.array([0]))


@pytest.mark.parametrize("gap", [0, 1e-7, 1e-4, 1e-3, 1e-2, 1e-1])
def test_nearly_collinear_columns(gap):
    rng = np.random.default_rng(0)
    herd = with_x(simulate(7), lambda b: np.vstack([b.x, b.x[0] + gap * rng.normal(size=150)]))
    groups = np.append(GROUPS, 3)
    path = fit(herd, groups)
    assert_optimal(herd, path, groups)
    assert path.determined.tolist() == [gap > 1e-6, True, True, True, gap > 1e-6]


def test_merged_rows_give_the_same_score():
    rng = np.random.default_rng(0)
    x = rng.integers(-2, 3, (3, 5000)).astype(np.float32)
    block = Block(x, rng.poisson(0.3, 5000), rng.exponential(size=5000), 0, 0.5)
    merged = merge_rows(block)
    assert merged.x.shape == np.unique(x, axis=1).shape
    query = Query(rng.normal(size=(1, 1, 3)), np.array([0]), np.array([-1]), np.array([True]), 1)
    for name, value in vars(score_animal([block], query)).items():
        np.testing.assert_allclose(getattr(score_animal([merged], query), name), value, rtol=1e-10)


def test_penalties_taken_a_few_at_a_time_give_the_same_path(monkeypatch):
    herd = simulate(8, 2)
    path = fit(herd)
    monkeypatch.setattr("ctds_dask.inference.lasso.path._HESSIAN_ENTRIES", 5 * FOLDS * len(GROUPS) ** 2)
    batched = fit(herd)
    assert batched.passes > path.passes
    np.testing.assert_allclose(batched.beta, path.beta, atol=1e-6)
    np.testing.assert_allclose(batched.intercept, path.intercept, atol=1e-4)
    np.testing.assert_allclose(batched.gain, path.gain, atol=1e-4)


@pytest.mark.parametrize(("grouped", "copies"), [(True, 1), (True, 2), (False, 1)])
def test_many_classes_of_very_unlike_exposure_are_fitted_to_the_optimum(monkeypatch, grouped, copies):
    # So few sweeps that Newton's steps must do the work, as they do with hundreds of classes.
    monkeypatch.setattr("ctds_dask.inference.lasso.quadratic._MOST_SWEEPS", 3)
    rng, classes = np.random.default_rng(9), 25
    stay = np.exp(rng.normal(0, 2, classes))

    def block(fold, copy):
        label = rng.permutation(np.arange(100) % classes)
        x = np.vstack([rng.normal(size=100), label == np.arange(1, classes)[:, None]])
        return Block(
            x, rng.poisson(0.25, 100), stay[label] * rng.exponential(size=100), fold, 1 / copies, copy
        )

    herd = [[block(fold, copy) for fold in range(FOLDS) for copy in range(copies)]]
    groups = np.minimum(np.arange(classes), 1) if grouped else np.arange(classes)
    assert_optimal(herd, fit(herd, groups, copies=copies, penalties=6), groups)
