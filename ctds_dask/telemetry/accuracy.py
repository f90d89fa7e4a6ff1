"""Each fix's error: from what its file says, to a covariance on the grid's axes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyproj

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.table_files.numbers import MISSING
from ctds_dask.table_files.table import Table, as_mask

ELLIPSE = ("error_major", "error_minor", "error_angle")
"""The SDs along an ellipse's axes in metres, and the major axis in degrees clockwise from true north."""

_CLASS_SD = {"3": 300.0, "2": 650.0, "1": 1000.0, "0": 3000.0, "a": 4000.0, "b": 7000.0}
"""Metres per axis. Errors on animals are well above those that Argos states for a fixed transmitter."""
_CLASS_SD |= {"-1": _CLASS_SD["a"], "-2": _CLASS_SD["b"]}
_INVALID_CLASS = ("z", "-3", "-9")
_OTHER_CLASS = ("g", "gl", "gps", "user")
_METRES_PER_DOP = 5.0
_SMALLEST_SD = 1e-3
"""Metres. Two exact fixes at one time would make the Kalman filter singular."""
_PROBE = 10.0

_MAJOR = ("error-semi-major-axis", "argos-semi-major", "semi-major-axis", "semi-major", "smaj")
_MINOR = ("error-semi-minor-axis", "argos-semi-minor", "semi-minor-axis", "semi-minor", "smin")
_ANGLE = ("error-ellipse-orientation", "argos-orientation", "ellipse-orientation", "eor", "orientation")
_CLASS = ("argos-lc", "argos-location-class", "location-class", "loc-class", "loc-quality")
_ACCURACY = (
    *("location-error-numerical", "eobs-horizontal-accuracy-estimate", "gps-horizontal-error"),
    *("gps-horizontal-accuracy-estimate", "horizontal-error", "horizontal-accuracy", "ehpe"),
    *("argos-error-radius", "error-radius"),
)
_DOP = (
    "gps-hdop",
    "hdop",
    "gps-horizontal-dilution",
    "gps-dop",
    "dop",
    "gps-pdop",
    "pdop",
    "gps-positional-dilution",
)


def _classes(table: Table) -> tuple[str, pa.ChunkedArray] | None:
    """The column of Argos location classes, and its text in lower case; "" for other kinds of fix."""
    name = table.find(*_CLASS)
    # `Quality` means other things outside Argos files, and `lc` may be land cover.
    if name is None and table.find("ptt", *_MAJOR):
        name = table.find("lc", "quality")
    if name is None and (name := table.find("lc")):
        found = set(pc.unique(pc.utf8_lower(table.text(name))).to_pylist()) - set(MISSING.to_pylist())
        if found - {*_CLASS_SD, *_INVALID_CLASS, *_OTHER_CLASS} or found <= set("0123"):
            return None
    if name is None:
        return None
    text = pc.utf8_lower(table.text(name))
    if kind := table.find("type"):
        text = pc.if_else(pc.match_substring_regex(table.text(kind), "(?i)gps|fastloc|user"), "", text)
    return name, text


def invalid_class(table: Table) -> Bools:
    """(rows,) whether Argos itself rejects the fix: class Z."""
    found = _classes(table)
    return as_mask(pc.is_in(found[1], pa.array(_INVALID_CLASS))) if found else np.zeros(len(table), bool)


def read_errors(
    table: Table, source: TelemetrySource, needed: Bools
) -> tuple[dict[str, Floats], tuple[str, ...]]:
    """(rows,) `error_sd` and the `ELLIPSE` columns, as far as the file has them, and a note on their origin."""
    sds: list[tuple[str, Floats]] = []
    named = source.columns.error_sd
    if stated := table.require(named) if named else table.find("error-sd"):
        sds.append((stated, table.floats(stated)))
        table.refuse(needed & (sds[0][1] < 0), stated, "is negative. Give metres, or nothing.")
    if named or source.ignore_errors:
        return ({"error_sd": sds[0][1]} if sds else {}), ()

    def positive(name: str) -> Floats:
        # Devices write 0 or -1 for an error that they do not know.
        values = table.floats(name)
        return np.where(values > 0, values, np.nan)

    if found := _classes(table):
        index = pc.fill_null(pc.index_in(found[1], pa.array(list(_CLASS_SD))), -1).to_numpy()
        sds.insert(0, (found[0], np.array([*_CLASS_SD.values(), np.nan])[index]))
    sds += [(name, positive(name)) for name in filter(None, map(table.find, _ACCURACY))]
    sds += [(name, _METRES_PER_DOP * positive(name)) for name in filter(None, map(table.find, _DOP))]

    values: dict[str, Floats] = {}
    used, lacking = [], needed
    major, minor, angle = (table.find(*names) for names in (_MAJOR, _MINOR, _ANGLE))
    if major and minor and angle:
        # The semi-axes of an Argos ellipse are √2 standard deviations.
        axes = positive(major) / np.sqrt(2), positive(minor) / np.sqrt(2), table.floats(angle)
        whole = needed & ~np.isnan(axes[0] + axes[1] + axes[2])
        if whole.any():
            values = {key: np.where(whole, axis, np.nan) for key, axis in zip(ELLIPSE, axes, strict=True)}
            used.append("the Argos ellipses")
            lacking = lacking & ~whole
    for name, sd in sds:
        if (takes := lacking & ~np.isnan(sd)).any():
            values["error_sd"] = np.where(takes, sd, values.get("error_sd", np.nan))
            if name != stated:
                used.append(f'"{name}"')
            lacking = lacking & ~takes
    if not used:
        return values, ()
    rest = " Fixes with none take `imputation.error_sd`." if lacking.any() else ""
    return values, (f"{table.url}: the fixes' errors come from {', else '.join(used)}.{rest}",)


def covariances(frame: pd.DataFrame, crs: str, grid_crs: str, default_sd: float) -> Floats:
    """(fixes, 2, 2) error covariances in square metres on the grid's axes, of fixes whose x and y are in `crs`."""
    sd = np.full(len(frame), float(default_sd))
    if "error_sd" in frame:
        given = frame["error_sd"].to_numpy(dtype=np.float64)
        sd = np.where(np.isnan(given), sd, given)
    error = np.maximum(sd, _SMALLEST_SD)[:, None, None] ** 2 * np.eye(2)
    if ELLIPSE[0] in frame and (has := frame[ELLIPSE[0]].notna().to_numpy()).any():
        error[has] = _turn_ellipses(frame[has], crs, grid_crs)
    return error


def _ground_axes(x: list[float], y: list[float], crs: str, grid_crs: str) -> Floats:
    """(n, 2, 2) where a metre east and one north lead on the grid, as columns: its turn and its scale."""
    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    to_grid = pyproj.Transformer.from_crs("EPSG:4326", grid_crs, always_xy=True).transform
    tips = (
        pyproj.Geod(ellps="WGS84").fwd(lon, lat, [turn] * len(x), [_PROBE] * len(x))[:2] for turn in (90, 0)
    )
    with np.errstate(invalid="ignore"):
        return np.array([np.subtract(to_grid(*tip), to_grid(lon, lat)) for tip in tips]).T / _PROBE


def _turn_ellipses(frame: pd.DataFrame, crs: str, grid_crs: str) -> Floats:
    major, minor, angle = (frame[name].to_numpy(dtype=float) for name in ELLIPSE)
    east, north = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    on_ground = np.array([[major * east, major * north], [minor * north, -minor * east]]).T
    with np.errstate(invalid="ignore"):
        root = _ground_axes(frame["x"].tolist(), frame["y"].tolist(), crs, grid_crs) @ on_ground
        return root @ root.mT


def argos_ellipses(xy: Floats, error: Floats, crs: str) -> dict[str, Floats]:
    """The columns that are read as the covariances `error` (n, 2, 2) of fixes at `xy` in `crs`."""
    back = np.linalg.inv(_ground_axes(xy[:, 0].tolist(), xy[:, 1].tolist(), crs, crs))
    variances, axes = np.linalg.eigh(back @ error @ back.mT)
    minor, major = np.sqrt(2 * variances).T
    angle = np.degrees(np.arctan2(*axes[:, :, 1].T)) % 180
    names = (names[0].replace("-", "_") for names in (_MAJOR, _MINOR, _ANGLE))
    return dict(zip(names, np.round([major, minor, angle], 6), strict=True))
