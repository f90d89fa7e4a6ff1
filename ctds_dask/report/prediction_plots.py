"""The maps on a prediction's page."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.grid import Grid
from ctds_dask.prediction.box import Box, box_around
from ctds_dask.report.map_plots import label_axes
from ctds_dask.report.quantities import rounded, unit_of_time
from ctds_dask.report.style import COLOURS, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 500
_WALL = "#555555"
HATCHED = " Hatched cells have values outside what the animals met. Dark grey cells have no value."


class Look(NamedTuple):
    """How a quantity is coloured. A `gamma` below 1 brings out its small values, and 0 is a logarithmic scale."""

    label: str
    colours: str
    gamma: float


SHARE = Look("Share per cell", "YlGnBu", 0.5)
FLOW = Look("Share of a crossing", "YlOrBr", 0.5)


class Mark(NamedTuple):
    """Shapely shapes to outline, with any text beside the first."""

    shapes: Sequence[Any]
    colour: str = "black"
    text: str = ""
    dashes: str = "-"
    width: float = 0.9
    marker: str = "o"


@dataclass(frozen=True)
class Sheet:
    """What the panels of a map share, and what each case adds.

    The cells `outside` are hatched under the scenario. The view is cut to any that are in `focus`.
    """

    grid: Grid
    marks: Sequence[Mark] = ()
    outside: Bools | None = None
    by_case: Mapping[str, Sequence[Mark]] = field(default_factory=dict)
    focus: Bools | None = None


def range_marks(outlines: Sequence[Any]) -> list[Mark]:
    """Of the 50 % and 95 % regions."""
    return [Mark([outlines[0]], COLOURS[1]), Mark([outlines[1]], COLOURS[1], dashes="--")]


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _thinned(values: Floats) -> tuple[Floats, int]:
    """Block means, and the cells along a block's side."""
    step = math.ceil(max(values.shape) / _PIXELS)
    padded = np.pad(values, [(0, -side % step) for side in values.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // step, step, -1, step)
    known = np.isfinite(blocks)
    with np.errstate(invalid="ignore"):
        return blocks.sum(axis=(1, 3), where=known) / known.sum(axis=(1, 3)), step


def _draw_mark(mark: Mark, ax: "Axes") -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    parts = shapely.get_parts(np.array(mark.shapes, dtype=object))
    kind = shapely.get_dimensions(parts)
    lines = [*parts[kind == 1], *shapely.get_rings(parts[kind == 2])]
    paths = [shapely.get_coordinates(line) / 1e3 for line in lines]
    ax.add_collection(
        LineCollection(paths, colors=mark.colour, linewidths=mark.width, linestyles=mark.dashes)
    )
    points = shapely.get_coordinates(parts[kind == 0]) / 1e3
    face, size = ("none", 6) if mark.marker == "o" else ("white", 9)
    ax.plot(*points.T, mark.marker, markerfacecolor=face, color=mark.colour, markersize=size)
    if mark.text and len(parts):
        place = shapely.get_coordinates(shapely.point_on_surface(parts[0]))[0] / 1e3
        halo = [withStroke(linewidth=2, foreground="white")]
        ax.annotate(
            plain(mark.text), place, (4, 4), textcoords="offset points", path_effects=halo, clip_on=True
        )


@dataclass(frozen=True, kw_only=True)
class Panel:
    """One case's `values`, of which each stands for `step` cells a side. `colours` are for `imshow`."""

    sheet: Sheet
    case: str
    title: str
    values: Floats
    step: int
    label: str
    colours: dict[str, Any]

    @property
    def aspect(self) -> float:
        return self.sheet.grid.rows / self.sheet.grid.cols

    def __call__(self, ax: "Axes") -> None:
        sheet, grid, scale = self.sheet, self.sheet.grid, self.colours["norm"]
        west, north, size = grid.west / 1e3, grid.north / 1e3, grid.resolution / 1e3
        height, width = np.array(self.values.shape) * self.step * size
        extent = (west, west + width, north - height, north)
        image = ax.imshow(self.values, extent=extent, interpolation="nearest", **self.colours)
        shrink = 0.8 if ax.get_position(original=True).width < 0.5 else 0.4
        beyond = "both" if scale.vmin else "max"
        bar = ax.figure.colorbar(
            image, ax=ax, label=self.label, location="bottom", shrink=shrink, extend=beyond
        )
        ticks = [scale.vmin, _two_digits(float(scale.inverse(0.5))), scale.vmax]
        bar.minorticks_off()
        bar.set_ticks(ticks, labels=[rounded(tick) for tick in ticks])
        if self.case != "before" and sheet.outside is not None and min(self.values.shape) > 1:
            outside = _thinned(sheet.outside.astype(float))[0]
            ax.contourf(outside, [0.5, 2], colors="none", hatches=["////"], extent=extent, origin="upper")
        for mark in (*sheet.marks, *sheet.by_case.get(self.case, ())):
            _draw_mark(mark, ax)
        ax.set(xlim=(west, west + grid.cols * size), ylim=(north - grid.rows * size, north))
        ax.set(title=self.title, facecolor=_WALL)
        label_axes(ax)
        ax.locator_params(nbins=4)


def _span(layers: Sequence[Floats]) -> tuple[float, float]:
    """Without the few most extreme cells, which would leave the rest in one colour."""
    known = np.concatenate([values[np.isfinite(values) & (values != 0)] for values in layers])
    low, high = np.quantile(known, [0.005, 0.998]) if len(known) else (0.0, 1.0)
    return _two_digits(low), _two_digits(high)


def compared(sheet: Sheet, layers: Mapping[str, Floats], look: Look, title: str = "") -> list[Panel]:
    """A panel for each case's (rows, cols) layer. Before and after share a scale."""
    from matplotlib.colors import LogNorm, Normalize, PowerNorm

    if sheet.focus is not None:
        view = box_around(*np.nonzero(sheet.focus))
        view = view.grown(max(view.rows, view.cols) // 6 + 1, sheet.grid)
        window = Box(0, 0, *sheet.focus.shape).window(view)
        outside = None if sheet.outside is None else sheet.outside[window]
        sheet = replace(sheet, grid=view.on(sheet.grid), outside=outside)
        layers = {case: values[window] for case, values in layers.items()}
    thinned = {case: _thinned(values) for case, values in layers.items()}
    low, high = _span([values for case, (values, _) in thinned.items() if case != "difference"])
    panels = []
    for case, (values, step) in thinned.items():
        if case == "difference":
            most = _span([np.abs(values)])[1]
            label, colours = (
                f"Change in {look.label.lower()}",
                {"cmap": "RdBu_r", "norm": Normalize(-most, most)},
            )
        else:
            scale = (
                PowerNorm(look.gamma, 0.0, high)
                if look.gamma
                else LogNorm(min(low, high / 2), high, clip=True)
            )
            label, colours = look.label, {"cmap": look.colours, "norm": scale}
        heading = ", ".join(filter(None, [plain(title), case])) if title else case.capitalize()
        panels.append(
            Panel(
                sheet=sheet, case=case, title=heading, values=values, step=step, label=label, colours=colours
            )
        )
    return panels


def compared_times(sheet: Sheet, hours: Mapping[str, Floats]) -> list[Panel]:
    """As `compared`, in a unit that suits them."""
    unit, size = unit_of_time(_span(list(hours.values()))[1])
    layers = {case: values / size for case, values in hours.items()}
    return compared(sheet, layers, Look(f"{unit.capitalize()}s", "viridis_r", 0.0))
