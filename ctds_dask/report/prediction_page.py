"""The page of a prediction: what it found, its figures and tables, and what it assumes."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

PAGE = "report.html"
_MOST_ROWS = 60
_ROW_INCHES = {1: 5.6, 2: 4.4, 3: 3.5}


def rounded(value: float) -> str:
    """To three digits, or to a whole number if it has more."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{float(f'{value:.3g}'):g}"


def in_time(hours: float) -> str:
    """Such as "40 minutes" or "3.2 years"."""
    for unit, size, least in (("year", 8765.82, 2), ("day", 24, 2), ("hour", 1, 1), ("minute", 1 / 60, 0)):
        if abs(hours) >= least * size * (1 - 1e-9):
            return f"{rounded(hours / size)} {unit}" + ("" if rounded(hours / size) == "1" else "s")
    return "an unknown time"


def in_percent(share: float) -> str:
    return f"{rounded(100 * share)} %"


def with_interval(row: Any, say: Callable[[float], str], column: str = "estimate") -> str:
    """A table's row, with its limits if it has any."""
    if np.isnan(row["lower"]):
        return say(row[column])
    return f"{say(row[column])} (95 % interval {say(row['lower'])} to {say(row['upper'])})"


@dataclass
class Page:
    title: str
    findings: list[str] = field(default_factory=list)
    _figures: list[tuple[str, str, Sequence[Callable[..., object]], int]] = field(default_factory=list)
    _tables: list[dict[str, Any]] = field(default_factory=list)

    def add_maps(
        self, name: str, caption: str, panels: Sequence[Callable[..., object]], columns: int = 3
    ) -> None:
        self._figures.append((name, caption, panels, min(len(panels), columns)))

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
        from ctds_dask.report.figures import Plan, draw
        from ctds_dask.report.page import templates

        drawn = {
            name: (caption, draw(Plan(name, caption, panels, columns, _ROW_INCHES[columns])))
            for name, caption, panels, columns in self._figures
        }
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
