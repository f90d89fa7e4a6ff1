"""A prediction's files, gathered and then written."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctds_dask.commands.maps.basis import Basis
from ctds_dask.commands.maps.geopackage import Rows, encode_geopackage
from ctds_dask.commands.maps.geotiff import FORMAT_VERSION, encode_geotiff
from ctds_dask.commands.maps.limits import AFTER
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.formats import counted, spreadsheet_csv
from ctds_dask.core.grid import Grid
from ctds_dask.design.habitat import habitable
from ctds_dask.errors import listing
from ctds_dask.prediction.box import Box
from ctds_dask.redaction import redact
from ctds_dask.report.prediction_page import Page
from ctds_dask.runs.checksums import encode_json
from ctds_dask.runs.folder import RunFolder
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.outputs.manifest import public_digests
from ctds_dask.workflow.scenario.unmet import unmet_cells

_ILL_SUITED = (
    "Caution: the method does not suit these fixes. A travelling animal crosses more than a cell between them, so the "
    "imputed paths dilute habitat's effects and decide the persistence. Fit with `exact` before relying on this."
)
_RECORDS = {"map": "maps.json"}


@dataclass(frozen=True)
class Prediction:
    """What `connect`, `forecast` or `ranges` wrote.

    Attributes:
        files: their names in the folder `out`.
        findings: the main numbers, in sentences.
        notes: what was assumed, and what was left out.
        tables: each CSV file, by its name without `.csv`, such as "passage" or "after/passage".
    """

    out: str
    files: list[str]
    findings: list[str]
    notes: list[str]
    tables: dict[str, pd.DataFrame]


def in_case(case: str, name: str) -> str:
    return f"{case}/{name}" if case else name


def file_names(names: Iterable[str]) -> list[str]:
    """Names that any file system takes, and tells apart."""
    found: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        safe = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFKC", name))[:48]
        while safe.casefold() in found:
            safe += f"_{number}"
        found[safe.casefold()] = safe
    return list(found.values())


def merge_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Notes by whom or which case they are of. One that holds for only some says for which."""
    holders: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in dict.fromkeys(own):
            holders.setdefault(note, []).append(name)
    return [
        note if len(some) == len(notes) else f"({listing(some, 5)}) {note}" for note, some in holders.items()
    ]


class Output:
    """Give it all its `notes` before any raster, which carries them."""

    def __init__(self, basis: Basis) -> None:
        self.basis, manifest = basis, basis.run.manifest
        self.tags = {"run": manifest["generation"], "run_finished": manifest["finished"]}
        self.files: dict[str, bytes] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        self.notes: list[str] = []

    def all_notes(self) -> list[str]:
        notes = [*([_ILL_SUITED] if self.basis.ill_suited else []), *self.notes, *self.basis.notes]
        if warnings := self.basis.run.warnings:
            notes.append(f"The run has {counted(len(warnings), 'warning')}, which its own report gives.")
        return list(dict.fromkeys(map(redact, notes)))

    def noted_tags(self) -> dict[str, str]:
        return self.tags | {"notes": " ".join(self.all_notes()[:50])}

    def raster(self, name: str, bands: Mapping[str, Floats], unit: str, grid: Grid) -> None:
        self.files[f"{name}.tif"] = encode_geotiff(bands, unit, grid, self.noted_tags())

    def table(self, name: str, table: pd.DataFrame) -> None:
        self.tables[name], self.files[f"{name}.csv"] = table, spreadsheet_csv(table)

    def features(self, name: str, parts: Iterable[Rows], grid: Grid) -> None:
        self.files[f"{name}.gpkg"] = encode_geopackage(parts, grid.crs)

    def mark_unmet(
        self, name: str, cases: Mapping[str, Inputs], animals: Sequence[str], box: Box, time: float
    ) -> tuple[Bools | None, list[str]]:
        """Under a scenario, write which cells lie outside what the `animals` met. Returns those, and a note."""
        if AFTER not in cases:
            return None, []
        after, shape = cases[AFTER], (box.rows, box.cols)
        masks = unmet_cells(self.basis.inputs, after, animals, box, time)
        known = habitable(*box.cells(), np.full(box.size, time), after.surroundings()).reshape(shape)
        outside: Bools = np.any([np.zeros(shape, bool), *masks.values()], axis=0)
        bands = {"any driver": outside} | {f"driver {driver}": mask for driver, mask in masks.items()}
        self.files[f"{AFTER}/{name}.tif"] = encode_geotiff(
            {band: np.where(known, mask, np.nan) for band, mask in bands.items()},
            "1 where outside what the animals met",
            box.on(after.grid),
            self.tags,
        )
        if not outside.any():
            return outside, ["Under the scenario, every cell's values are within what the animals met."]
        counts = listing(f"{driver} ({mask.sum():,})" for driver, mask in masks.items() if mask.any())
        return outside, [
            f"Whether or not the scenario changed them, {outside.sum():,} of its {known.sum():,} cells have values "
            f"outside what the animals met, so the model is extrapolated there: {counts}. They are "
            f"marked in {AFTER}/{name}.tif."
        ]

    def _default_folder(self) -> RunFolder:
        """Named after the run and the request. No run ever deletes from it."""
        basis, run = self.basis, self.basis.run
        stamp = re.sub(r"[-:]|\+.*", "", run.manifest["finished"])
        whose = re.sub(r"[^A-Za-z0-9]+", "_", basis.options.animal or "all")[:32]
        asked = json.dumps([run.manifest["generation"], basis.settings(), list(basis.digests.items())])
        kind = "" if basis.command == "map" else f"{basis.command}-"
        request = hashlib.sha256(asked.encode()).hexdigest()[:8]
        return RunFolder.at(f"{run.out}/exports/run-{stamp}Z/{kind}{whose}-{request}")

    def close(self, page: Page | None) -> dict[str, bytes]:
        """Every file, with the page and last of all the record."""
        basis, notes = self.basis, self.all_notes()
        if page:
            if basis.ill_suited:
                page.findings.insert(0, _ILL_SUITED)
            with basis.runner.progress.stage("draw the page"):
                self.files |= page.render(notes, sorted(self.files))
        record = {"product": "ctds-dask", "format_version": FORMAT_VERSION, **self.tags}
        record |= {"settings": basis.settings(), "inputs": public_digests(basis.digests)}
        name = _RECORDS.get(basis.command, f"{basis.command}.json")
        return self.files | {name: encode_json(record | {"notes": notes, "files": sorted(self.files)})}

    def write(self, page: Page | None) -> Prediction:
        folder = self.basis.out or self._default_folder()
        for name, data in self.close(page).items():
            folder.write(name, data)
        findings = [redact(sentence) for sentence in page.findings] if page else []
        return Prediction(folder.url, sorted(self.files), findings, self.all_notes(), self.tables)
