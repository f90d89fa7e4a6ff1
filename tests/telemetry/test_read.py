import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.errors import InputError
from ctds_dask.storage.access import write_bytes
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry.read import read_fixes

HEADER = "animal,time,lon,lat\n"


def read(path, **keys):
    return read_fixes(TelemetrySource(path=path, **keys))


def read_text(text, **keys):
    write_bytes("memory://telemetry/fixes.csv", text.encode())
    return read("memory://telemetry/fixes.csv", **keys)


def utc(text):
    return pd.Timestamp(text, tz="UTC")


def test_every_row_is_used_or_counted():
    fixes = read_text(
        "animal,time,lon,lat,visible\n"
        "007,2021-01-02 00:00,5,50,true\n"
        "007,2021-01-01 00:00,6,50,\n"
        "007,2021-01-02 00:00,4,50,TRUE\n"
        "007,2021-01-02 00:00,5.0,50,true\n"
        "007,,5,50,true\n"
        "007,2021-01-03 00:00,0,0,true\n"
        "NA,2021-01-03 00:00,NA,NA,true\n"
        "NA,2021-01-04 00:00,999,50,false\n"
        ",2021-01-03 00:00,5,50,true\n"
    )
    assert fixes.frame["x"].tolist() == [6, 4, 5]
    assert fixes.frame["time"].dtype == "datetime64[us, UTC]"
    assert fixes.ledger == {
        "": {"read": 1, "no_animal": 1},
        "007": {"read": 6, "no_time": 1, "zero_position": 1, "duplicate": 1},
        "NA": {"read": 2, "no_position": 1, "not_visible": 1},
    }


def test_a_file_with_no_usable_row_still_has_a_ledger():
    fixes = read_text(HEADER + "a,,,\n")
    assert (len(fixes.frame), fixes.ledger) == (0, {"a": {"read": 1, "no_position": 1}})


def test_a_folder_merges_overlapping_files_of_different_kinds(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + "Björn/2,2021-01-01 01:00,5,50\n", encoding="utf-8")
    time = pd.to_datetime(["2021-01-01 02:00", "2021-01-01 03:00"]).tz_localize("Europe/Berlin")
    pd.DataFrame({"id": "Björn/2", "time": time, "lon": 5, "lat": 50.0}).to_parquet(tmp_path / "b.parquet")
    (tmp_path / "map.png").touch()
    fixes = read(tmp_path)
    assert fixes.frame["time"].tolist() == [utc("2021-01-01 01:00"), utc("2021-01-01 02:00")]
    assert fixes.ledger == {"Björn/2": {"read": 3, "duplicate": 1}}
    assert list(fixes.digests) == [str(tmp_path / "a.csv"), str(tmp_path / "b.parquet")]
    assert "map.png" in fixes.notes[0]
    with pytest.raises(InputError, match=r'Did you mean "a\.csv"'):
        read(tmp_path / "aa.csv")


def test_named_columns_win():
    fixes = read_text(
        "animal,name,day,hour,x,y,E,N\nwrong,Ada,01.02.2021,13:30,1,2,458000,4384000\n",
        columns={"animal": "name", "date": "day", "time": "hour", "x": "e", "y": "n"},
        crs="32613",
        date_order="dmy",
        timezone="Etc/GMT+7",
    )
    assert fixes.frame.iloc[0].tolist() == ["Ada", utc("2021-02-01 20:30"), 458000, 4384000]


def test_movebank_times_are_utc_whatever_the_time_zone():
    fixes = read_text(
        "timestamp,location_long,location_lat,individual_local_identifier\n2021-01-01 12:00:00.000,5,50,a\n",
        timezone="America/Denver",
    )
    assert fixes.frame["time"][0] == utc("2021-01-01 12:00")
    assert "was not applied" in fixes.notes[0]


def test_unnamed_collars_are_kept_apart():
    text = "CollarID,AnimalID,time,lon,lat\n1,N/A,2021-01-01 12:00,5,50\n2,N/A,2021-01-01 13:00,6,50\n"
    assert read_text(text).animals == ["1", "2"]
    with pytest.raises(InputError, match="several tags"):
        read_text(text.replace("N/A", "NA"))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("animal,time,x,y\na,2021-01-01 01:00,5,50\n", {}, "Set `crs`"),
        (HEADER + "a,2021-01-01 01:00,5,50\n", {"crs": "32613"}, "look like degrees"),
        (HEADER + "a,2021-01-01 01:00,40,-105\n", {}, 'line 2: "-105" .* not a latitude'),
        (HEADER + "a,2021-01-01 01:00,5,50\n", {"columns": {"x": "lat", "y": "lon"}}, "x must be"),
        (HEADER + "a,2021-01-01 01:00,5,50\n", {"columns": {"time": "tme"}}, 'Did you mean "time"'),
        (HEADER + "a,2021-01-01,5,50\na,2021-01-01,6,50\n", {}, "line 3: .* no time of day"),
        (
            "bird,time,lon,lat\n" + "".join(f"{b},2021-01-01 0{h}:00,5,50\n" for b in "ab" for h in "12"),
            {},
            "animal: bird",
        ),
        ("id,LMT_Date,LMT_Time,lon,lat\na,2021-01-01,01:00,5,50\n", {}, "local time.* Set `timezone`"),
        (HEADER, {}, "no rows"),
    ],
)
def test_bad_input_is_named(text, keys, message):
    with pytest.raises(InputError, match=message):
        read_text(text, **keys)


@given(
    st.lists(st.tuples(st.sampled_from(["a", "07", "7"]), st.integers(0, 3), st.integers(1, 3)), min_size=1)
)
def test_fixes_are_the_sorted_distinct_rows(rows):
    fixes = read_text(
        HEADER + "".join(f"{a},2021-01-01 0{hour}:00,{x},50\n" for a, hour, x in rows), max_speed="off"
    )
    frame = fixes.frame
    assert list(zip(frame["animal"], frame["time"].dt.hour, frame["x"], strict=True)) == sorted(set(rows))
    assert sum(counts.get("duplicate", 0) for counts in fixes.ledger.values()) == len(rows) - len(set(rows))


def test_lions(data):
    fixes = read(data / "lions" / "fixes.csv", crs="EPSG:26713", timezone="Etc/GMT+7")
    own = fixes.frame[fixes.frame["animal"] == "AM80"]
    assert own["time"].between(utc("2011-03-27 09:00"), utc("2011-04-17 09:00")).sum() == 139


def test_fishers(data):
    fixes = read(data / "fishers" / "fishers.csv.gz")
    totals = pd.DataFrame(fixes.ledger).sum(axis=1).to_dict()
    assert totals == {"read": 47_347, "no_position": 14_443}
    raw = pd.read_csv(data / "fishers" / "fishers.csv.gz", engine="pyarrow")
    raw = raw.dropna(subset="location-long").sort_values(["individual-local-identifier", "timestamp"])
    assert fixes.frame["x"].tolist() == raw["location-long"].tolist()
    assert fixes.frame["time"].tolist() == pd.to_datetime(raw["timestamp"], utc=True).tolist()


def test_oystercatchers_from_two_yearly_files(data):
    fixes = read(data / "oystercatchers" / "*-gps-*.csv.gz")
    assert (len(fixes.frame), len(fixes.digests)) == (20_152, 2)
    assert fixes.ledger["5515867"] == {"read": 12_232, "not_visible": 2}
