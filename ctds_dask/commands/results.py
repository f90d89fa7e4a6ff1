"""A finished run as users get it."""

import os

from ctds_dask.errors import InputError
from ctds_dask.runs.folder import MANIFEST, RunFolder
from ctds_dask.runs.manifests import read_manifest
from ctds_dask.runs.reader import RunReader


class Results(RunReader):
    """What a run found. In a notebook it shows as the opening of the report.

    Attributes:
        out: the run folder.
        manifest: its `manifest.json`.
        estimates: `estimates.csv`, a row for each method, animal or population, and term.
        animals: `animals.csv`, what became of each animal.
    """

    def _repr_html_(self) -> str:
        from ctds_dask.report.page import summary_html

        return summary_html(self)


def open_results(out: str | os.PathLike[str]) -> Results:
    """The last complete results in the run folder `out`."""
    folder = RunFolder.to_read(out)
    if not (manifest := read_manifest(folder)):
        raise InputError(f"{folder.url} holds no finished run: it has no {MANIFEST} written by ctds.")
    return Results(folder, manifest)
