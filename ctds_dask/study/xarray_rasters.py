"""An xarray raster as a NetCDF file in memory, so that it is read and keyed as files are."""

import hashlib
import io
import re
import sys
import warnings
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from ctds_dask.storage.access import write_bytes
from ctds_dask.storage.paths import stem_of
from ctds_dask.study.xarray_attributes import check_packing, fitting_attributes

_IN_STORED_UNITS = ("valid_range", "valid_min", "valid_max", "flag_values")


def is_xarray(given: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(given, xarray.DataArray | xarray.Dataset)


def save_raster(raster: Any, entry: Mapping[str, Any]) -> str:
    """The URL, named by content, of a copy that lasts as long as this process.

    Of a Dataset's maps, only the catalog `entry`'s `variable` is copied if it names one.
    """
    import dask
    import xarray

    # The name of the file that it came from may say what it holds.
    stem = re.sub(r"\W", "_", stem_of(str(raster.encoding.get("source", "xarray")).split("?")[0]))
    if isinstance(raster, xarray.DataArray):
        named = raster.name is not None and raster.name not in raster.coords
        raster = raster.to_dataset(name=str(raster.name) if named else "values")
    maps = [name for name, array in raster.data_vars.items() if array.ndim > 1]
    if not maps:
        raise ValueError("the xarray raster needs two dimensions, such as y and x, with their coordinates")
    if entry.get("variable") in maps:
        maps = [entry["variable"]]
    if entry.get("band") is None:
        for dim in {dim for name in maps for dim in raster[name].dims}:
            _require_real_times(raster[dim])
    kept = [*maps, *(name for name in raster.variables if _describes_maps(name, raster))]
    copy = xarray.Dataset(
        {str(name).replace("/", "_"): _copy(raster.variables[name], entry) for name in kept}
    )
    if entry.get("crs") is None:
        _add_stated_crs(copy, [raster.attrs, *(raster[name].attrs for name in maps)])
    file = io.BytesIO()
    try:
        # Under a distributed client, xarray would ask its scheduler for a lock on the file.
        with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
            warnings.simplefilter("ignore")  # They are about how times are encoded.
            copy.to_netcdf(file, engine="h5netcdf")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the xarray raster cannot be stored as NetCDF: {error}") from None
    data = file.getvalue()
    url = f"memory://rasters/{hashlib.sha256(data).hexdigest()[:32]}/{stem}.nc"
    write_bytes(url, data)
    return url


def _require_real_times(axis: Any) -> None:
    """Text, dates and periods would be stored as levels, or not at all."""
    import pandas as pd

    if axis.dtype.kind not in "OU" or not axis.size:
        return
    first = axis.values[0]
    if isinstance(first, pd.Period):
        remedy = f'raster.indexes["{axis.name}"].to_timestamp()'
    elif type(first) is date or (
        isinstance(first, str) and re.match(r"\d{4}-?\d\d|\d\d?[-/.]\d\d?[-/.]", first)
    ):
        remedy = f'pandas.to_datetime(raster["{axis.name}"].values)'
    else:
        return
    raise ValueError(
        f'the xarray raster\'s "{axis.name}" holds values such as "{first}", which are not datetime64. Convert '
        f'them, as in raster["{axis.name}"] = {remedy}'
    )


def _describes_maps(name: Any, dataset: Any) -> bool:
    """Whether a variable is an axis, an axis's bounds, or a coordinate system."""
    axes = [dataset.variables[dim] for dim in dataset.dims if dim in dataset.variables]
    bounds = [(axis.encoding | axis.attrs).get("bounds") for axis in axes]
    is_crs = dataset.variables[name].attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    return name in dataset.dims or name in bounds or bool(is_crs and not dataset.variables[name].ndim)


def _copy(variable: Any, entry: Mapping[str, Any]) -> Any:
    """The values as they are now. Their `encoding` is that of the file they came from, and might round them."""
    import xarray

    has_zone = getattr(variable.dtype, "tz", None)
    values = variable.to_index().tz_convert(None).to_numpy() if has_zone else variable.values
    links = {key: variable.encoding[key] for key in ("grid_mapping", "bounds") if key in variable.encoding}
    about = {str(key): value for key, value in (links | variable.attrs).items() if _is_storable(value)}
    about.pop("coordinates", None)
    if "nodata" in about and not isinstance(about["nodata"], str):
        about.setdefault("missing_value" if "_FillValue" in about else "_FillValue", about["nodata"])
    if values.dtype == np.float16:
        values = values.astype(np.float32)
    if variable.ndim > 1:
        as_read = "source" in variable.encoding
        if not as_read:
            check_packing(values, about, entry)
        # The entry's own range is in the units of the values that the user sees.
        if values.dtype.kind == "f" and entry.get("valid_range") is None:
            values = _packed_again(values, about, variable.encoding)
        about = fitting_attributes(values, about, entry, as_read=as_read)
    return xarray.Variable(variable.dims, values, about)


def _is_storable(value: Any) -> bool:
    if isinstance(value, list | tuple):
        is_text = all(isinstance(item, str) for item in value)
        return bool(value) and (is_text or all(isinstance(item, int | float | np.number) for item in value))
    return isinstance(value, str) or (np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iuf")


def _packed_again(values: Any, about: dict[str, Any], encoding: dict[str, Any]) -> Any:
    """xarray unpacks values but not their valid range or flags. So go back to their units, and say so in `about`."""
    packing: dict[str, float] = {
        key: float(encoding[key]) for key in ("scale_factor", "add_offset") if key in encoding
    }
    limits = [np.asarray(about[key]) for key in _IN_STORED_UNITS if key in about]
    if not packing or not limits or any(limit.dtype.kind == "f" for limit in limits):
        return values
    about.update(packing)
    stored = (values.astype(float) - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
    return stored if (np.abs(stored - np.rint(stored)) > 0.05).any() else np.rint(stored)


def _add_stated_crs(dataset: Any, attributes: list[dict[str, Any]]) -> None:
    """Some libraries give the coordinate system only as an attribute `crs`."""
    import pyproj

    if any(not variable.ndim for variable in dataset.variables.values()):
        return
    for about in attributes:
        if about.get("crs") is None:
            continue
        try:
            dataset["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(about["crs"]).to_wkt()}
        except pyproj.exceptions.CRSError:
            raise ValueError(
                f'the xarray raster\'s attribute crs, "{about["crs"]}", is not a known coordinate system. Give '
                "the entry one, as in `crs: EPSG:32613`"
            ) from None
