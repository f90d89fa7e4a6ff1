"""A curved response in words."""

import numpy as np
import pandas as pd
import pytest

from ctds_dask.report.shapes import describe_shape

AT = np.linspace(0, 20, 101)
SELECTION = {"kind": "selection", "raster": "heat", "features": None, "varying": None}
DISTANCE = {"kind": "distance_to_features", "features": "roads", "unit": "km", "varying": None}
NONE = (np.nan,) * 3


@pytest.mark.parametrize(
    ("driver", "estimate", "best", "words"),
    [
        (
            SELECTION,
            -((AT - 13) ** 2),
            (13, 11.52, 14),
            "strongest where heat is 13.0 (95 % interval 11.5 to 14.0).",
        ),
        (SELECTION, -((AT - 13) ** 2), (13, 11, np.inf), "13.0 (95 % interval: 11.0 or more)."),
        (SELECTION, -((AT - 13) ** 2), (13, -np.inf, 15), "13.0 (95 % interval: up to 15.0)."),
        (SELECTION, -((AT - 13) ** 2), (13, np.nan, np.nan), "strongest where heat is 13.0."),
        (
            SELECTION,
            np.tanh(AT - 5),
            NONE,
            "Selection rises with heat over the range that was available, 0.0 to 20.0.",
        ),
        (SELECTION, (AT - 13) ** 2, NONE, "weakest where heat is 13.0, and strongest at the low end"),
        (SELECTION, 0 * AT, NONE, "does not change with heat."),
        (DISTANCE, np.tanh(AT - 5), NONE, "The length of a stay falls with the distance to roads (km)"),
        (
            DISTANCE,
            (AT - 13) ** 2,
            (13, 12, 14),
            "A stay is longest where the distance to roads (km) is 13.0",
        ),
    ],
)
def test_the_sentence_gives_the_shape_and_the_best_value(driver, estimate, best, words):
    limits = dict(zip(("best", "best_lower", "best_upper"), best, strict=True))
    assert words in describe_shape(pd.DataFrame({"at": AT, "estimate": estimate, **limits}), driver)
