"""The files and the page of `ranges`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.commands.maps.geopackage import Rows, outline
from ctds_dask.commands.maps.geotiff import named_bands
from ctds_dask.commands.maps.limits import DIFFERENCE, Estimate
from ctds_dask.commands.maps.output import Output, in_case
from ctds_dask.commands.ranges.roaming import OVERLAPS, USE, Roaming
from ctds_dask.core.arrays import Bools
from ctds_dask.errors import listing
from ctds_dask.prediction.ranges import LEVELS, densest
from ctds_dask.report.prediction_page import Page
from ctds_dask.report.prediction_plots import HATCHED, SHARE, Mark, Panel, Sheet, compared, range_marks
from ctds_dask.report.quantities import in_km2, with_interval

Found = Mapping[tuple[str, str], Estimate]
_MOST_PANELS, _MOST_SAID = 12, 6


@dataclass(frozen=True)
class Range:
    """What was `found` of one animal, by case and name. Its map is in `file`."""

    roaming: Roaming
    found: Found
    file: str
    outside: Bools | None

    @property
    def animal(self) -> str:
        return self.roaming.scene.subject.animal

    @cached_property
    def cells(self) -> dict[str, Bools]:
        return {case: densest(self.found[case, USE].value[0]) for case in self.roaming.scenes}

    @cached_property
    def outlines(self) -> dict[str, list[Any]]:
        return {
            case: [outline(one, self.roaming.scene.grid) for one in own] for case, own in self.cells.items()
        }

    def areas(self, case: str) -> pd.DataFrame:
        table = pd.DataFrame(
            {"animal": self.animal, "level": LEVELS} | self.found[case, "area"].columns("area_km2")
        )
        # A limit that the edge of the map would decide is left open.
        for own in self.roaming.scenes if case == DIFFERENCE else [case]:
            cut = self.found[own, "at_edge"].columns()["upper"] > 0
            table.loc[cut, ["lower", "upper"] if case == DIFFERENCE else "upper"] = np.nan
        if case == DIFFERENCE:
            return table.assign(file=f"{self.file}.tif")
        cells, use = self.cells[case], self.found[case, USE].value[0]
        at_edge = self.found[case, "at_edge"].value > 0
        return table.assign(
            held=[use[own].sum() for own in cells], reaches_edge=at_edge, file=f"{self.file}.tif"
        )

    def shares(self, case: str, regions: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(
            {"animal": self.animal, "region": regions} | self.found[case, "regions"].columns("share")
        )

    def panels(self, cases: Sequence[str]) -> list[Panel]:
        regions = self.roaming.regions.parts if self.roaming.regions else {}
        marks = [Mark(own, text=name) for name, own in regions.items()]
        ranges = {case: range_marks(own) for case, own in self.outlines.items()}
        layers = {case: self.found[case, USE].value[0] for case in cases}
        return compared(
            Sheet(self.roaming.scene.grid, marks, self.outside, ranges), layers, SHARE, self.animal
        )


def _findings(case: str, areas: pd.DataFrame) -> list[str]:
    label, widest = f"({case}) " if case else "", areas[areas["level"] == LEVELS[-1]]
    sentences = [
        f"{label}{row['animal']} would spend 95 % of its time in {with_interval(row, in_km2, 'area_km2')}."
        for row in widest[~widest["reaches_edge"]][:_MOST_SAID].to_dict("records")
    ]
    if unbounded := widest["animal"][widest["reaches_edge"]].tolist():
        sentences.append(
            f"{label}Use reaches the edge of the map or of the data for {listing(unbounded)}. There the 95 % range "
            "depends on that edge, and is no home range. Raise the margin, or add a driver that pulls toward home."
        )
    return sentences


def _overlap_table(
    case: str, ranges: Sequence[Range], overlaps: Mapping[tuple[int, int], Found]
) -> pd.DataFrame:
    pairs = np.array([[ranges[a].animal, ranges[b].animal] for a, b in overlaps], dtype=object).reshape(-1, 2)
    animal, other = pairs.repeat(len(OVERLAPS), axis=0).T
    rows = [found[case, "overlap"].columns() for found in overlaps.values()]
    numbers = {name: np.ravel([row[name] for row in rows]) for name in ("estimate", "lower", "upper")}
    return pd.DataFrame({"animal": animal, "other": other, "measure": list(OVERLAPS) * len(pairs)} | numbers)


def write_ranges(output: Output, ranges: Sequence[Range], overlaps: Mapping[tuple[int, int], Found]) -> Page:
    page, first = Page("The ranges that the model implies"), ranges[0]
    cases, regions = list(dict.fromkeys(case for case, _ in first.found)), first.roaming.regions
    areas, shares, pairs = {}, {}, {}
    for case in cases:
        for one in ranges:
            bands = named_bands(one.found[case, USE], {"utilisation": 0})
            output.raster(in_case(case, one.file), bands, "probability per cell", one.roaming.scene.grid)
        areas[case] = pd.concat([one.areas(case) for one in ranges], ignore_index=True)
        output.table(in_case(case, "ranges"), areas[case])
        if regions:
            shares[case] = pd.concat(
                [one.shares(case, list(regions.parts)) for one in ranges], ignore_index=True
            )
            output.table(in_case(case, "regions"), shares[case])
        if len(ranges) > 1:
            pairs[case] = _overlap_table(case, ranges, overlaps)
            output.table(in_case(case, "overlap"), pairs[case])
        if case != DIFFERENCE:
            rows = Rows(
                "ranges",
                "MultiPolygon",
                [shape for one in ranges for shape in one.outlines[case]],
                areas[case],
            )
            output.features(in_case(case, "ranges"), [rows], first.roaming.scene.grid)
            page.findings += _findings(case, areas[case])
    drawn = ranges[: _MOST_PANELS // len(cases)]
    caption = "The long-run share of time in each cell. The lines hold 50 % and 95 % of it."
    if len(drawn) < len(ranges):
        caption += f" Only the first {len(drawn)} of {len(ranges):,} animals are drawn."
    panels = [panel for one in drawn for panel in one.panels(cases)]
    page.add_maps("ranges", caption + (HATCHED if output.basis.scenario else ""), panels)
    page.add_table("The ranges.", {case: own.drop(columns="file") for case, own in areas.items()})
    if shares:
        page.add_table("The share of time in each region.", shares)
    if pairs:
        caption = (
            "The overlap: Bhattacharyya's affinity, and the share of the animal's time in the other's ranges."
        )
        page.add_table(caption, pairs)
    return page
