"""Paths that the user supplies in place of fixes."""

from dataclasses import dataclass

from ctds_dask.core.track import Path, Track


@dataclass(frozen=True)
class GivenTrack(Track):
    """An animal's given `paths`, in the order of their numbers. The first stands in for its fixes."""

    paths: tuple[Path, ...]


def paths_of(track: Track) -> tuple[Path, ...]:
    """The given paths, or else the one that runs straight from fix to fix."""
    return track.paths if isinstance(track, GivenTrack) else (track,)
