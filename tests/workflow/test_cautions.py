"""Valid settings that would mislead."""

import pytest

import ctds_dask
from tests.support import write_study

DIEL = {"varying": {"period": "24h", "knots": "6h"}}
COVER = {"kind": "location", "raster": "cover"}
WATER = {"kind": "toward_features", "features": "water"}


@pytest.mark.parametrize(
    ("driver", "changes", "rhythm", "clock"),
    [
        (COVER, {}, False, False),
        (COVER | DIEL, {}, True, True),
        (COVER | DIEL, {"intercept": DIEL, "timezone": "UTC"}, False, False),
        (
            COVER | DIEL,
            {"intercept": {"varying": {"knots": "1d"}}, "timezone": "America/Denver"},
            True,
            False,
        ),
        (WATER | DIEL, {}, False, True),
        ({"kind": "product", "of": [COVER, WATER]} | DIEL, {"timezone": "UTC"}, False, False),
        ({"kind": "toward_clusters"}, {}, False, True),
        ({"kind": "toward_clusters", "night": None}, {}, False, False),
    ],
)
def test_a_still_intercept_and_a_far_clock_are_warned_of(tmp_path, driver, changes, rhythm, clock):
    said = " ".join(ctds_dask.check(write_study(tmp_path, drivers={"x": driver}, **changes)).warnings)
    assert ("rhythm of activity" in said, "in UTC, 7 h from the sun" in said) == (rhythm, clock)
