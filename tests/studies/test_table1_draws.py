import numpy as np
import pytest

import ctds_dask
from tests.conftest import ROOT

PAPER, PAPER_SE = np.array([0.326, 0.297, 0.059, 0.398]), np.array([0.197, 0.043, 0.048, 0.051])


def test_few_imputations_already_give_the_papers_estimates(data, monkeypatch):
    monkeypatch.setenv("CTDS_DATA", str(data))
    stages = ctds_dask.Stages(ROOT / "workflows" / "mountain_lions.yaml")
    fits = [stages.fit(stages.design("AM80", k)) for k in range(50)]
    errors = []
    for count in (2, 5, 10, 50):
        combined = stages.combine(fits[:count])
        # Within one published SE, give or take what another seed would change.
        assert (np.abs(combined.estimate[1:] - PAPER) < PAPER_SE + combined.mc_error[1:]).all()
        errors.append(combined.mc_error.mean())
    assert combined.se[1:] == pytest.approx(PAPER_SE, rel=0.25)
    assert errors[2] / errors[3] == pytest.approx(np.sqrt(50 / 10), rel=0.4)
