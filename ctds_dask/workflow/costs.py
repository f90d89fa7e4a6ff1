"""Rough sizes and times of an animal's work. They decide batches and files, and never a result."""

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.visits import count_visits
from ctds_dask.imputation.given import GivenTrack

# Drawn paths wander, and cross about this many times the cells of straight lines between the fixes.
_WANDERING = 2


def foreseen_visits(track: Track, grid: Grid) -> int:
    """In one path, before any is drawn."""
    straight = count_visits(track, grid)
    return straight if isinstance(track, GivenTrack) else _WANDERING * straight


def movement_seconds(fixes: int) -> float:
    return 0.01 + 3e-5 * fixes


def imputation_seconds(steps: int, visits: int, terms: int) -> float:
    return 5e-4 + 1e-7 * steps + (1.5e-6 + 2e-7 * terms) * visits
