"""A variable of a NetCDF file or a Zarr store, read by the CF conventions."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctds_dask.core.arrays import Bools
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.placeholders import all_are_real
from ctds_dask.landscape.rasters.cf_axes import axis_dim, crs_of, decoded, spacing
from ctds_dask.landscape.rasters.cf_times import Dates, decode_dates
from ctds_dask.landscape.rasters.class_tables import Labels, from_flags
from ctds_dask.landscape.rasters.limits import Limits, declared_range, stored_numbers
from ctds_dask.storage.access import filesystem, storage_options
from ctds_dask.storage.paths import is_local, stem_of
from ctds_dask.storage.remote import REMOTE_ERRORS, translating
from ctds_dask.study.landscape import RasterSource

Window = tuple[tuple[int, int], tuple[int, int]]

# What NetCDF puts in cells that were never written. A byte's default is too often a real value to be trusted.
_UNWRITTEN = 9.969209968386869e36
_UNWRITTEN_INTEGERS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
}
_PIXELS_HASHED_AT_ONCE = 1 << 24


def cube_engine(url: str) -> str | None:
    """The xarray engine that opens this path, or None if it is neither NetCDF nor Zarr."""
    fs, path = filesystem(url)
    if not fs.isfile(path):
        return "zarr" if any(fs.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")) else None
    start = fs.cat_file(path, start=0, end=4)[:4]  # A web server may send it all.
    return "scipy" if start[:3] == b"CDF" else "h5netcdf" if start == b"\x89HDF" else None


@contextmanager
def open_variables(url: str, engine: str) -> Iterator[Any]:
    """A NetCDF file or a Zarr store as an xarray Dataset, with nothing decoded."""
    import xarray

    with ExitStack() as stack:
        try:
            target: Any = url
            options: dict[str, Any] = {"consolidated": None} if engine == "zarr" else {}
            if engine == "zarr" and is_local(url):
                from zarr.storage import LocalStore

                target = LocalStore(url, read_only=True)  # Zarr would take a path with `::` for a URL.
            elif engine == "zarr" and (remote := storage_options(url)):
                options["storage_options"] = remote
            elif engine != "zarr" and not is_local(url):
                fs, path = filesystem(url)
                target = stack.enter_context(fs.open(path, "rb"))
            with warnings.catch_warnings(), translating(url, only_transport=True):
                warnings.filterwarnings("ignore", ".*consolidated metadata")
                dataset = xarray.open_dataset(target, engine=engine, decode_cf=False, cache=False, **options)
        except REMOTE_ERRORS:
            raise
        except (OSError, ValueError, TypeError, KeyError, IndexError, ImportError) as error:
            raise InputError(f"{url}: cannot be read as NetCDF or Zarr. {error}") from None
        with translating(url, only_transport=True):
            yield stack.enter_context(dataset)


@contextmanager
def open_cube(source: RasterSource, engine: str) -> Iterator["Cube"]:
    with open_variables(source.path, engine) as dataset:
        yield Cube(source, dataset, is_netcdf=engine != "zarr")


class Cube:
    """One variable as (y, x) pixels at the time numbered `step`."""

    def __init__(self, source: RasterSource, dataset: Any, *, is_netcdf: bool) -> None:
        from rasterio import Affine

        self.source, self._dataset, self.step = source, dataset, 0
        self._maps = self._list_maps()
        array, band = self._choose_variable()
        self._x, self._y = axis_dim(dataset, array, "x"), axis_dim(dataset, array, "y")
        self._time = next(
            (dim for dim in array.dims if " since " in str(dataset[dim].attrs.get("units"))), None
        )
        self.step_count: int = array.sizes[self._time] if self._time else 1
        array = self._choose_level(array, band)
        self.crs = source.crs or crs_of(dataset, array, self._x, self._y)
        west, width, order = spacing(dataset, self._x, self.crs, source.path, wraps=True)
        north, height, _ = spacing(dataset, self._y, self.crs, source.path, wraps=False)
        self._array = array if order is None else array.isel({self._x: order})
        self.transform = Affine(width, 0, west, 0, height, north)
        self.shape = array.sizes[self._y], array.sizes[self._x]
        self.about = {str(key).lower(): value for key, value in array.attrs.items()}
        self.packing = (
            float(np.ravel(array.attrs.get("scale_factor", 1))[0]),
            float(np.ravel(array.attrs.get("add_offset", 0))[0]),
        )
        self._written = np.dtype(np.uint8 if array.dtype == bool else array.dtype.newbyteorder("="))
        if self._written.kind not in "iuf":
            raise self._error(f'"{array.name}" does not hold numbers. Give classes as whole-number codes.')
        unsigned = str(self.about.get("_unsigned")).lower() == "true" and self._written.kind == "i"
        self.dtype = np.dtype(f"u{self._written.itemsize}") if unsigned else self._written
        self.limits = self._own_limits(is_netcdf and not unsigned)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.source.path}: {problem}")

    @property
    def names(self) -> tuple[str, ...]:
        file = stem_of(self.source.path)
        return str(self._array.name), file if len(self._maps) == 1 else ""

    def labels(self) -> Labels:
        """What the file calls its codes, if anything."""
        return from_flags(self.about, self.dtype)

    def _own_limits(self, has_default_fill: bool) -> Limits:
        limits = declared_range(self.about, self.dtype, self.packing)
        fill = _UNWRITTEN_INTEGERS.get(self.dtype.name)
        if (
            fill is None
            or not has_default_fill
            or "_fillvalue" in self.about
            or all_are_real(self.source.nodata)
        ):
            return limits
        return limits if fill in limits.stored else replace(limits, codes=(fill,))

    def _list_maps(self) -> dict[str, Any]:
        maps = {
            str(name): array
            for name, array in self._dataset.data_vars.items()
            if all(axis_dim(self._dataset, array, axis) for axis in "xy")
        }
        for helper in {n for v in maps.values() for n in str(v.attrs.get("coordinates", "")).split()}:
            maps.pop(helper, None)
        if not maps:
            raise self._error(
                "no variable lies along coordinates x and y, or longitude and latitude. Regrid a curvilinear "
                "or swath product to a regular grid first."
            )
        return maps

    def _choose_variable(self) -> tuple[Any, int | str | None]:
        """The variable, and `band` unless it served to choose that."""
        maps, name, band = self._maps, self.source.variable, self.source.band
        if isinstance(band, str) and band.isdecimal() and int(band) and (name is not None or len(maps) == 1):
            band = band if band in maps else int(band)
        if name is None and isinstance(band, str):
            name, band = band, None
        if name is None and len(maps) > 1:
            raise self._error(f"there are several variables. Set `variable` to one of {listing(maps)}.")
        if name is not None and name not in maps:
            if not (name.isdigit() and 1 <= int(name) <= len(maps)):
                raise self._error(f'there is no variable "{name}". {suggest(name, maps)}')
            name = list(maps)[int(name) - 1]
        return maps[name or next(iter(maps))], band

    def _choose_level(self, array: Any, band: int | str | None) -> Any:
        others = [dim for dim in array.dims if dim not in (self._x, self._y, self._time)]
        deep = [dim for dim in others if array.sizes[dim] > 1]
        count = array.sizes[deep[0]] if deep else 1
        if len(deep) > 1:
            raise self._error(f'"{array.name}" also varies along {listing(deep)}. Save one level of them.')
        if deep and band is None:
            raise self._error(
                f'"{array.name}" has {count} levels of "{deep[0]}". Choose one, as in `band: 1`.'
            )
        if isinstance(band, str) or (band or 1) > count:
            raise self._error(f'`band: {band}` is asked for, but "{array.name}" has levels 1 to {count}.')
        return array.isel({dim: (band or 1) - 1 if dim in deep else 0 for dim in others})

    def dates(self) -> Dates | None:
        """Those of the time dimension, if there is one."""
        if self._time is None:
            return None
        about = self._dataset[self._time].attrs
        if "climatology" in about:
            raise self._error("its times are those of a climatology, and date no visit. Save dated slices.")
        clock = {key: str(about[key]) for key in ("units", "calendar") if key in about}
        bounds = (
            decoded(self._dataset, about["bounds"])
            if about.get("bounds") in self._dataset.variables
            else None
        )
        try:
            return decode_dates(
                decoded(self._dataset, self._time), bounds, clock["units"], clock.get("calendar")
            )
        except ValueError as error:
            raise self._error(
                f'"{self._time}" ({listing(clock.values())}) does not hold real dates: {error}. Save its times '
                "as days or hours since a date."
            ) from None

    def read(self, window: Window) -> tuple[NDArray[Any], Bools]:
        """The stored numbers in a window of rows and columns, and which of them are not marked as no-data."""
        place: dict[str, Any] = {self._y: slice(*window[0]), self._x: slice(*window[1])}
        part = self._array.variable.isel(place | ({self._time: self.step} if self._time else {}))
        try:
            with translating(self.source.path, only_transport=True):
                stored = part.load().transpose(self._y, self._x).values
        except REMOTE_ERRORS:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise self._error(f"the data is damaged ({error}). Fetch it again.") from error
        stored = stored.astype(self._written).view(self.dtype)
        valid = stored != _UNWRITTEN if self.dtype.kind == "f" else np.ones(stored.shape, dtype=bool)
        fills = [
            one
            for key in ("_fillvalue", "missing_value")
            for one in stored_numbers(self.about, key, self.dtype)
        ]
        if self.dtype.kind == "u":  # Written as signed, with no `_Unsigned` to say so.
            fills = [one % 256**self.dtype.itemsize if isinstance(one, int) else one for one in fills]
        return stored, valid & Limits(codes=tuple(fills)).allow(stored)

    def digest(self) -> str:
        """The SHA-256 of this slice alone, which stays the same when others are added to the file."""
        digest = hashlib.sha256(repr([self.crs, self.shape, self.transform[:6], *self.packing]).encode())
        rows, cols = self.shape
        strip = _PIXELS_HASHED_AT_ONCE // cols + 1
        for top in range(0, rows, strip):
            stored, valid = self.read(((top, top + strip), (0, cols)))
            valid &= self.limits.allow(stored)
            digest.update(stored.dtype.str.encode() + stored.tobytes() + np.packbits(valid).tobytes())
        return digest.hexdigest()
