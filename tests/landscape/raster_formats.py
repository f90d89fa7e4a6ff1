"""One small raster, written in the formats that take several files."""

import struct
from html import escape
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.crs import CRS

from tests import support
from tests.support import CELL, NORTH, WEST

VALUES = np.arange(12, dtype=np.float32).reshape(3, 4)
ROWS, COLS = VALUES.shape


def write(path: Path, driver: str = "GTiff", **options: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.MemoryFile(ext=".tif") as file:
        support.write_raster(file.name, VALUES)
        rasterio.shutil.copy(file.name, path, driver=driver, **options)


def write_vrt(path: Path, source: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f'<VRTDataset rasterXSize="{COLS}" rasterYSize="{ROWS}"><SRS>{support.CRS}</SRS>'
        f"<GeoTransform>{WEST}, {CELL}, 0, {NORTH}, 0, {-CELL}</GeoTransform>"
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{escape(source, quote=False)}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>",
        encoding="utf-8",
    )


def write_esri_grid(folder: Path) -> None:
    """ArcInfo's binary grid, as one uncompressed tile of floats. GDAL cannot write it."""
    folder.mkdir(parents=True)
    header = bytearray(308)
    struct.pack_into(">8s8xii", header, 0, b"GRID1.2", 2, 0)
    struct.pack_into(">dd16xiiiii", header, 256, CELL, CELL, 1, 1, COLS, 1, ROWS)
    tile = struct.pack(">H", VALUES.nbytes // 2) + VALUES.astype(">f4").tobytes()

    def framed(body: bytes) -> bytes:
        return struct.pack(">ii16xi72x", 0x270A, -1004, (100 + len(body)) // 2) + body

    files = {
        "hdr": header,
        "dblbnd": struct.pack(">4d", WEST, NORTH - ROWS * CELL, WEST + COLS * CELL, NORTH),
        "sta": struct.pack(">4d", VALUES.min(), VALUES.max(), VALUES.mean(), VALUES.std()),
        "w001001": framed(tile),
        "w001001x": framed(struct.pack(">ii", 50, VALUES.nbytes // 2)),
        "prj": CRS.from_string(support.CRS).to_wkt(version="WKT1_ESRI").encode(),
    }
    for name, data in files.items():
        (folder / f"{name}.adf").write_bytes(data)


def write_all(folder: Path) -> None:
    write(folder / "plain.tif")
    write(folder / "world.v2.tif", PROFILE="BASELINE", TFW="YES")
    write(folder / "envi.dat", "ENVI")
    write(folder / "bands.bil", "EHdr")
    write(folder / "text.asc", "AAIGrid")
    write(folder / "r.grd", "RRASTER")
    write(folder / "header.ers", "ERS")
    header = (folder / "header.ers").read_text()
    (folder / "header.ers").write_text(header.replace("Begin\n", 'Begin\n\tDataFile = "cells.bin"\n', 1))
    (folder / "header").rename(folder / "cells.bin")
    write_esri_grid(folder / "dem")
    write(folder / "tiles" / "R&D é=1.tif", PROFILE="BASELINE", TFW="YES")
    write_vrt(folder / "mosaic.vrt", "tiles/R&D é=1.tif")
    write_vrt(folder / "views" / "nested.vrt", "../mosaic.vrt")
    write_vrt(folder / "of_grid.vrt", "dem/hdr.adf")
