"""Tell a file's format from its first bytes, and name those that are not read."""

import re

from ctds_dask.errors import InputError
from ctds_dask.storage.paths import name_of

_HEAD = 4000

_BINARY = {
    "Parquet": rb"PAR1",
    "GeoPackage": rb"SQLite format 3",
    "shapefile": rb"\0\0\x27\x0a",
    "FlatGeobuf": rb"fgb.fgb",
    # A version, a date, three sizes and two reserved zeros.
    "dBase": rb"[\x03\x04\x30\x31\x83\x8b\xf5].[\0-\x0c][\0-\x1f].{8}\0\0",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_TEXT = {
    "GPX": rb"\W*<(.*<)?gpx\b",
    "KML": rb"(?i)\W*<(.*<)?(\w+:)?(kml|Placemark)\b",
    "GeoJSON": rb'\W*\{.*"(Feature|features")',
}

_SAVE = "Save the table as CSV."
_SAVE_IN_R = "In R, save the table with saveRDS()."
_UNPACK = "Unpack it first."
_EXPORT = "Export its points as GeoPackage or CSV."
_UNREAD_CONTENT = (
    (rb"\xd0\xcf\x11\xe0", "an old .xls workbook, or has a password", "Save it as .xlsx or CSV."),
    (rb".{4}Standard (Jet|ACE) DB", "an Access database", _SAVE),
    (rb"ARROW1\0|FEA1.{0,8}\0", "a Feather or Arrow file", "Save the table as Parquet."),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", 'Unpack it, or in R save it with compress = "gzip".'),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\0 ][0 ][0\0].*\0\0", "a tar archive", _UNPACK),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", _SAVE),
    (rb"\x89HDF|CDF[\1\2\5]", "a NetCDF or HDF5 file", _SAVE),
    (rb"\$FL[23]@", "an SPSS file", _SAVE),
    (rb"<stata_dta>", "a Stata file", _SAVE),
    (rb"\x80[\2-\5]", "a Python pickle", "Save the table as Parquet, or pass the frame from Python."),
    (rb"%PDF-", "a PDF document", _SAVE),
    (rb"II[*+]\0|MM\0[*+]", "a TIFF image", "List it under `rasters`."),
    (rb"(\S+ <-\s*)?structure\(list\(", "R code, as dput() writes it", _SAVE_IN_R),
    (rb"(?i)\W*<(!doctype html|html)", "a web page", "Download the file itself, or save the table as CSV."),
    (rb"\W*<\?xml.*opengis\.net/gml", "GML", _EXPORT),
    (rb"\W*<\?xml", "XML other than KML or GPX", _SAVE),
)
_UNREAD_NAMES = (
    (r"shx|prj|cpg|sb[nx]|qix", "one part of a shapefile", "Name the .shp file."),
    (r"qs2?|qdata|fst", "a file of R's package qs or fst", _SAVE_IN_R),
    (r"sas7bdat", "a SAS file", _SAVE),
    (r"gdbtable", "part of a file geodatabase", _EXPORT),
)
_JSON = (r"(geo|topo|nd)?jsonl?", "JSON with no GeoJSON features", "Save the table as GeoJSON or CSV.")


def format_of(data: bytes) -> str | None:
    """The name of the format, if it has a reader in this folder."""
    head = data[:_HEAD]
    for patterns, start in ((_BINARY, head), (_TEXT, head.replace(b"\0", b""))):
        for name, pattern in patterns.items():
            if re.match(pattern, start, re.DOTALL):
                return name
    return None


def refuse_unread(url: str, data: bytes) -> None:
    """Raise an error that names the format and the way out, if it is a known one with no reader."""
    head = data[:_HEAD]
    found = [row for row in _UNREAD_CONTENT if re.match(row[0], head, re.DOTALL)]
    by_name = (*_UNREAD_NAMES, _JSON) if re.match(rb"\W*[\[{]", head) else _UNREAD_NAMES
    named = [row for row in by_name if re.search(rf"(?i)\.({row[0]})$", name_of(url))]
    for _, what, remedy in (*found, *named):
        raise InputError(f"{url}: this is {what}, and is not read as a table. {remedy}")
