import pytest
import typer

from ctds_dask.cli import app
from ctds_dask.study.telemetry import TelemetrySource
from tests.support import ctds


def test_several_files_merge_and_the_counts_go_to_stderr(tmp_path):
    (tmp_path / "a.csv").write_text("who,time,lon,lat\n007,02/03/2021 10:00,6.5,53\n007,02/03/2021 11:00,,\n")
    (tmp_path / "b.csv").write_text(
        "who,time,lon,lat\n007,02/03/2021 10:00,6.5,53\n007,01/03/2021 9:00,6.4,53\n"
    )
    options = "--date-order", "dmy", "--timezone", "Europe/Amsterdam", "--columns", "animal=who"
    call = ctds("read", tmp_path / "a.csv", tmp_path / "b.csv", *options)
    assert (
        call.out == "animal,time,x,y\n007,2021-03-01T08:00:00Z,6.4,53.0\n007,2021-03-02T09:00:00Z,6.5,53.0\n"
    )
    assert "2 usable of 4 (dropped: no_position 1, duplicate 1)" in call.err


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "no such file"), (["--columns", "animal"], "KEY=VALUE"), (["--date-order", "x"], "date_order")],
)
def test_bad_input_prints_no_csv(tmp_path, options, message):
    call = ctds("read", tmp_path / "none.csv", *options)
    assert (call.code, call.out) == (2, "")
    assert message in call.err


def test_the_options_mirror_the_catalog():
    options = {option.name for option in typer.main.get_command(app).commands["read"].params}
    assert options - {"files"} == set(TelemetrySource.model_fields) - {"path"}
