"""One band of a file that GDAL reads, and what the file and its sidecars say of it."""

import re
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ctds_dask.core.arrays import Bools
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.placeholders import is_data
from ctds_dask.landscape.rasters import class_tables
from ctds_dask.landscape.rasters.band_dates import band_dates, terra_sidecar
from ctds_dask.landscape.rasters.cf_times import Dates
from ctds_dask.landscape.rasters.cf_variable import Window
from ctds_dask.landscape.rasters.legends import parse_legend
from ctds_dask.landscape.rasters.limits import Limits, declared_range
from ctds_dask.landscape.rasters.sidecars import Sidecars
from ctds_dask.storage.paths import stem_of
from ctds_dask.study.landscape import RasterSource


def _lower(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower().replace(" ", "_"): value for key, value in tags.items()}


class Band:
    """The catalog's band or, of a stack of dated bands, the one numbered `step` from 0."""

    def __init__(self, source: RasterSource, dataset: Any, step: int = 0) -> None:
        self.source, self._dataset, self.step = source, dataset, step
        self.sidecars = Sidecars(source.path)
        self._names = [name or "" for name in dataset.descriptions]
        self._count = sum(use.name != "alpha" for use in dataset.colorinterp)
        self.is_stack = source.band is None and self._count > 1
        self._first = self._choose_band()
        self.shape, self.transform = dataset.shape, dataset.transform
        self.crs: str = source.crs or (dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else "")

    @property
    def band(self) -> int:
        return self._first + self.step

    @property
    def packing(self) -> tuple[float, float]:
        return self._dataset.scales[self.band - 1], self._dataset.offsets[self.band - 1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self._dataset.dtypes[self.band - 1])

    def _choose_band(self) -> int:
        path, band, count, names = self.source.path, self.source.band, self._dataset.count, self._names
        if self.source.variable is not None:
            raise InputError(f"{path}: `variable` is for NetCDF and Zarr. Choose with `band` here.")
        if count == 0:
            raise InputError(f"{path}: the file has no band of its own. Save one variable as a GeoTIFF.")
        # Only a stack that was found to be dated is opened at a later step.
        if self.is_stack and not self.step and not self._is_dated():
            named = f" Their names are {listing(names)}." if all(names) else ""
            raise InputError(
                f"{path}: the raster has {count} bands. Choose one, as in `band: 1`.{named} To be read as a "
                "raster in time, each needs a date of its own; `date_format` says how their names give it."
            )
        if isinstance(band, str) and band not in names and re.fullmatch(r"[1-9]\d*", band):
            band = int(band)
        if isinstance(band, str):
            if names.count(band) != 1:
                hint = suggest(band, filter(None, names)) if band not in names and any(names) else ""
                raise InputError(
                    f'{path}: no one band is named "{band}". {hint or "Give its number, from 1."}'
                )
            return names.index(band) + 1
        if band is not None and band > count:
            raise InputError(f"{path}: `band: {band}` is asked for, but the raster has only {count}.")
        return band or 1

    def _is_dated(self) -> bool:
        if (dates := self.dates()) is None:
            return False
        known = dates.times[~np.isnan(dates.times)]
        return len(np.unique(known)) == len(known)

    def dates(self) -> Dates | None:
        """Of all the file's bands, if each has one."""
        tags, file_tags = [_lower(self._dataset.tags(k + 1)) for k in range(self._count)], self._file_tags
        if self._count == 1:
            tags = [file_tags | tags[0]]
        return band_dates(self.sidecars, self._names[: self._count], tags, file_tags, self.source.date_format)

    @cached_property
    def _file_tags(self) -> dict[str, str]:
        return _lower(self._dataset.tags())

    @property
    def _holds_one_quantity(self) -> bool:
        """If so, what is said of the file is said of this band."""
        return self._count == 1 or self.is_stack

    @property
    def about(self) -> dict[str, Any]:
        """The band's tags and units, by names in lower case."""
        about: dict[str, Any] = _lower(self._dataset.tags(self.band))
        if self._holds_one_quantity:
            about = self._file_tags | about
        listed = terra_sidecar(self.sidecars).get("unit")
        terra = listed[self.band - 1] if isinstance(listed, list) and len(listed) >= self.band else None
        units = self._dataset.units[self.band - 1] or about.get("units") or about.get("unit") or terra
        return about | {"units": units or ""}

    @property
    def names(self) -> tuple[str, ...]:
        file = stem_of(self.source.path)
        return self._names[self.band - 1], file if self._holds_one_quantity else ""

    @property
    def limits(self) -> Limits:
        return declared_range(self.about, self.dtype, self.packing)

    @cached_property
    def _described_bands(self) -> list[ElementTree.Element]:
        """rasterio has no call for category names or attribute tables, but GDAL puts any format's in a VRT."""
        import rasterio.shutil

        with rasterio.MemoryFile(ext=".vrt") as file:
            rasterio.shutil.copy(self._dataset, file.name, driver="VRT")
            text = bytes(file.getbuffer())
        try:
            return ElementTree.fromstring(text).findall("VRTRasterBand")
        except ElementTree.ParseError:  # GDAL passes on labels in whatever encoding they have.
            return ElementTree.fromstring(text.decode("cp1252", errors="replace")).findall("VRTRasterBand")

    def labels(self) -> class_tables.Labels:
        """What the file calls its codes, if anything."""
        own = class_tables.from_gdal_band(self._described_bands[self.band - 1])
        own = own or class_tables.from_flags(self.about, self.dtype)
        return own or (self._labels_beside() if self._holds_one_quantity else {})

    def _labels_beside(self) -> class_tables.Labels:
        beside = self.sidecars
        if data := beside.read(url := beside.url(".vat.dbf")):
            columns = class_tables.dbf_columns(url, data, beside.read(beside.url(".vat.cpg")))
            if labels := class_tables.from_columns(columns):
                return labels
        # A style that colours each value by itself. A ramp's labels describe amounts.
        if b"<paletteEntry" in (data := beside.read(url := beside.url(".qml", replacing=True)) or b""):
            try:
                return parse_legend(url, data)
            except InputError:
                return {}  # A style for fractions, or a broken one, says nothing of classes.
        return {}

    def read(self, window: Window) -> tuple[NDArray[Any], Bools]:
        """The stored numbers in a window of rows and columns, and which of them are not marked as no-data."""
        stored = self._dataset.read(self.band, window=window)
        valid = self._dataset.read_masks(self.band, window=window) != 0
        # Where a file has both a mask and a no-data value, GDAL reports only the mask.
        return stored, valid & is_data(stored, self._dataset.nodatavals[self.band - 1])
