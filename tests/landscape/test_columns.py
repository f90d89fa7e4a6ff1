"""Tables of values by time, and the doubts that any source of values may raise."""

import numpy as np
import pandas as pd
import pytest

import ctds_dask
from ctds_dask.errors import InputError
from ctds_dask.landscape.placeholders import refuse_placeholder
from ctds_dask.landscape.value_tables import read_columns
from ctds_dask.study.landscape import TableSource
from tests.support import CELLS, NORTH, WEST, write_raster, write_study

JUNE = pd.Timestamp("2024-06-01").timestamp() / 3600


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        """Each animal's values with the hours from 1 June at which they start, and the notes."""
        (tmp_path / "t.csv").write_text(
            text.replace(" | ", "\n") + "\n", encoding=keys.get("encoding", "utf-8")
        )
        source = TableSource(path=str(tmp_path / "t.csv"), span="1h", **keys)
        found, _, notes = read_columns(source, ["v"], ["a", "b"])
        column = found["v"]
        return {
            animal: dict(zip((column.periods[animal].start - JUNE).round(6), values, strict=True))
            for animal, values in column.values.items()
        }, notes

    return read


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("individual_id,date,v | a,2024-06-01,1 | b,2024-06-02,2", {}, {"a": {0: 1}, "b": {24: 2}}),
        ("collar,date,v | a,2024-06-01,1 | b,2024-06-02,2", {}, {"a": {0: 1}, "b": {24: 2}}),
        ("who,date,v | a,2024-06-01,1 | b,2024-06-02,2", {"animal_column": False}, {"": {0: 1, 24: 2}}),
        (
            "id,date,v | a,2024-06-01,1 | b,2024-06-01,2 | c,2024-06-01,3",
            {},
            {"a": {0: 1}, "b": {0: 2}, "c": {0: 3}},
        ),
        ("device,date,v | X1,2024-06-01,1 | X1,2024-06-02,2", {}, {"": {0: 1, 24: 2}}),
        ("date,v | 2024-06-01,1 | 2024-06-02,-9999 | 2024-06-03,-99", {"nodata": [-99, -9999]}, {"": {0: 1}}),
        ("collar,date,v | a,2024-06-01,1 | a,2024-06-02,2", {}, {"a": {0: 1, 24: 2}}),
        (
            "date,v | 2024-06-01,1 | 2024-06-02,999 | 2024-06-03,-99",
            {"nodata": [-99, "none"]},
            {"": {0: 1, 24: 999}},
        ),
        ("time_utc,v | 2024-06-01 03:00,1", {"timezone": "America/Denver"}, {"": {3: 1}}),
        ("day,at,v | 2024-06-01,18:00,1", {"date_column": "day", "time_column": "at"}, {"": {18: 1}}),
        ("date;v | 2024-06-01;1,125", {"decimal": ","}, {"": {0: 1.125}}),
        ("date,v,ort | 2024-06-01,1,Łódź", {"encoding": "cp1250"}, {"": {0: 1}}),
        ("date,v | 2024-06-01,1 | 2024-06-02,-9999", {"nodata": -9999}, {"": {0: 1}}),
        ("date,v | 2024-06-01,1 | 2024-06-02,-9999", {"nodata": "none"}, {"": {0: 1, 24: -9999}}),
    ],
)
def test_values_go_to_the_right_animal_and_time(read, text, keys, expected):
    assert read(text, **keys) == (expected, [])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("who,date,v | a,2024-06-01,1 | b,2024-06-02,2", {}, 'animal_column: "who"'),
        ("elk,date,v | a,2024-06-01,1 | c,2024-06-02,2 | d,2024-06-03,2", {}, 'animal_column: "elk"'),
        ("date,v | 2024-06-01,1 | 2024-06-02,-9999", {"nodata": -999}, r"nodata: \[-999, -9999\]"),
        ("id,date,v | 1,2024-06-01,1 | 2,2024-06-02,2", {}, "animal_column: false"),
        ("date,v | 2024-06-01,1 | 2024-06-02,-9999", {}, "nodata: -9999"),
        ("date,Time (MST),v | 2024-06-01,06:00,1 | 2024-06-01,18:00,2", {}, "date_column"),
        ("date,at,v | 2024-06-01,06:00,1", {"time_column": "at"}, "date_column"),
        ("At GMT-07:00,v | 2024-06-01 06:00,1", {"time_column": "At GMT-07:00"}, "Set `timezone`"),
    ],
)
def test_a_doubtful_table_names_the_key_to_set(read, text, keys, words):
    with pytest.raises(InputError, match=words):
        read(text, **keys)


def test_unused_times_of_day_are_pointed_out(read):
    found, [note] = read("Date,Time,v | 2024-06-01,18:00,1", time_column="Date")
    assert (found, '`time_column: "Time"`' in note) == ({"": {0: 1}}, True)


@pytest.mark.parametrize(
    ("values", "kind", "refused"),
    [
        ([0, 1, -9999], "f4", True),
        ([3, 20, -999.9], "f4", True),
        ([3, 20, -32768], "i2", True),
        ([0, 100, 255], "u1", True),
        ([-9999, -9999], "f4", True),
        ([9999, 9999], "f4", False),
        ([0, 255], "u1", False),
        ([0, 254, 255], "u1", False),
        ([-9990, -9999], "i2", False),
        ([980, 999], "f8", False),
        ([], "f4", False),
    ],
)
def test_only_a_lone_placeholder_is_refused(values, kind, refused):
    try:
        refuse_placeholder(np.array(values, kind), None, "it")
    except InputError:
        assert refused
    else:
        assert not refused


@pytest.mark.slow
def test_a_raster_must_say_what_its_placeholder_means(tmp_path):
    study = write_study(tmp_path)
    write_raster(tmp_path / "cover.tif", np.where(np.eye(CELLS), -9999, np.arange(CELLS) % 2))
    with pytest.raises(InputError, match="nodata: -9999"):
        ctds_dask.check(study)
    catalog = (tmp_path / "catalog.yaml").read_text()
    for value, least in (("-9999", 0), ("none", -9999)):
        (tmp_path / "catalog.yaml").write_text(
            catalog.replace("cover.tif", f"cover.tif\n    nodata: {value}")
        )
        assert ctds_dask.run(study, tmp_path / "out", cluster="sync").landscape["cover"].min() == least


def test_features_in_the_wrong_system_get_warnings_and_row_numbers_are_no_coordinates(tmp_path):
    study = write_study(tmp_path)
    (tmp_path / "water.csv").write_text("X,Y\n-105.5,39.7\n")
    said = " ".join(ctds_dask.check(study).warnings)
    assert ("look like degrees" in said, "km from the fixes" in said) == (True, True)
    (tmp_path / "water.csv").write_text(f"X,Easting,Northing\n1,{WEST + 3000},{NORTH - 3000}\n")
    assert ctds_dask.check(study).warnings == []
