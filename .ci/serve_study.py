"""Serve a study on loopback while a command runs, and fail if the server is asked for anything foreign.

    serve_study.py FOLDER COMMAND...    The study's URL is added to COMMAND. FOLDER/local has the same study.

This runs in the checkout's environment, so the one under test needs no test tools.
"""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

from tests import support
from tests.storage.web import serving

QUERY = "sv=2025-01-05&sig=c2lnbmVkLWxvb2tpbmc"
SIGNED = r"cover\.[\w.]+"
UNSIGNED = r"study\.yaml|catalog\.yaml|fixes\.csv|water\.csv|snow\.nc|green\.zarr(/.*)?"


def update(file: Path, key: str, entries: dict) -> None:
    content = yaml.safe_load(file.read_text())
    content[key] |= entries
    file.write_text(yaml.safe_dump(content, sort_keys=False))


def write_study(folder: Path, **changes: object) -> None:
    """The tests' small study, with a Zarr 3 raster and a NetCDF one beside its GeoTIFF."""
    support.write_study(folder, **changes)
    centres = support.CELL * (np.arange(support.CELLS) + 0.5)
    coords = {"y": support.NORTH - centres, "x": support.WEST + centres}
    values = np.random.default_rng(1).normal(size=(2, support.CELLS, support.CELLS))
    green, snow = (xr.Dataset({"value": (("y", "x"), one)}, coords) for one in values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # It stands in for a folder's listing.
        green.to_zarr(folder / "green.zarr", zarr_format=3, consolidated=True)
    snow.to_netcdf(folder / "snow.nc", engine="h5netcdf")
    for name, path in {"green": "green.zarr", "snow": "snow.nc"}.items():
        update(folder / "catalog.yaml", "rasters", {name: {"path": path, "crs": support.CRS}})
        update(folder / "study.yaml", "drivers", {name: {"kind": "location", "raster": name}})


def is_foreign(name: str, query: str) -> bool:
    return not re.fullmatch(SIGNED if query else UNSIGNED, name) or query not in ("", QUERY)


def main(folder: Path, command: list[str]) -> None:
    write_study(folder / "local")
    write_study(served := folder / "served", maps=True, report=True)
    with serving(served) as site:
        update(served / "catalog.yaml", "rasters", {"cover": {"path": f"{site.url}/cover.tif?{QUERY}"}})
        code = subprocess.run([*command, f"{site.url}/study.yaml"], check=False).returncode
    if foreign := sorted({request for request in site.asked if is_foreign(*request)}):
        sys.exit(f"wheel: the server was asked for what is no part of the study: {foreign}")
    sys.exit(code)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
