"""The page of a prediction: what it found, its figures and tables, and what it assumes."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import pandas as pd

from ctds_dask.report.prediction_plots import Panel
from ctds_dask.report.quantities import rounded

PAGE = "report.html"
_MOST_ROWS = 60
_MOST_COLUMNS = 3


def _draw(name: str, caption: str, panels: Sequence[Panel]) -> bytes:
    from ctds_dask.report.figures import Plan, draw

    columns = min(len(panels), _MOST_COLUMNS)
    map_inches = min(max(panel.aspect for panel in panels) * (9 / columns - 0.7), 4.8)
    return draw(Plan(name, caption, panels, columns, map_inches + 1.5))


@dataclass
class Page:
    title: str
    findings: list[str] = field(default_factory=list)
    _figures: dict[str, tuple[str, Sequence[Panel]]] = field(default_factory=dict)
    _tables: list[dict[str, Any]] = field(default_factory=list)

    def add_maps(self, name: str, caption: str, panels: Sequence[Panel]) -> None:
        self._figures[name] = caption, panels

    def add_table(self, caption: str, by_case: Mapping[str, pd.DataFrame]) -> None:
        most = _MOST_ROWS // len(by_case)
        shown = pd.concat([table[:most] for table in by_case.values()], keys=list(by_case), names=["case"])
        shown = shown.reset_index(level=0, drop="" in by_case).dropna(axis="columns", how="all")
        if any(len(table) > most for table in by_case.values()):
            caption += f" Only the first {most} rows are shown."
        numeric = [pd.api.types.is_float_dtype(kind) for kind in shown.dtypes]
        rows = [
            [rounded(value) if number else str(value) for value, number in zip(row, numeric, strict=True)]
            for row in shown.itertuples(index=False)
        ]
        headings = [str(name).replace("_", " ") for name in shown]
        self._tables.append({"caption": caption, "headings": headings, "numeric": numeric, "rows": rows})

    def render(self, notes: Sequence[str], files: Sequence[str]) -> dict[str, bytes]:
        """The page and its figures, by file name."""
        from ctds_dask.report.page import templates

        drawn = {name: (own[0], _draw(name, *own)) for name, own in self._figures.items()}
        page = templates().get_template("prediction.html")
        text = page.render(
            title=self.title,
            version=version("ctds-dask"),
            findings=self.findings,
            figures={
                name: (caption, base64.b64encode(png).decode()) for name, (caption, png) in drawn.items()
            },
            tables=[table for table in self._tables if table["rows"]],
            notes=notes,
            files=files,
        )
        return {f"figures/{name}.png": png for name, (_, png) in drawn.items()} | {PAGE: text.encode()}
