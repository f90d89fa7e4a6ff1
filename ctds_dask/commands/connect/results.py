"""The files and the page of `connect`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from ctds_dask.commands.connect.journey import Journey
from ctds_dask.commands.connect.stretches import Stretches
from ctds_dask.commands.maps.geopackage import Rows
from ctds_dask.commands.maps.geotiff import named_bands
from ctds_dask.commands.maps.limits import DIFFERENCE, Estimate
from ctds_dask.commands.maps.output import Output, in_case
from ctds_dask.core.grid import Grid
from ctds_dask.prediction.crossings import pinch_points
from ctds_dask.prediction.ranges import densest
from ctds_dask.report.prediction_page import Page
from ctds_dask.report.prediction_plots import FLOW, HATCHED, Mark, Sheet, compared, compared_times
from ctds_dask.report.quantities import in_percent, in_time, rounded, with_interval
from ctds_dask.report.style import COLOURS

_FLOW_BANDS = {"flow_east": 0, "flow_north": 1, "flow": 2}
_MARKED, _LISTED = 3, 5


def _passage_table(found: Estimate, within: Sequence[float]) -> pd.DataFrame:
    measures = [
        "mean_hours",
        "median_hours",
        *["chance_within"] * len(within),
        "crossing_hours",
        "crossings_per_year",
    ]
    hours = [np.nan, np.nan, *within, np.nan, np.nan]
    return pd.DataFrame({"measure": measures, "within_hours": hours} | found.columns())


def _findings(case: str, table: pd.DataFrame) -> list[str]:
    mean, median, *chances, _, per_year = table.to_dict("records")
    if case == DIFFERENCE:
        changes = [f"the crossings per year by {with_interval(per_year, rounded)}"]
        if np.isfinite(mean["estimate"]):
            changes.insert(0, f"the mean time by {with_interval(mean, in_time)}")
        return [f"The scenario changes {', and '.join(changes)}."]
    start = f"{case.capitalize()}, the" if case else "The"
    if np.isinf(mean["estimate"]):
        return [f"{start} places are not joined by any path on the map."]
    return [
        f"{start} journey takes a mean of {with_interval(mean, in_time)}, and a median of "
        f"{with_interval(median, in_time)}.",
        *(
            f"{start} chance of arriving within {in_time(row['within_hours'])} is {with_interval(row, in_percent)}."
            for row in chances
        ),
    ]


@dataclass(frozen=True)
class Connection:
    """What was `found` of a journey, by case and name."""

    journey: Journey
    found: Mapping[tuple[str, str], Estimate]
    stretches: Stretches | None
    grid: Grid

    def _pinch_points(self, case: str) -> pd.DataFrame:
        grid, ends = self.grid, self.journey.origin | self.journey.goal
        cells = pinch_points(self.found[case, "through"].value[0], ends.reshape(grid.rows, grid.cols))
        row, col = np.divmod(cells, grid.cols)
        x, y = grid.centre_of(row, col)
        flows = self.found[case, "through"].part(0, row, col).columns("crossings")
        return pd.DataFrame({"rank": np.arange(len(cells)) + 1, "x": x, "y": y} | flows)

    def _ranked(self, case: str, stretches: Stretches) -> pd.DataFrame:
        """Its index is each stretch's place among the lines."""
        x, y = shapely.get_coordinates(
            shapely.line_interpolate_point(stretches.lines, 0.5, normalized=True)
        ).T
        found = self.found[case, "stretches"]
        table = pd.DataFrame(
            {"line": stretches.names, "x": x, "y": y, "length_m": shapely.length(stretches.lines)}
            | found.part(0).columns("crossings")
            | found.part(1).columns("per_year", "per_year_")
            | {"with_loops": found.value[2]}
        ).sort_values("crossings", ascending=False, kind="stable")
        table.insert(0, "rank", np.arange(len(table)) + 1)
        return table

    def _write_crossings(self, output: Output, case: str) -> list[Mark]:
        layers, marks = [], []
        if self.stretches:
            ranked = self._ranked(case, self.stretches)
            lines = [self.stretches.lines[number] for number in ranked.index]
            output.table(in_case(case, "stretches"), ranked.reset_index(drop=True))
            layers.append(Rows("stretches", "LineString", lines, ranked))
            if case != DIFFERENCE:
                marks.append(Mark(lines[:1], COLOURS[2], width=3.0))
        if case != DIFFERENCE:
            pinches = self._pinch_points(case)
            points = shapely.points(pinches[["x", "y"]].to_numpy())
            output.table(in_case(case, "pinch_points"), pinches)
            layers.append(Rows("pinch_points", "Point", points, pinches))
            marks += [Mark([point], COLOURS[0], str(rank)) for rank, point in enumerate(points[:_MARKED], 1)]
        if layers:
            output.features(in_case(case, "crossings"), layers, self.grid)
        return marks

    def write(self, output: Output, sheet: Sheet) -> Page:
        page, marks = Page("Where the animals would cross"), {}
        cases = list(dict.fromkeys(case for case, _ in self.found))
        for case in cases:
            travel = named_bands(self.found[case, "travel"], {"travel_time": 0})
            output.raster(in_case(case, "travel_time"), travel, "hours", self.grid)
            corridor = named_bands(self.found[case, "corridor"], _FLOW_BANDS)
            output.raster(in_case(case, "corridor"), corridor, "net moves per crossing", self.grid)
            through = named_bands(self.found[case, "through"], {"through_flow": 0})
            output.raster(in_case(case, "through_flow"), through, "share of one crossing", self.grid)
            passage = _passage_table(self.found[case, "passage"], self.journey.within)
            output.table(in_case(case, "passage"), passage)
            page.findings += _findings(case, passage)
            marks[case] = self._write_crossings(output, case)

        def tables(name: str, most: int | None = None) -> dict[str, pd.DataFrame]:
            kept = [case for case in cases if name == "passage" or case != DIFFERENCE]
            return {case: output.tables[in_case(case, name)][:most] for case in kept}

        hatched = HATCHED if output.basis.scenario else ""
        flows = {case: self.found[case, "through"].value[0] for case in cases}
        focus = (self.journey.origin | self.journey.goal).reshape(self.grid.rows, self.grid.cols)
        for case in self.journey.scenes:
            if np.nanmax(flows[case]) > 0:
                focus |= densest(flows[case] ** 2)[-1]
        caption = (
            "The corridor: the share of a crossing that passes through each cell, leaving its loops out. Numbered "
            "circles are the first pinch points." + (" The first stretch is green." if self.stretches else "")
        )
        page.add_maps(
            "corridor", caption + hatched, compared(replace(sheet, by_case=marks, focus=focus), flows, FLOW)
        )
        times = {case: self.found[case, "travel"].value[0] for case in cases}
        caption = "The mean time from each cell until the animal first arrives."
        page.add_maps("travel_time", caption + hatched, compared_times(sheet, times))
        page.add_table(
            "The journey. A crossing is its last part, after the final departure.", tables("passage")
        )
        if self.stretches:
            first = {case: table.loc[:, :"per_year"] for case, table in tables("stretches", _LISTED).items()}
            page.add_table("The stretches that carry most of one crossing.", first)
        page.add_table("The pinch points that carry most of one crossing.", tables("pinch_points", _LISTED))
        return page
