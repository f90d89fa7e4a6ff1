"""The files and the page of `forecast`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ctds_dask.commands.forecast.outlook import Outlook
from ctds_dask.commands.maps.geopackage import Rows, outline
from ctds_dask.commands.maps.geotiff import named_bands
from ctds_dask.commands.maps.limits import DIFFERENCE, Estimate
from ctds_dask.commands.maps.output import Output, in_case
from ctds_dask.core.arrays import Bools
from ctds_dask.core.grid import Grid
from ctds_dask.core.times import describe_hours
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.ranges import LEVELS, densest
from ctds_dask.report.prediction_page import Page
from ctds_dask.report.prediction_plots import HATCHED, SHARE, Mark, Panel, Sheet, compared, range_marks
from ctds_dask.report.quantities import in_km2, in_percent, in_time, with_interval

_MOST_DRAWN, _MOST_TIMES_DRAWN, _MOST_SAID = 6, 3, 6


def _moments(hours: Any) -> pd.Series:
    return pd.to_datetime(pd.Series(np.rint(3600 * np.asarray(hours))), unit="s", utc=True).dt.as_unit("ms")


@dataclass(frozen=True)
class Forecast:
    """What was `found` from one origin, by case and name. Its maps are in `file`, and on `box`."""

    outlook: Outlook
    found: Mapping[tuple[str, str], Estimate]
    box: Box
    file: str
    outside: Bools | None

    @property
    def grid(self) -> Grid:
        return self.box.on(self.outlook.grid)

    @cached_property
    def cells(self) -> dict[str, list[Bools]]:
        """Of the regions, by case and time."""
        return {
            case: [densest(own) for own in self.found[case, "chances"].value] for case in self.outlook.worlds
        }

    @cached_property
    def outlines(self) -> dict[str, list[list[Any]]]:
        """By case, time and level."""
        return {
            case: [[outline(one, self.grid) for one in levels] for levels in own]
            for case, own in self.cells.items()
        }

    def _rows(self, keys: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
        origin = self.outlook.origin
        table = pd.DataFrame(product(*keys.values()), columns=list(keys))
        table.insert(0, "from", origin.name)
        table.insert(1, "start", _moments(np.full(len(table), origin.time)))
        table.insert(
            list(table).index("after_hours") + 1, "time", _moments(origin.time + table["after_hours"])
        )
        return table

    def regions(self, case: str) -> pd.DataFrame:
        rows = self._rows({"after_hours": self.outlook.after, "level": LEVELS})
        return rows.assign(**self.found[case, "area"].columns("area_km2"), file=f"{self.file}.tif")

    def chances(self, case: str, areas: Sequence[str]) -> pd.DataFrame:
        rows = self._rows(
            {"area": areas, "after_hours": self.outlook.after, "measure": ("inside", "entered")}
        )
        return rows.assign(**self.found[case, "areas"].columns("chance"))

    def panels(self, cases: Sequence[str]) -> list[Panel]:
        """Of the first, middle and last times, cut to where the animal may be."""
        origin, after, grid = self.outlook.origin, self.outlook.after, self.outlook.grid
        likely = np.any([levels[-1] for own in self.cells.values() for levels in own], axis=0)
        likeliest = origin.weight.argmax()
        marks = [
            Mark([shapely.Point(grid.centre_of(origin.row[likeliest], origin.col[likeliest]))], marker="*")
        ]
        if self.outlook.areas:
            marks += [Mark(own, text=name) for name, own in self.outlook.areas.parts.items()]
        panels = []
        for k in np.unique(np.linspace(0, len(after) - 1, _MOST_TIMES_DRAWN).astype(int)):
            ranges = {case: range_marks(own[k]) for case, own in self.outlines.items()}
            sheet = Sheet(self.grid, marks, self.outside, ranges, likely)
            layers = {case: self.found[case, "chances"].value[k] for case in cases}
            panels += compared(sheet, layers, SHARE, f"{origin.name}, {describe_hours(after[k])}")
        return panels


def _findings(case: str, regions: pd.DataFrame, chances: pd.DataFrame | None) -> list[str]:
    label, last = f"({case}) " if case else "", regions["after_hours"].max()
    widest = regions[(regions["after_hours"] == last) & (regions["level"] == LEVELS[-1])]
    sentences = [
        f"{label}From {row['from']}, the 95 % region after {in_time(last)} covers "
        f"{with_interval(row, in_km2, 'area_km2')}."
        for row in widest[:_MOST_SAID].to_dict("records")
    ]
    if chances is not None:
        entered = chances[(chances["after_hours"] == last) & (chances["measure"] == "entered")]
        sentences += [
            f"{label}From {row['from']}, the chance of entering {row['area']} within {in_time(last)} is "
            f"{with_interval(row, in_percent, 'chance')}."
            for row in entered.dropna(subset="chance").nlargest(_MOST_SAID, "chance").to_dict("records")
        ]
    return sentences


def write_forecasts(output: Output, forecasts: Sequence[Forecast]) -> Page:
    page, first = Page("Where the animals will be"), forecasts[0]
    cases, areas = list(dict.fromkeys(case for case, _ in first.found)), first.outlook.areas
    bands = {f"after_{hours:g}h": k for k, hours in enumerate(first.outlook.after)}
    regions, chances = {}, {}
    for case in cases:
        for one in forecasts:
            named = named_bands(one.found[case, "chances"], bands)
            output.raster(in_case(case, one.file), named, "probability per cell", one.grid)
        regions[case] = pd.concat([one.regions(case) for one in forecasts], ignore_index=True)
        output.table(in_case(case, "forecast"), regions[case])
        if areas:
            chances[case] = pd.concat(
                [one.chances(case, list(areas.parts)) for one in forecasts], ignore_index=True
            )
            output.table(in_case(case, "areas"), chances[case])
        if case != DIFFERENCE:
            shapes = [shape for one in forecasts for own in one.outlines[case] for shape in own]
            rows = Rows("regions", "MultiPolygon", shapes, regions[case])
            output.features(in_case(case, "forecast"), [rows], first.grid)
            page.findings += _findings(case, regions[case], chances.get(case))
    drawn = forecasts[: _MOST_DRAWN // len(cases)]
    caption = "The chance of being in each cell. The star is the start, and the lines hold 50 % and 95 %."
    if len(drawn) < len(forecasts):
        caption += f" Only the first {len(drawn)} of {len(forecasts):,} are drawn."
    panels = [panel for one in drawn for panel in one.panels(cases)]
    page.add_maps("forecast", caption + (HATCHED if output.basis.scenario else ""), panels)
    if chances:
        page.add_table(
            "The chance of being inside each area at the time, and of having entered it by then.", chances
        )
    page.add_table(
        "The regions. Times are in UTC.", {case: own.drop(columns="file") for case, own in regions.items()}
    )
    return page
