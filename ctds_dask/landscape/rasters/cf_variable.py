"""A variable of a NetCDF file or a Zarr store, read by the CF conventions."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.times import to_hours
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.projection import LONLAT, in_metres, parse
from ctds_dask.storage.access import filesystem, is_local, storage_options
from ctds_dask.storage.remote import REMOTE_ERRORS, translating
from ctds_dask.study.landscape import RasterSource

Window = tuple[tuple[int, int], tuple[int, int]]

_DEGREES = {
    "x": {"lon", "long", "longitude", "degrees_east", "degree_east", "degrees_e"},
    "y": {"lat", "latitude", "degrees_north", "degree_north", "degrees_n"},
}
_PLANE = {
    "x": {"x", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": {"y", "northing", "projection_y_coordinate", "grid_latitude"},
}
# What NetCDF puts in the cells of a float variable that were never written.
_UNWRITTEN = 9.969209968386869e36
_PIXELS_HASHED_AT_ONCE = 1 << 24


def cube_engine(url: str) -> str | None:
    """The xarray engine that opens this path, or None if it is neither NetCDF nor Zarr."""
    fs, path = filesystem(url)
    if not fs.isfile(path):
        return "zarr" if any(fs.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")) else None
    start = fs.cat_file(path, start=0, end=4)[:4]  # A web server may send it all.
    return "scipy" if start[:3] == b"CDF" else "h5netcdf" if start == b"\x89HDF" else None


@contextmanager
def open_cube(source: RasterSource, engine: str) -> Iterator["Cube"]:
    import xarray

    with ExitStack() as stack:
        try:
            target: Any = source.path
            if engine != "zarr" and not is_local(target):
                fs, path = filesystem(target)
                target = stack.enter_context(fs.open(path, "rb"))
            options: dict[str, Any] = {"consolidated": None} if engine == "zarr" else {}
            if engine == "zarr" and (remote := storage_options(target)):
                options["storage_options"] = remote
            with warnings.catch_warnings(), translating(source.path, only_transport=True):
                warnings.filterwarnings("ignore", ".*consolidated metadata")
                dataset = xarray.open_dataset(target, engine=engine, decode_cf=False, cache=False, **options)
        except REMOTE_ERRORS:
            raise
        except (OSError, ValueError, TypeError, KeyError, IndexError, ImportError) as error:
            raise InputError(f"{source.path}: cannot be read as NetCDF or Zarr. {error}") from None
        with translating(source.path, only_transport=True):
            yield Cube(source, stack.enter_context(dataset))


class Cube:
    """One variable as (y, x) pixels at the time numbered `step`."""

    def __init__(self, source: RasterSource, dataset: Any) -> None:
        from rasterio import Affine

        self.source, self._dataset, self.step = source, dataset, 0
        array, band = self._choose_variable()
        self._x, self._y = self._axis(array, "x"), self._axis(array, "y")
        self._time = next(
            (dim for dim in array.dims if " since " in str(dataset[dim].attrs.get("units"))), None
        )
        self._array = self._choose_level(array, band)
        self.crs = source.crs or self._own_crs()
        (west, width), (north, height) = self._spacing(self._x), self._spacing(self._y)
        self.transform = Affine(width, 0, west, 0, height, north)
        self.shape = array.sizes[self._y], array.sizes[self._x]
        self.scale = float(np.ravel(array.attrs.get("scale_factor", 1))[0])
        self.offset = float(np.ravel(array.attrs.get("add_offset", 0))[0])

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.source.path}: {problem}")

    def _words(self, dim: str) -> set[str]:
        about = self._dataset[dim].attrs
        return {str(word).lower() for word in (dim, *map(about.get, ("standard_name", "units", "axis")))}

    def _axis(self, array: Any, axis: str) -> str:
        known = (dim for dim in array.dims if dim in self._dataset.variables)
        return next((dim for dim in known if self._words(dim) & (_DEGREES[axis] | _PLANE[axis])), "")

    def _choose_variable(self) -> tuple[Any, int | str | None]:
        """The variable, and `band` unless it served to choose that."""
        maps = {
            str(k): v for k, v in self._dataset.data_vars.items() if self._axis(v, "x") and self._axis(v, "y")
        }
        for helper in {n for v in maps.values() for n in str(v.attrs.get("coordinates", "")).split()}:
            maps.pop(helper, None)
        if not maps:
            raise self._error(
                "no variable lies along coordinates x and y, or longitude and latitude. Regrid a curvilinear "
                "or swath product to a regular grid first."
            )
        name, band = self.source.variable, self.source.band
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

    def _own_crs(self) -> str:
        named = str(self._array.attrs.get("grid_mapping", "")).split(":")[0].strip()
        for name in (named, "spatial_ref", "crs"):
            if name in self._dataset.variables:
                try:
                    return pyproj.CRS.from_cf(dict(self._dataset[name].attrs)).to_wkt()
                except (pyproj.exceptions.CRSError, KeyError):
                    continue
        return LONLAT if self._words(self._x) & _DEGREES["x"] and self._words(self._y) & _DEGREES["y"] else ""

    def _decoded(self, name: str, **about: Any) -> NDArray[Any]:
        import xarray

        variable = self._dataset[name].variable
        alone = xarray.Dataset({"values": (variable.dims, variable.values, about | variable.attrs)})
        return xarray.decode_cf(alone, decode_coords=False, decode_timedelta=False)["values"].values

    def _spacing(self, dim: str) -> tuple[float, float]:
        """The outer edge of the first pixel along an axis, and the signed size of a pixel."""
        stored = self._decoded(dim)
        centres = stored.astype(float)
        if len(centres) < 2:
            raise self._error(f'"{dim}" has one value, so the size of a cell is unknown.')
        if dim == self._x and self.crs and parse(self.crs).is_geographic:
            centres = np.unwrap(centres, period=360) if np.ptp(centres) > 180 else centres
            steps = np.abs(np.diff(centres))
            if steps.max() > 1.5 * steps.min():  # A region across the seam, sorted by longitude.
                order = np.roll(np.arange(len(centres)), -int(steps.argmax()) - 1)
                centres, self._array = np.unwrap(centres[order], period=360), self._array.isel({dim: order})
        size = (centres[-1] - centres[0]) / (len(centres) - 1)
        slack = 0.02 * abs(size) + 2 * float(np.spacing(np.abs(stored).max()))
        if not size or not np.abs(centres - centres[0] - size * np.arange(len(centres))).max() <= slack:
            raise self._error(f'the values of "{dim}" are not evenly spaced. Regrid it to a regular grid.')
        in_km = self._words(dim) & {"km", "kilometer", "kilometers", "kilometre", "kilometres"}
        unit = 1000 if in_km and self.crs and in_metres(self.crs) else 1
        return unit * (centres[0] - size / 2), unit * size

    def dates(self) -> tuple[Floats, Floats | None] | None:
        """(n,) hours since 1970 along the time dimension, if any, and the (n, 2) bounds that it declares."""
        if self._time is None:
            return None
        about = self._dataset[self._time].attrs
        if "climatology" in about:
            raise self._error("its times are those of a climatology, and date no visit. Save dated slices.")
        clock = {key: about[key] for key in ("units", "calendar") if key in about}

        def hours(name: str) -> Floats:
            try:
                times = self._decoded(name, **clock)
            except (ValueError, OverflowError, ImportError):
                times = np.empty(0)
            if times.dtype.kind != "M" or np.isnat(times).any():
                raise self._error(f'"{name}" ({listing(map(str, clock.values()))}) does not hold real dates.')
            return to_hours(times.astype("M8[us]").view(np.int64))

        bounds = about.get("bounds")
        return hours(self._time), hours(bounds) if bounds in self._dataset.variables else None

    def read(self, window: Window) -> tuple[NDArray[Any], Bools]:
        """The stored numbers in a window of rows and columns, and which of them are data."""
        place: dict[str, Any] = {self._y: slice(*window[0]), self._x: slice(*window[1])}
        part = self._array.variable.isel(place | ({self._time: self.step} if self._time else {}))
        try:
            with translating(self.source.path, only_transport=True):
                stored = part.load().transpose(self._y, self._x).values
        except REMOTE_ERRORS:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise self._error(f"the data is damaged ({error}). Fetch it again.") from error
        stored = stored.astype(np.uint8 if stored.dtype == bool else stored.dtype.newbyteorder("="))
        about, written = self._array.attrs, stored.dtype
        if str(about.get("_Unsigned")).lower() == "true" and written.kind == "i":
            stored = stored.view(f"u{written.itemsize}")

        def numbers(key: str) -> NDArray[Any]:
            given = np.ravel(about.get(key, ()))
            given = given.astype(float) if given.dtype.kind in "US" else given
            return given.astype(stored.dtype) if given.dtype.kind == written.kind else given

        valid = ~np.isin(stored, [*numbers("_FillValue"), *numbers("missing_value"), _UNWRITTEN])
        for key, side, within in (("valid_min", 0, np.greater_equal), ("valid_max", 1, np.less_equal)):
            for limit in (*numbers(key), *numbers("valid_range")[side : side + 1]):
                # Some producers give the limits of packed integers as floats, in real units.
                real = limit.dtype.kind == "f" and written.kind != "f"
                valid &= within(stored * self.scale + self.offset if real else stored, limit)
        return stored, valid

    def digest(self) -> str:
        """The SHA-256 of this slice alone, which stays the same when others are added to the file."""
        digest = hashlib.sha256(
            repr([self.crs, self.shape, self.transform[:6], self.scale, self.offset]).encode()
        )
        rows, cols = self.shape
        strip = _PIXELS_HASHED_AT_ONCE // cols + 1
        for top in range(0, rows, strip):
            stored, valid = self.read(((top, top + strip), (0, cols)))
            digest.update(stored.dtype.str.encode() + stored.tobytes() + np.packbits(valid).tobytes())
        return digest.hexdigest()
