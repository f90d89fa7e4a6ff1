"""A tiny synthetic study on disk, and the command line called in this process."""

import logging
import os
import zlib
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

CRS, WEST, NORTH, CELL, CELLS = "EPSG:32613", 450_000.0, 4_400_000.0, 100.0, 80


def require(present: object, reason: str) -> None:
    """Skip a test that lacks its data or a program, or fail it where everything is required."""
    if not present:
        (pytest.fail if os.environ.get("CTDS_REQUIRE_ALL") else pytest.skip)(reason)


def make_fixes(animals: Iterable[str] = ("a", "b"), count: int = 60) -> pd.DataFrame:
    """Hourly fixes of smooth walks near the rasters' centre. An animal's walk depends only on its id."""
    times = pd.date_range("2024-06-01", periods=count, freq="h")
    tracks = []
    for animal in animals:
        noise = np.random.default_rng(zlib.crc32(animal.encode())).normal(0, 35, (2, count + 3))
        east, north = (np.convolve(axis, np.ones(4), "valid").cumsum() for axis in noise)
        x = WEST + CELL * CELLS / 2 + east - east.mean()
        y = NORTH - CELL * CELLS / 2 + north - north.mean()
        tracks.append(pd.DataFrame({"animal": animal, "time": times, "x": x.round(1), "y": y.round(1)}))
    return pd.concat(tracks, ignore_index=True)


def resting_fixes(animals: Iterable[str] = ("a", "b"), count: int = 200) -> pd.DataFrame:
    """Hourly fixes of animals that lie still from 06:00 to 22:00, and otherwise go 200 m per axis in an hour."""
    times = pd.date_range("2024-06-01", periods=count, freq="h")
    awake, tracks = np.asarray((times.hour <= 6) | (times.hour > 22)), []
    for animal in animals:
        rng = np.random.default_rng(zlib.crc32(animal.encode()))
        place, xy = np.zeros(2), []
        for moves in awake:
            place = 0.95 * place + rng.normal(0, 200, 2) if moves else place
            xy.append(place + rng.normal(0, 5, 2))
        x, y = (np.array(xy) + np.array([WEST + CELL * CELLS / 2, NORTH - CELL * CELLS / 2])).round(1).T
        tracks.append(pd.DataFrame({"animal": animal, "time": times, "x": x, "y": y}))
    return pd.concat(tracks, ignore_index=True)


def write_raster(path: Path, values: np.ndarray, crs: str | None = CRS) -> None:
    """A GeoTIFF of `CELL`-metre cells whose corner is (`WEST`, `NORTH`)."""
    import rasterio

    height, width = values.shape
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    shape = {"width": width, "height": height, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", crs=crs, transform=transform, **shape) as file:
        file.write(values.astype(np.float32), 1)


def write_study(folder: Path, fixes: pd.DataFrame | None = None, **changes: object) -> Path:
    """Write a study that runs in under a second, with its catalog and data, and return the study file.

    `changes` replace the study's top-level keys. The catalog has the telemetry `herd`, the rasters `cover`
    and `habitat` (categorical), and the features `water`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    (make_fixes() if fixes is None else fixes).to_csv(folder / "fixes.csv", index=False)
    rng = np.random.default_rng(0)
    write_raster(folder / "cover.tif", rng.normal(size=(CELLS, CELLS)))
    write_raster(folder / "habitat.tif", rng.integers(1, 4, (CELLS, CELLS)))
    (folder / "water.csv").write_text(f"x,y\n{WEST + 3010},{NORTH - 4020}\n{WEST + 5030},{NORTH - 3540}\n")
    catalog = {
        "telemetry": {"herd": {"path": "fixes.csv", "crs": CRS}},
        "rasters": {"cover": {"path": "cover.tif"}, "habitat": {"path": "habitat.tif", "categorical": True}},
        "features": {"water": {"path": "water.csv", "crs": CRS}},
    }
    study = {
        "catalog": "catalog.yaml",
        "telemetry": "herd",
        "grid": {"like": "cover"},
        "imputation": {"draws": 3, "step": "10min"},
        "drivers": {
            "cover": {"kind": "location", "raster": "cover"},
            "to_water": {"kind": "toward_features", "features": "water"},
            "persistence": {"kind": "persistence"},
        },
        "methods": ["rubin"],
        "maps": False,
        "report": False,
    }
    for name, content in (("catalog", catalog), ("study", study | changes)):
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
        (folder / f"{name}.yaml").write_text(text, encoding="utf-8")
    return folder / "study.yaml"


def snapshot(folder: Path) -> dict[str, bytes | None]:
    """Everything under a folder, to show that it has not changed."""
    return {str(p.relative_to(folder)): p.read_bytes() if p.is_file() else None for p in folder.rglob("*")}


@dataclass(frozen=True)
class Call:
    code: int
    out: str
    err: str


def ctds(*arguments: object) -> Call:
    """Run the command line in this process."""
    from ctds_dask.cli import main

    log = logging.getLogger("ctds_dask")
    before = log.handlers, log.propagate, log.level
    code = 0
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = int(stop.code or 0)
        finally:
            log.handlers, log.propagate = before[:2]
            log.setLevel(before[2])
    return Call(code, out.getvalue(), err.getvalue())


def assert_same_results(ours, theirs) -> None:
    """Every table but the history, and the design."""
    names = {name for name in theirs.manifest["files"] if name.startswith("tables/")}
    assert {name for name in ours.manifest["files"] if name.startswith("tables/")} == names
    for table in {Path(name).stem for name in names} - {"history"}:
        pd.testing.assert_frame_equal(ours.table(table), theirs.table(table), check_exact=True)
    for animal in theirs.manifest["design"]:
        pd.testing.assert_frame_equal(ours.design(animal), theirs.design(animal), check_exact=True)
