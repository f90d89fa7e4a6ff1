import pandas as pd
import pytest

import ctds_dask
from ctds_dask.inference import diagnostics
from ctds_dask.workflow.outputs import diagnose
from tests.support import make_fixes, write_study


def run(folder, fixes=None, **changes):
    return ctds_dask.run(
        write_study(folder, fixes, **changes), folder / "out", cluster="sync", progress=False
    )


@pytest.mark.slow
def test_every_check_is_made_once_and_reused(tmp_path, monkeypatch):
    first = run(tmp_path)
    table = first.table("diagnostics")
    assert len(table) == 14
    assert table["statistic"].notna().all()
    assert not table.query("check in ('collinearity', 'residual_normality')")["flagged"].any()
    crossing = table.query("check == 'cells_per_fix'")
    assert (crossing["flagged"] & crossing["statistic"].between(1, 2)).all()
    sizes = first.table("diagnostic_points").groupby(["check", "animal"]).size()
    assert len(sizes) == 6
    assert sizes.max() <= 25
    monkeypatch.setattr(diagnose, "checks", None)
    pd.testing.assert_frame_equal(run(tmp_path).table("diagnostics"), table)


def test_sparse_fixes_and_twin_drivers_warn_once_for_all_animals(tmp_path):
    twins = {name: {"kind": "location", "raster": "cover"} for name in ("one", "two")}
    found = run(tmp_path, make_fixes(count=120)[::4], drivers=twins)
    for text in ("Much of the path is imputed", "nearly repeat others", "Too few imputations"):
        assert sum(text in warning for warning in found.warnings) == 1
    assert (found.table("collinearity")["vif"] > 1e6).all()


@pytest.mark.slow
def test_a_diagnostic_that_fails_does_not_fail_the_animal(tmp_path, monkeypatch):
    def unreadable(*_):
        raise OSError("no luck")

    for module, name, broken, lost in (
        (diagnostics, "residence", unreadable, 2),
        (diagnose, "cache", None, 14),
    ):
        monkeypatch.setattr(module, name, broken)
        found = run(tmp_path)
        assert (found.animals["status"] == "ok").all()
        assert found.table("diagnostics")["message"].str.contains("calculation failed").sum() == lost
