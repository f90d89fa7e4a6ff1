from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.errors import InputError
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.tracks import make_tracks, select_fixes

UTM = "EPSG:32613"


def fixes_at(hours, crs=UTM, **columns):
    """Fixes from each animal's hours since 1970."""
    animal = [name for name, own in hours.items() for _ in own]
    time = pd.to_datetime([hour for own in hours.values() for hour in own], unit="h", utc=True)
    frame = pd.DataFrame({"animal": animal, "time": time.as_unit("us"), "x": 1.0, "y": 2.0} | columns)
    return Fixes(frame, crs, {name: {"read": len(own)} for name, own in hours.items()})


def test_selection_includes_both_ends():
    fixes = select_fixes(
        fixes_at({"": [], "a": [0, 1, 2, 3], "b": [0, 1]}),
        animals=["a"],
        start=datetime(1970, 1, 1, 1, tzinfo=UTC),
        end=datetime(1970, 1, 1, 4, tzinfo=timezone(timedelta(hours=2))),
    )
    assert fixes.frame["time"].dt.hour.tolist() == [1, 2]
    assert fixes.ledger == {"a": {"read": 4, "outside_period": 2}}


def test_an_unknown_animal_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "AM80"'):
        select_fixes(fixes_at({"AM80": [0]}), animals=["am80"], start=None, end=None)


def test_the_default_gap_follows_each_animal():
    hours = {"daily": [0, 24, 48, 240, 264, 457], "hourly": [0, 1, 2, 3, 15, 28, 29, 60, 60], "none": []}
    tracks, ledger = make_tracks(fixes_at(hours), UTM, error_sd=3, max_gap=None)
    assert tracks["daily"].time.tolist() == [0, 24, 48, 240, 264]
    assert tracks["hourly"].bounds.tolist() == [0, 5, 7]
    assert (tracks["none"].bounds.tolist(), tracks["none"].error.shape) == ([0], (0, 2, 2))
    assert ledger["hourly"] == {"read": 9, "isolated": 2}


def test_projection_and_errors():
    fixes = fixes_at(
        {"a": [0, 1, 2, 3]}, "EPSG:4326", x=[-105, 255, -15, -105], y=0.0, error_sd=[np.nan, 0, 1, 10]
    )
    tracks, ledger = make_tracks(fixes, UTM, error_sd=3, max_gap=None)
    np.testing.assert_allclose(tracks["a"].xy, [[500_000, 0]] * 3, atol=1e-6)
    np.testing.assert_allclose(tracks["a"].error, [variance * np.eye(2) for variance in (9, 1e-6, 100)])
    assert ledger == {"a": {"read": 4, "not_projectable": 1}}


@pytest.mark.slow
@given(
    hours=st.fixed_dictionaries({name: st.lists(st.integers(0, 99)).map(sorted) for name in "abc"}),
    max_gap=st.none() | st.integers(1, 20),
)
def test_tracks_balance_the_ledger_and_ignore_other_animals(hours, max_gap):
    tracks, ledger = make_tracks(fixes_at(hours), UTM, error_sd=1, max_gap=max_gap)
    for animal, track in tracks.items():
        alone = make_tracks(fixes_at({animal: hours[animal]}), UTM, error_sd=1, max_gap=max_gap)[0][animal]
        assert (track.time.tolist(), track.bounds.tolist()) == (alone.time.tolist(), alone.bounds.tolist())
        assert ledger[animal]["read"] == len(track.time) + ledger[animal].get("isolated", 0)
        assert (track.xy.flags.c_contiguous, track.bounds.dtype) == (True, np.int64)
        if max_gap:
            steps = np.diff(hours[animal])
            assert track.tracked_hours == steps[steps <= max_gap].sum()
