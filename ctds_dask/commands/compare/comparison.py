"""A comparison's results, and the folder that holds them."""

import re
from dataclasses import dataclass, field
from importlib.metadata import version

import pandas as pd

from ctds_dask.commands.out_folder import COMPARISON
from ctds_dask.core.formats import spreadsheet_csv
from ctds_dask.errors import InputError
from ctds_dask.report.comparison import describe_comparison, make_page
from ctds_dask.runs.attempts import now
from ctds_dask.runs.folder import FORMAT_VERSION, MANIFEST, RunFolder, check_format

PAGE = "comparison.html"
_DESIGN = re.compile(r"work/.*design/.*\.parquet")


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """What `compare` found.

    Attributes:
        table: a row for each model, the highest score first, as in `comparison.csv`.
        fix_scores: a row for each model and fix.
        used_habitat: the shares of the fixes in each raster's classes or ranges, as used and as predicted.
        best: the name of the best of the models that were given.
        no_habitat: the name of the same model without habitat.
        left_out: how many fixes no model is scored on, by reason.
        out: the folder.
    """

    table: pd.DataFrame
    fix_scores: pd.DataFrame = field(repr=False)
    used_habitat: pd.DataFrame = field(repr=False)
    best: str
    no_habitat: str
    hold_out: str
    folds: int
    left_out: dict[str, int]
    warnings: list[str]
    out: str

    @property
    def findings(self) -> list[str]:
        """The table in a few sentences."""
        return describe_comparison(self.table, self.best, self.no_habitat)


def check_folder(folder: RunFolder) -> None:
    if folder.exists(MANIFEST) and folder.has_our_files():
        raise InputError(
            f"{folder.url} holds a run's results. Give `--out` a folder for the comparison alone."
        )
    check_format(folder.read_json(COMPARISON) or {}, folder.url)


def write_comparison(folder: RunFolder, found: Comparison) -> None:
    """The summary is written last. Fits and scores stay for later comparisons, but designs, which are large, go."""
    summary = {
        name: getattr(found, name)
        for name in ("best", "no_habitat", "hold_out", "folds", "left_out", "warnings")
    }
    summary |= {"finished": now(), "version": version("ctds-dask")}
    files = {
        "comparison.csv": spreadsheet_csv(found.table),
        "fix_scores.csv": spreadsheet_csv(found.fix_scores),
        "used_habitat.csv": spreadsheet_csv(found.used_habitat),
    }
    files |= make_page(PAGE, found.table, found.fix_scores, found.used_habitat, summary)
    earlier = (folder.read_json(COMPARISON) or {}).get("files", [])
    folder.remove([COMPARISON])
    for name, content in files.items():
        folder.write(name, content)
    folder.remove(name for name in folder.sizes("figures") if name in earlier and name not in files)
    folder.write_json(
        COMPARISON, {"product": "ctds-dask", "format_version": FORMAT_VERSION, "files": list(files)} | summary
    )
    folder.remove(filter(_DESIGN.fullmatch, folder.sizes("work")))
