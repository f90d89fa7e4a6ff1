"""Synthetic studies of any size."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
from rasterio.windows import Window
from scipy.signal import lfilter

CRS, WEST, NORTH, CELL = "EPSG:32613", 200_000.0, 4_700_000.0, 30.0


def write_raster(path: Path, cells: int) -> None:
    """Patches a few cells wide, as a tiled GeoTIFF that is written a strip at a time."""
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    shape = {"width": cells, "height": cells, "count": 1, "dtype": "uint8", "tiled": True, "compress": "zstd"}
    rng = np.random.default_rng(0)
    with rasterio.open(path, "w", crs=CRS, transform=transform, zstd_level=1, **shape) as file:
        for top in range(0, cells, 512):
            coarse = rng.integers(0, 100, (64, cells // 8 + 1), dtype=np.uint8)
            strip = coarse.repeat(8, axis=0).repeat(8, axis=1)[: cells - top, :cells]
            file.write(strip, 1, window=Window(0, top, cells, len(strip)))


def make_fixes(animal: int, fixes: int, cells: int) -> pd.DataFrame:
    """Hourly fixes of a smooth walk about a home of its own, some 90 m apart. More fixes extend the same walk."""
    rng = np.random.default_rng(animal)
    home = rng.uniform(0.2, 0.8, 2) * cells * CELL
    offset = lfilter([1], np.convolve([1, -0.6], [1, -0.99]), rng.normal(0, 60, (fixes, 2)), axis=0)
    east, south = (home + offset).round(1).T
    time = pd.date_range("2024-01-01", periods=fixes, freq="h")
    return pd.DataFrame({"animal": f"a{animal:05}", "time": time, "x": WEST + east, "y": NORTH - south})


def write_herd(folder: str | Path, animals: int, fixes: int, draws: int, cells: int = 2000) -> dict[str, Any]:
    """Write the fixes, and the raster unless it is there, and return the study."""
    table, raster = Path(folder, f"fixes-{animals}-{fixes}.parquet"), Path(folder, f"cover-{cells}.tif")
    pd.concat(make_fixes(animal, fixes, cells) for animal in range(animals)).to_parquet(table)
    if not raster.exists():
        write_raster(raster, cells)
    return {
        "catalog": {
            "telemetry": {"herd": {"path": str(table), "crs": CRS}},
            "rasters": {"cover": {"path": str(raster)}},
        },
        "telemetry": "herd",
        "grid": {"like": "cover"},
        "imputation": {"draws": draws, "step": "6min"},
        "drivers": {
            "cover": {"kind": "location", "raster": "cover"},
            "upward": {"kind": "gradient", "raster": "cover"},
            "persistence": {"kind": "persistence"},
        },
        "methods": ["rubin"],
    }
