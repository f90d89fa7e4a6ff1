import gzip
import json
import zipfile
from datetime import datetime, time

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctds_dask
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.shapes import read_shapes
from ctds_dask.storage.access import write_bytes
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry.read import read_fixes
from tests.support import CRS, make_fixes

CSV = "animal,timestamp,lon,lat\n007,2021-03-19 14:05:00,6.581,53.008\n007,2021-03-19 18:00:00,6.582,53.009\n"
FIXES = [
    ["007", pd.Timestamp("2021-03-19 14:05Z"), 6.581, 53.008],
    ["007", pd.Timestamp("2021-03-19 18:00Z"), 6.582, 53.009],
]


def read(path, **keys):
    return read_fixes(TelemetrySource(path=path, **keys))


def rows(path, **keys):
    return read(path, **keys).frame[["animal", "time", "x", "y"]].to_numpy().tolist()


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


def write_book(path, **sheets):
    book = openpyxl.Workbook()
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for line in lines:
            sheet.append(line)
        for cell in sheet["A"]:
            cell.number_format = "000"
    book.save(path)
    return path


def test_a_zip_gives_its_table_of_fixes(tmp_path):
    others = {"readme.txt": "lon, lat", "ref.csv": "tag-id,animal-id\n1,a\n", "__MACOSX/._gps.csv": "\0"}
    path = write_zip(tmp_path / "a.zip", others | {"gps.csv": CSV.encode("utf-16")})
    assert rows(path) == FIXES
    assert "gps.csv was read, and not readme.txt" in read(path).notes[0]


def test_several_zipped_tables_must_be_named(tmp_path):
    path = write_zip(tmp_path / "a.zip", {"a.csv": CSV, "b.csv": CSV.replace("007", "b")})
    with pytest.raises(InputError, match="several tables"):
        read(path)
    assert rows(path / "a.csv") == FIXES
    assert read(path / "*.csv").animals == ["007", "b"]


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    text = CSV + "\n" * 2_000_000
    (tmp_path / "a.gz").write_bytes(gzip.compress(text.encode()))
    monkeypatch.setenv("CTDS_MAX_UNPACKED_MB", "1")
    for path in (tmp_path / "a.gz", write_zip(tmp_path / "a.zip", {"a.csv": text})):
        with pytest.raises(InputError, match=r"^\S+ it unpacks to over 1 MB.*CTDS_MAX_UNPACKED_MB"):
            read(path)


def test_a_workbook_gives_its_sheet_of_fixes(tmp_path):
    day = datetime(2021, 3, 19)
    gps = [["Export"], [], ["ID", "Date", "Time", "Lon", "Lat"], [7, day, time(14, 5), 6.581, 53.008], []]
    gps.append([7, day, time(18), 6.582, 53.009])
    assert rows(write_book(tmp_path / "a.xlsx", about=[["a", "b"]], gps=gps)) == FIXES
    path = write_book(tmp_path / "b.xlsx", first=gps[:4], second=gps)
    with pytest.raises(InputError, match="several sheets"):
        read(path)
    assert rows(path / "second") == FIXES


def test_dates_that_excel_half_converted_are_refused(tmp_path):
    gps = [["id", "time", "lon", "lat"], [1, datetime(2021, 12, 3, 1), 6, 53], [1, "13/03/2021 01:00", 6, 53]]
    with pytest.raises(InputError, match="swapped days and months"):
        read(write_book(tmp_path / "a.xlsx", gps=gps))


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("timestamp", "44274,586806", "44274,75"), ("date;time", "44274;0,586806", "44274;0,75")],
)
def test_serial_dates(tmp_path, header, first, second):
    path = tmp_path / "a.csv"
    path.write_text(f"id;{header};lon;lat\n007;{first};6,581;53,008\n007;{second};6,582;53,009\n")
    assert rows(path, decimal=",") == FIXES
    assert "serial date" in read(path, decimal=",").notes[0]


@pytest.mark.slow
def test_gpx_times_are_utc(tmp_path):
    points = "".join(
        f'<trkpt lat="{y}" lon="{x}"><time>{t:%Y-%m-%dT%H:%M:%S}</time></trkpt>' for _, t, x, y in FIXES
    )
    (tmp_path / "a.gpx").write_text(
        '<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">'
        f"<trk><name>007</name><trkseg>{points}</trkseg></trk></gpx>"
    )
    assert rows(tmp_path, timezone="Asia/Tokyo") == FIXES


@pytest.mark.slow
def test_a_frame_is_keyed_by_content_and_runs(tmp_path):
    def run(frame):
        study = {
            "catalog": {"telemetry": {"herd": {"path": frame, "crs": CRS}}},
            "telemetry": "herd",
            "grid": {"resolution": 100},
            "imputation": {"draws": 2, "step": "20min"},
            "drivers": {"persistence": {"kind": "persistence"}},
            "methods": ["rubin"],
        }
        ctds_dask.run(study, tmp_path, cluster="sync")
        return json.loads((tmp_path / "manifest.json").read_text())

    frame = make_fixes().set_index("time")
    first, again = run(frame), run(frame.copy())
    assert (again["inputs"], again["animals_reused"]) == (first["inputs"], ["a", "b"])
    frame.iloc[-1, 1] += 5
    assert run(frame)["animals_computed"] == ["b"]


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    ids=st.lists(st.sampled_from(["007", "7", "NA", "Björn/2", "a b"]), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    dates=st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
    random=st.randoms(),
)
def test_however_fixes_are_written_they_are_read_back(
    ids, separator, decimal, encoding, dates, end, pack, random
):
    start = pd.Timestamp("2021-03-19 14:05Z")
    fixes = [[name, start + pd.Timedelta(hours=7 * n), 6.0625 + n / 64, 53.5] for n, name in enumerate(ids)]
    frame = pd.DataFrame(random.sample(fixes, len(fixes)), columns=["Animal", "TIME", "Lon", "lat"])
    text = frame.to_csv(index=False, sep=separator, decimal=decimal, date_format=dates, lineterminator="\n")
    write_bytes("memory://formats/a.csv", pack(f"Export\n{text}".replace("\n", end).encode(encoding)))
    assert rows("memory://formats/a.csv") == sorted(fixes)


def test_a_row_of_totals_is_no_feature(tmp_path):
    (tmp_path / "a.csv").write_text("name,x,y\na,10,20\nb,11,22\nTotal,21,42\n")
    with pytest.raises(InputError, match=r"line 4: .* sum of the rows above"):
        read_shapes(FeatureSource(path=tmp_path / "a.csv", crs=CRS))
