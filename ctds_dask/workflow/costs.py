"""Rough sizes and times of an animal's work. They decide batches, files and what is too large, and never a result."""

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.visits import count_visits
from ctds_dask.imputation.given import GivenTrack
from ctds_dask.inference.robust.of_paths import AVERAGED_PATHS

# Drawn paths wander, and cross about this many times the cells of straight lines between the fixes.
_WANDERING = 2
_MOST_ROWS, _MOST_VALUES = 1_000_000, 50_000_000
HELD_BYTES = 400_000_000
"""A lasso reads an animal's rows once if they take less than this, and otherwise again in every pass."""


def rows_together(terms: int) -> int:
    """The most rows in one design file or in one of a lasso's blocks, unless a single imputation has more."""
    return min(_MOST_ROWS, _MOST_VALUES // max(terms, 1))


def foreseen_visits(track: Track, grid: Grid) -> int:
    """In one path, before any is drawn."""
    straight = count_visits(track, grid)
    return straight if isinstance(track, GivenTrack) else _WANDERING * straight


def movement_seconds(fixes: int) -> float:
    return 0.01 + 3e-5 * fixes


def imputation_seconds(steps: int, visits: int, terms: int) -> float:
    """Its path, its rows and its GLM, whose matrices matter only with hundreds of terms."""
    matrices = 1e-9 * visits * terms**2 + 1e-9 * terms**3
    return 5e-4 + 5e-8 * steps + (8e-7 + 1e-7 * terms) * visits + matrices


def evidence_seconds(visits: int, draws: int, terms: int) -> float:
    """Of robust intervals. A longer path covers more tiles, and each takes a product for every pair of terms."""
    return 0.02 + 2e-6 * visits * min(draws, AVERAGED_PATHS) + 2e-5 * terms**2 * (1 + visits / 500)


def fixed_seconds(terms: int, *, report: bool) -> float:
    """Starting, and drawing the report."""
    return 2.5 + (1.5 + 0.01 * terms if report else 0.0)
