import csv
import gzip
import hashlib
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.errors import InputError
from ctds_dask.storage.access import write_bytes
from ctds_dask.table_files.read import read_table
from ctds_dask.table_files.table import has_column

CLEAN = "id,x\nBjörn,1.5\n007,-2\n"


def read(content, **options):
    write_bytes("memory://tables/t.csv", content.encode() if isinstance(content, str) else content)
    return read_table("memory://tables/t.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode()),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n  \n", "\n,\n", ",\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", "   ")),
        "sep=;\nID;X\nBjörn;1,5\n007;−2",
        "Collar export, 2021\n\n" + CLEAN,
        "id,x\nBjörn,1.5\nid,x\n# a remark\n007,-2\n",
    ],
)
def test_ordinary_variants_give_the_same_cells(content):
    table = read(content, is_header=lambda cells: has_column(cells, ["x"]))
    assert table.text(table.find("id")).to_pylist() == ["Björn", "007"]
    assert table.floats(table.find("x")).tolist() == [1.5, -2]


def test_a_header_is_found_by_its_shape_alone():
    table = read("Kill sites;;\n;;\nname;x;y\na;1,5;2,5\n")
    assert (table.names, table.lines.tolist()) == (["name", "x", "y"], [4])


def test_a_code_page_is_reported_and_can_be_set():
    content = "id,x\nŁoś,1\n".encode("cp1250")
    assert '"£oœ" in line 2' in read(content).notes[0]
    table = read(content, encoding="cp1250")
    assert table.text("id").to_pylist() == ["Łoś"]
    assert table.digest == hashlib.sha256(content).hexdigest()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x;y\n458.189;4.384.106\n", [458189]),
        ("x;y\n458,189;1,5\n", [458.189]),
        ('x,y\n"458,189","4,384,106"\n', [458189]),
        ("x;y\n6.581;53.008\n", [6.581]),
        ("x;y\n4 384 106,5;1\n", [4384106.5]),
        ("x,y\nNA,1\n,1\n1e3,1\n", [np.nan, np.nan, 1000]),
    ],
)
def test_the_file_settles_its_decimal_mark(content, expected):
    np.testing.assert_array_equal(read(content).floats("x"), expected)


def test_the_decimal_mark_can_be_set():
    assert read("x;y\n1,234;5\n", decimal=",").floats("x").tolist() == [1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n1,2\n\n1o,2\n", 'line 4: "1o" in column "x" is not a number'),
        ('x,y\n1,"a\nb"\ninf,2\n', 'line 4: "inf"'),
        ("x;y\n1,234;5\n", "Set `decimal"),
        ("x;y\n1.5;1\n2.5;1\n1,5;1\n", 'line 4: "1,5"'),
        ("x,y\n1,2\n1,5,2,5\n3,4\n", "line 3: .* has 4 cell"),
        ("x,y,z\n1,2,3\n1,2", "line 3: .* has 2 cell"),
        ('x,y\n1,"open\n2,b\n3,c\n', "line 2: a quote is not closed"),
        ("x,X\n1,2\n", "same name"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (CLEAN.encode() + b"Bj\xf6rn,3\n", "line 4: the byte 0xf6 is not utf-8"),
        (CLEAN + "a\0,3\n", "line 4: there is a zero byte"),
        (b"PK\x03\x04", "archive is damaged"),
        (b"\xd0\xcf\x11\xe0", "old .xls workbook"),
    ],
)
def test_errors_name_the_place(content, message):
    with pytest.raises(InputError, match=message):  # noqa: PT012
        table = read(content)
        table.floats(table.find("x"))


@given(
    rows=st.lists(st.tuples(st.text('ab0é,;"\n ', max_size=6), st.floats(-1e8, 1e8)), min_size=1),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
)
def test_what_a_csv_writer_wrote_is_read_back(rows, separator, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("id", "x"), *rows])
    table = read(text.getvalue().encode(encoding), is_header=lambda cells: "x" in cells)
    assert table.text("id").to_pylist() == [name.strip() for name, _ in rows]
    assert table.floats("x").tolist() == [x for _, x in rows]
