"""Tell a user's files apart by their content, and make a catalog entry of each."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import pyproj

from ctds_dask.commands.init.catalog_entries import Entry, judge_raster, name_for, raster_entries
from ctds_dask.commands.init.list_files import is_raster, list_files, one_path, vector_layers
from ctds_dask.config.validation import validate
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.features.shapes import read_shapes
from ctds_dask.landscape.placeholders import PlaceholderError
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.landscape import FeatureSource, RasterSource
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.files import is_table_name
from ctds_dask.telemetry.deployments import is_deployment_table
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.layout import Layout, find_layout
from ctds_dask.telemetry.read import read_fixes
from ctds_dask.telemetry.rows import open_fixes

_Read = TypeVar("_Read")


class _QuestionError(InputError):
    """Something that only the user knows."""


@dataclass
class DetectedFiles:
    """The entries of a catalog. `fixes` are those of the first telemetry entry, which has the most."""

    fixes: Fixes
    telemetry: list[Entry]
    rasters: list[Entry]
    features: list[Entry]
    left_out: list[str]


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


class _Detector:
    def __init__(self, options: dict[str, Any]) -> None:
        self.source = validate(TelemetrySource, {"path": "."} | options, "options")
        self.options = {key: value for key, value in options.items() if key != "crs"}
        self.raster_crs = ""
        self.left_out: list[str] = []

    def read(self, entry: Entry, reader: Callable[[Entry], _Read]) -> _Read:
        """Read an entry, giving it the user's `crs` only if it has none of its own."""
        try:
            return reader(entry)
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
        return reader(entry)

    def keep(self, entries: list[Entry], reader: Callable[[Entry], object]) -> list[Entry]:
        """The entries that can be read. The others are left out, with the reason."""
        kept = []
        for entry in entries:
            try:
                self.read(entry, reader)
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
            layers = vector_layers(file) if file.lower().endswith(".gpkg") else []
            urls = [f"{file}/{layer}" for layer in layers] if len(layers) > 1 else [file]
            for url in urls:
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
                        if is_table_name(file):
                            reasons.append(_as_flags(str(error)))
        for url in [url for url, layout in layouts.items() if layout.animal is None]:
            rows_alike = sum(sizes[other] for other, layout in layouts.items() if layout == layouts[url])
            if 10 * rows_alike < max(sizes.values()):  # A few dated places, beside the fixes.
                file, _ = split_member(url)
                if file not in others:
                    others.append(file)
                del sizes[url], layouts[url]
        return layouts, deployments, others, reasons

    def read_telemetry(self, layouts: dict[str, Layout], deployments: list[str]) -> list[tuple[Entry, Fixes]]:
        """An entry for each set of files with the same columns, the one with most fixes first."""
        groups: dict[tuple[str | None, ...], list[str]] = {}
        for file, layout in layouts.items():
            groups.setdefault((layout.animal, layout.time, layout.x, layout.y), []).append(file)
        found = []
        for files in groups.values():
            together = one_path(files)
            paths = [together] if together else files
            for path in paths:
                entry = Entry(name_for(path) or "fixes", {"path": path} | self.options)
                if len(deployments) == 1:
                    entry.keys["deployments"] = deployments[0]
                try:
                    fixes = self.read(entry, lambda own: read_fixes(TelemetrySource(**own.keys)))
                except InputError as error:
                    raise InputError(_as_flags(str(error))) from None
                where = "" if path in files else f", in {len(files)} files"
                entry.notes.append(
                    f"{len(fixes.frame):,} usable fixes of {listing(fixes.animals, 6)}{where}."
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


def detect_files(paths: list[str], options: dict[str, Any]) -> DetectedFiles:
    """Look at local files and folders. `options` are telemetry keys; `crs` serves every file that lacks one."""
    detector, files = _Detector(options), list_files(paths)
    images = [file for file in files if is_raster(file)]
    rasters = detector.keep(raster_entries(images), detector.open_raster)
    layouts, deployments, others, reasons = detector.sort_tables([f for f in files if f not in images])
    if not layouts:
        problem = f"no telemetry was found in {listing(paths, 3)}. Give a table of times and coordinates."
        raise InputError("\n  ".join([problem, *reasons]))
    telemetry = detector.read_telemetry(layouts, deployments)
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
        if len(layers := vector_layers(file)) > 1:
            features += [
                Entry(name_for(f"{layer}."), {"path": file, "layer": layer})
                for layer in layers
                if f"{file}/{layer}" not in layouts
            ]
        elif layers or is_table_name(file):
            text = {key: options[key] for key in ("decimal", "encoding") if key in options}
            features.append(Entry(name_for(file), {"path": file} | text))
        else:
            detector.left_out.append(f"{file}: it is not a table, a raster or a GIS file.")
    rasters, features = detector.keep(rasters, judge), detector.keep(features, detector.open_features)
    return DetectedFiles(
        fixes=fixes,
        telemetry=[entry for entry, _ in telemetry],
        rasters=rasters,
        features=features,
        left_out=detector.left_out,
    )
