"""Roughly the most memory that one process of a run needs, from the numbers of terms, rows and imputations."""

from collections.abc import Sequence

from ctds_dask.inference.lasso.path import penalties_together
from ctds_dask.inference.robust.of_paths import AVERAGED_PATHS
from ctds_dask.study.schema import Study
from ctds_dask.workflow.costs import HELD_BYTES, rows_together

MAX_BYTES = 64_000_000_000
LIBRARY_BYTES = 400_000_000
_INDEX_BYTES = 40
"""Of a row, besides its terms."""


def _fits_bytes(draws: int, terms: int) -> int:
    """Each imputation's GLM has two p × p matrices."""
    return draws * 16 * terms**2


def _file_bytes(rows: int, draws: int, terms: int) -> int:
    held = max(min(rows * draws, rows_together(terms)), rows)
    return held * (_INDEX_BYTES + 4 * terms)


def _glm_bytes(rows: int, terms: int) -> int:
    """Under separation, when the columns are held several times over in float64."""
    return rows * (150 + 48 * terms)


def _evidence_bytes(rows: int, draws: int, terms: int) -> int:
    """Some paths' rows, their sums in each cell, and the transforms of one tile."""
    tile = min(4 * 256**2 * terms, 4_000_000)
    return min(draws, AVERAGED_PATHS) * rows * (150 + 16 * terms) + 32 * rows * terms + 100 * tile


def _lasso_bytes(study: Study, rows: int, terms: int, copies: int) -> int:
    """The rows, and the Hessians and gradients of the problems that are solved together."""
    draws, folds = study.imputation.draws, study.lasso.folds
    held = min(rows * draws * (16 + 4 * terms), HELD_BYTES) + 2 * _file_bytes(rows, draws, terms)
    problems = folds * min(penalties_together(terms, copies, folds), study.lasso.penalties)
    return held + problems * copies * 8 * terms * (5 * terms + 2 * folds + 20)


def method_bytes(method: str, study: Study, rows: int, terms: int) -> int:
    """What a method's task holds for an animal with so many `rows` in one path. `terms` counts the intercept."""
    draws = study.imputation.draws
    combining = 3 * _fits_bytes(draws, terms)
    if study.intervals == "robust":
        combining += _file_bytes(rows, draws, terms) + _evidence_bytes(rows, draws, terms)
    sampling = 2 * _glm_bytes(rows, terms) + 64 * study.bayes.draws * terms
    stacked = _lasso_bytes(study, rows, terms, copies=1)
    needs = {
        "rubin": combining,
        "lasso": max(combining, stacked),
        "group_lasso": max(combining, stacked),
        "mi_group_lasso": max(combining, _lasso_bytes(study, rows, terms, copies=draws)),
        "bayes": sampling,
        "bayes_lasso": max(sampling, stacked),
        "exact": 0,  # Its fit's memory follows the cells between fixes, and `inference.exact.cost` has it.
    }
    return needs[method]


def task_bytes(study: Study, rows: int, terms: int) -> dict[str, int]:
    """A worker's memory for one animal, while it imputes and under each of the study's methods."""
    draws = study.imputation.draws
    needs = {
        "imputation": _file_bytes(rows, draws, terms)
        + _glm_bytes(rows, terms)
        + 3 * _fits_bytes(draws, terms)
    }
    needs |= {method: method_bytes(method, study, rows, terms) for method in study.methods}
    return {stage: LIBRARY_BYTES + size for stage, size in needs.items()}


def client_bytes(study: Study, animals: int, terms: int) -> int:
    """The client holds every animal's fits and outcomes, and pools them."""
    each = 2 * _fits_bytes(study.imputation.draws, terms) + 8 * terms**2 * (8 + 5 * len(study.methods))
    each += sum(16 * study.bayes.draws * terms for method in study.methods if method.startswith("bayes"))
    return LIBRARY_BYTES + animals * each


def peak_bytes(study: Study, rows: Sequence[int], terms: int) -> int:
    """Of the largest process, given the `rows` of one path of each animal."""
    return max(client_bytes(study, len(rows), terms), *task_bytes(study, max(rows), terms).values())


def over_limit(size: int, terms: int) -> str:
    return (
        f"about {size / 1e9:,.0f} GB of memory for {terms:,} terms, and the limit is {MAX_BYTES / 1e9:.0f} GB"
    )
