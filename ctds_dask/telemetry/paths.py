"""From a table of numbered paths to each animal's imputations."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.times import to_micros
from ctds_dask.core.track import Path, Track
from ctds_dask.errors import InputError, listing
from ctds_dask.imputation.given import GivenTrack
from ctds_dask.telemetry.fixes import Fixes, Ledger, tally
from ctds_dask.telemetry.tracks import make_tracks


def make_given_tracks(
    fixes: Fixes, crs: str, *, origin: str, max_gap: float | None, draws: int
) -> tuple[dict[str, Track], Ledger, int]:
    """As `make_tracks`, one imputation at a time. Also returns K, the number of paths of each animal.

    Args:
        origin: the telemetry's path, for messages.
        draws: how many paths to keep, or 0 for all.
    """
    frame = fixes.frame if "imputation" in fixes.frame else fixes.frame.assign(imputation=1.0)
    tracks, ledger = make_tracks(replace(fixes, frame=frame[:0]), crs, error_sd=0, max_gap=max_gap)
    found: dict[str, list[Track]] = {}
    for number, rows in frame.groupby("imputation", sort=True):
        made, ledger = make_tracks(
            replace(fixes, frame=rows, ledger=ledger), crs, error_sd=0, max_gap=max_gap
        )
        for animal, track in made.items():
            if len(track.time):
                _refuse_jumps(track, f'{origin}: path {number:g} of "{animal}"')
                found.setdefault(animal, []).append(track)

    count = _count_paths({animal: len(paths) for animal, paths in found.items()}, draws, origin)
    for animal, own in found.items():
        paths = tuple(Path(track.time, track.xy, track.bounds) for track in own[:count])
        tracks[animal] = GivenTrack(own[0].time, own[0].xy, own[0].bounds, own[0].error, animal, paths)
        spare = sum(len(track.time) for track in own[count:])
        ledger = tally(ledger, "beyond_draws", [animal], np.zeros(spare, dtype=np.int64))
    return tracks, ledger, count


def _refuse_jumps(track: Track, name: str) -> None:
    jumps = (np.diff(track.time) == 0) & np.diff(track.xy, axis=0).any(axis=1)
    if jumps.any():
        when = np.datetime_as_string(to_micros(track.time[1:][jumps]).astype("datetime64[us]")[0], "s")
        raise InputError(
            f"{name} is in two places at {when}Z. If the rows are of several paths, name the column that "
            "numbers them with `columns: {imputation: NAME}`. If they are fixes, use `model: ctcrw`."
        )


def _count_paths(counts: dict[str, int], draws: int, origin: str) -> int:
    fewest = min(counts.values(), default=draws or 1)
    if draws > fewest:
        short = listing(f'"{animal}" has {count}' for animal, count in counts.items() if count < draws)
        raise InputError(f"{origin}: `imputation.draws` asks for {draws} paths, but {short}. Lower it.")
    if not draws and len(set(counts.values())) > 1:
        groups = [
            f"{count} for {listing(animal for animal in counts if counts[animal] == count)}"
            for count in sorted(set(counts.values()))
        ]
        raise InputError(
            f"{origin}: the animals have unequal numbers of usable paths: {'; '.join(groups)}. Supply "
            f"equally many, or set `imputation.draws: {fewest}` to use the first of each."
        )
    return draws or fewest
