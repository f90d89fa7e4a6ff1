"""The whole design as a lazy Dask DataFrame."""

import dask.dataframe as dd
import pandas as pd
import pytest

import ctds_dask
from ctds_dask.runs import design_files
from tests.support import make_fixes, write_study

ANIMALS = ["007", "7", "NA"]


@pytest.fixture
def results(tmp_path):
    return ctds_dask.run(write_study(tmp_path, make_fixes(ANIMALS)), tmp_path / "out", cluster="sync")


def test_it_holds_every_animals_rows_under_its_own_id(results):
    stacked, rows = results.stacked_design(), pd.concat(map(results.design, ANIMALS))
    assert isinstance(stacked, dd.DataFrame)
    assert stacked.npartitions == 3
    assert stacked.dtypes.drop("animal").equals(rows.dtypes.drop("animal"))
    found = stacked.compute()
    assert found["animal"].tolist() == rows["animal"].tolist()
    pd.testing.assert_frame_equal(found.drop(columns="animal"), rows.drop(columns="animal"), check_exact=True)
    assert len(stacked) == len(rows)
    moves = stacked.groupby("animal")["z"].sum().compute() / 3
    assert moves[ANIMALS].tolist() == results.animals["moves"].tolist()


def test_files_are_read_only_when_computed_and_only_for_the_columns_used(results, monkeypatch):
    stacked, read, asked = results.stacked_design(), design_files.read_table, []
    monkeypatch.setattr(
        design_files, "read_table", lambda *given, **named: asked.append(given[2]) or read(*given, **named)
    )
    hours = stacked["tau"].sum()
    assert not asked
    assert hours.compute() == pytest.approx(3 * 3 * 4 * 59)
    assert asked == [["tau"]] * 3


@pytest.mark.slow
def test_a_design_that_a_later_run_replaced_is_an_error_and_not_its_rows(results, tmp_path):
    stacked = results.stacked_design()
    ctds_dask.run(write_study(tmp_path, make_fixes(ANIMALS), seed=2), tmp_path / "out", cluster="sync")
    with pytest.raises(ctds_dask.CtdsError, match="a later run has replaced"):
        stacked.compute()


def test_a_query_that_needs_no_stored_column_gets_none_but_every_row(results):
    stacked = results.stacked_design()
    ones = stacked.assign(one=1)[["one"]].compute()
    assert list(ones) == ["one"]
    assert len(ones) == sum(len(results.design(animal)) for animal in ANIMALS)
