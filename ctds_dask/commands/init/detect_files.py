"""Tell a user's files apart by their content, and make a catalog entry of each."""

import glob
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pyproj

from ctds_dask.commands.init.catalog_entries import Entry, judge_raster, name_for, raster_entries
from ctds_dask.config.validation import validate
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.features.shapes import read_shapes
from ctds_dask.landscape.placeholders import PlaceholderError
from ctds_dask.landscape.rasters.cf_variable import cube_engine
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.landscape import FeatureSource, RasterSource
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.files import is_table_name, list_tables
from ctds_dask.telemetry.deployments import is_deployment_table
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.layout import Layout, find_layout
from ctds_dask.telemetry.read import read_fixes
from ctds_dask.telemetry.rows import open_fixes

_SIDECAR = re.compile(r"\.(xml|ovr|msk|tfw|prj|shx|dbf|cpg|sb[nx]|qix|hdr|ya?ml|schema\.json)$", re.I)
_Read = TypeVar("_Read")


class _QuestionError(InputError):
    """Something that only the user knows."""


@dataclass
class Survey:
    """The entries of a catalog. `fixes` are those of the first telemetry entry, which has the most."""

    fixes: Fixes
    telemetry: list[Entry]
    rasters: list[Entry]
    features: list[Entry]
    left_out: list[str]


def _walk(path: Path) -> Iterator[str]:
    if not path.is_dir() or cube_engine(str(path)):
        yield str(path)
        return
    for child in sorted(path.iterdir()):
        is_run = (child / "manifest.json").exists()
        is_link = child.is_symlink() and child.is_dir()
        if not (child.name.startswith((".", "~$")) or _SIDECAR.search(child.name) or is_run or is_link):
            yield from _walk(child)


def _list_files(paths: list[str]) -> list[str]:
    files: list[str] = []
    for path in paths:
        found = [path] if os.path.exists(split_member(path)[0]) else sorted(glob.glob(path))
        if not found:
            raise InputError(f"{path}: there is no such file or folder on this computer. Check the path.")
        files += [file for one in found for file in _walk(Path(os.path.abspath(one)))]
    return [file for file in dict.fromkeys(files) if not _SIDECAR.search(file)]


def _is_raster(file: str) -> bool:
    import rasterio

    if cube_engine(file):
        return True
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(file) as dataset:
            return bool(dataset.driver != "XYZ")  # GDAL takes some tables of points for grids.
    except rasterio.errors.RasterioError:
        return False


def _layers(file: str) -> list[str]:
    import pyogrio

    try:
        with warnings.catch_warnings(action="ignore"):
            return [name for name, kind in pyogrio.list_layers(file) if kind is not None]
    except pyogrio.errors.DataSourceError:
        return []


def _as_flags(message: str) -> str:
    """A reader's advice on catalog keys, as the options of `ctds init`."""
    message = re.sub(
        r"`columns: \{(.*?)\}`",
        lambda m: f'`--columns "{m[1].replace(": ", "=").replace(", ", ",")}"`',
        message,
    )
    return re.sub(
        r"`(date_order|decimal|encoding|timezone)\b:?", lambda m: f"`--{m[1].replace('_', '-')}", message
    )


def _one_path(files: list[str]) -> str | None:
    """A path or a glob that stands for exactly these files."""
    if len(files) == 1:
        return files[0]
    start = os.path.commonprefix(files)  # noqa: RUF071
    end = os.path.commonprefix([file[len(start) :][::-1] for file in files])[::-1]  # noqa: RUF071
    # First without any part of a date or a number, so that later downloads match too.
    wide = re.sub(r"\d[-\d_.T ]*$", "", start), re.sub(r"^[-\d_.T ]*\d", "", end)
    for before, after in (wide, (start.rstrip("0123456789"), end)):
        with suppress(InputError):
            if list_tables(pattern := f"{glob.escape(before)}*{glob.escape(after)}")[0] == sorted(files):
                return pattern
    return None


class _Surveyor:
    def __init__(self, options: dict[str, Any]) -> None:
        self.source = validate(TelemetrySource, {"path": "."} | options, "options")
        self.options = {key: value for key, value in options.items() if key != "crs"}
        self.raster_crs = ""
        self.left_out: list[str] = []

    def read(self, entry: Entry, reader: Callable[[dict[str, Any]], _Read]) -> _Read:
        """Read an entry, giving it the user's `crs` only if it has none of its own."""
        try:
            return reader(entry.keys)
        except InputError as error:
            if not re.search(r"no coordinate system|coordinate system .*is not known", str(error)):
                raise
        if self.source.crs is None:
            known = self.raster_crs and pyproj.CRS(self.raster_crs)
            hint = (
                f"If it is that of the rasters, {known.name}, add `--crs EPSG:{known.to_epsg()}`."
                if known and known.to_epsg()
                else "Add `--crs CODE`, such as EPSG:32613 for UTM zone 13N."
            )
            raise _QuestionError(
                f"{entry.keys['path']}: which coordinate system is it in? The file does not say. {hint} "
                "For longitude and latitude, add `--crs EPSG:4326`."
            )
        entry.keys["crs"] = self.source.crs
        return reader(entry.keys)

    def keep(self, entries: list[Entry], reader: Callable[[Entry], object]) -> list[Entry]:
        """The entries that can be read. The others are left out, with the reason."""
        kept = []
        for entry in entries:
            try:
                self.read(entry, lambda _, entry=entry: reader(entry))  # type: ignore[misc]
                kept.append(entry)
            except _QuestionError:
                raise
            except InputError as error:
                self.left_out.append(str(error))
        return kept

    def open_raster(self, entry: Entry) -> None:
        try:
            with open_raster(RasterSource(**entry.keys)) as raster:
                self.raster_crs = raster.crs
        except InputError as error:
            if "bands. Choose one" not in str(error):
                raise
            entry.keys["band"] = 1
            entry.notes.append("It has several bands, and the first is taken.")
            self.open_raster(entry)

    def open_features(self, entry: Entry) -> None:
        count = len(read_shapes(FeatureSource(**entry.keys)).geometries)
        entry.notes.append(f"Features: {count:,}.")
        entry.usable = count > 0

    def sort_tables(self, files: list[str]) -> tuple[dict[str, Layout], list[str], list[str], list[str]]:
        """Files of fixes, of deployments and of anything else, and why the tables among these hold no fixes."""
        source = self.source.model_copy(update={"crs": None})  # It serves only the files that state none.
        layouts, deployments, others, reasons, sizes = {}, [], [], [], {}
        for file in files:
            layers = _layers(file) if file.lower().endswith(".gpkg") else []
            for url in [f"{file}/{layer}" for layer in layers] if len(layers) > 1 else [file]:
                table = None
                try:
                    table, own = open_fixes(url, source)
                    layouts[url] = find_layout(table, own.columns, projected=False)
                    sizes[url] = len(table)
                except InputError as error:
                    if table is not None and is_deployment_table(table):
                        deployments.append(url)
                    elif file not in others:
                        others.append(file)
                        reasons += [_as_flags(str(error))] * is_table_name(file)
        for url in [url for url, layout in layouts.items() if layout.animal is None]:
            kin = sum(sizes[other] for other, layout in layouts.items() if layout == layouts[url])
            if 10 * kin < max(sizes.values()):  # A few dated places, beside the fixes.
                others += [file for file in [split_member(url)[0]] if file not in others]
                del sizes[url], layouts[url]
        return layouts, deployments, others, reasons

    def read_telemetry(self, layouts: dict[str, Layout], deployments: list[str]) -> list[tuple[Entry, Fixes]]:
        """An entry for each set of files with the same columns, the one with most fixes first."""
        groups: dict[tuple[str | None, ...], list[str]] = {}
        for file, layout in layouts.items():
            groups.setdefault((layout.animal, layout.time, layout.x, layout.y), []).append(file)
        found = []
        for files in groups.values():
            together = _one_path(files)
            for path in [together] if together else files:
                entry = Entry(name_for(path) or "fixes", {"path": path} | self.options)
                if len(deployments) == 1:
                    entry.keys["deployments"] = deployments[0]
                try:
                    fixes = self.read(entry, lambda keys: read_fixes(TelemetrySource(**keys)))
                except InputError as error:
                    raise InputError(_as_flags(str(error))) from None
                entry.notes.append(
                    f"{len(fixes.frame):,} usable fixes of {listing(fixes.animals, 6)}"
                    + f", in {len(files)} files" * (path not in files)
                    + "."
                )
                if len(deployments) == 1:
                    lost = sum(
                        n for counts in fixes.ledger.values() for why, n in counts.items() if "deploy" in why
                    )
                    entry.notes.append(
                        f"{lost:,} rows lie outside the deployments in {os.path.basename(deployments[0])}."
                    )
                if together and re.search(r"\d\W?\*", os.path.basename(path)):
                    entry.notes.append("Later files are read only if they match this glob too.")
                if not together:
                    entry.notes.append(
                        f"It is one of {len(files)} files with the same columns, and no glob matches just those. To "
                        "analyse them together, put them in a folder of their own."
                    )
                if "timezone" not in self.options and not layouts[files[0]].in_utc:
                    entry.notes.append("Times that carry no zone are taken as UTC. If not, set `timezone`.")
                found.append((entry, fixes))
        if len(deployments) > 1:
            self.left_out.append(f"{listing(deployments)}: name one as the telemetry's `deployments`.")
        return sorted(found, key=lambda pair: -len(pair[1].frame))


def survey(paths: list[str], options: dict[str, Any]) -> Survey:
    """Look at local files and folders. `options` are telemetry keys; `crs` serves every file that lacks one."""
    surveyor, files = _Surveyor(options), _list_files(paths)
    images = [file for file in files if _is_raster(file)]
    rasters = surveyor.keep(raster_entries(images), surveyor.open_raster)
    layouts, deployments, others, reasons = surveyor.sort_tables([f for f in files if f not in images])
    if not layouts:
        problem = f"no telemetry was found in {listing(paths, 3)}. Give a table of times and coordinates."
        raise InputError("\n  ".join([problem, *reasons]))
    telemetry = surveyor.read_telemetry(layouts, deployments)
    fixes = telemetry[0][1]
    if fixes.frame.empty:
        raise InputError(f"{telemetry[0][0].keys['path']}: no fix is usable. `ctds read` shows why.")
    for entry, _ in telemetry[1:]:
        entry.notes.append(
            "It is not used: a study takes one entry. If these are places, move it under `features`."
        )

    def judge(entry: Entry) -> None:
        notes = list(entry.notes)
        try:
            with open_raster(RasterSource(**entry.keys)) as raster:
                judge_raster(entry, raster, fixes)
        except PlaceholderError as error:
            if "nodata" in entry.keys:
                raise
            entry.notes = notes  # The second attempt says the rest again.
            entry.keys["nodata"] = int(error.value) if error.value.is_integer() else error.value
            entry.notes.append(
                f"Guessed that {entry.keys['nodata']} means no data. If not, set `nodata: none`."
            )
            judge(entry)

    features = []
    for file in others:
        if len(layers := _layers(file)) > 1:
            features += [
                Entry(name_for(f"{layer}."), {"path": file, "layer": layer})
                for layer in layers
                if f"{file}/{layer}" not in layouts
            ]
        elif layers or is_table_name(file):
            text = {key: options[key] for key in ("decimal", "encoding") if key in options}
            features.append(Entry(name_for(file), {"path": file} | text))
        else:
            surveyor.left_out.append(f"{file}: it is not a table, a raster or a GIS file.")
    rasters, features = surveyor.keep(rasters, judge), surveyor.keep(features, surveyor.open_features)
    return Survey(fixes, [entry for entry, _ in telemetry], rasters, features, surveyor.left_out)
