"""Maps. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, suggest
from ctds_dask.landscape.layers import chunk_cache
from ctds_dask.landscape.layers.zarr_store import CHUNK
from ctds_dask.report.choices import rows_of
from ctds_dask.report.style import COLOURS, axes, plain
from ctds_dask.runs.reader import RunReader

if TYPE_CHECKING:
    from matplotlib.axes import Axes


UTILISATION = "maps/utilisation.tif"
_PIXELS = 400
# A wider view would spend longer reading the raster than the run spent on some animals.
_MOST_CHUNKS = 150
_MOST_CLASSES = 12
_EDGE, _LEGEND_POINTS = 0.97, 32
_DROPPED_COLOURS = {
    "too_fast": "darkred",
    "stray": "saddlebrown",
    "spike": "red",
    "before_deployment": "darkviolet",
    "still_end": "black",
}


def label_axes(ax: "Axes") -> None:
    ax.set(xlabel="Easting (km)", ylabel="Northing (km)", aspect="equal")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5)


def _draw_habitat(results: RunReader, ax: "Axes", name: str, low: Floats, high: Floats) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    grid, layer = Grid(**results.manifest["grid"]), results.manifest["landscape"][name]
    if np.prod((high - low) / grid.resolution / CHUNK + 1) > _MOST_CHUNKS:
        return
    x, y = (low + (high - low) * (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS).T
    row, col = grid.cell_of(*(axis.ravel() for axis in np.meshgrid(x, y)))
    store = layer.get("slices", [layer])[0]["store"]
    values = chunk_cache.CACHE.values(f"{results.out}/{store}", grid, row, col).reshape(_PIXELS, _PIXELS)
    codes = np.unique(values[~np.isnan(values)]) if layer["classes"] else np.empty(0)
    look: dict[str, Any] = {"cmap": ListedColormap(colormaps["Greys"](np.linspace(0.08, 0.6, 256)))}
    if classed := 0 < len(codes) <= _MOST_CLASSES:
        values = np.where(np.isnan(values), np.nan, np.searchsorted(codes, values))
        look = {"cmap": look["cmap"].resampled(len(codes)), "vmin": -0.5, "vmax": len(codes) - 0.5}
    extent = (low[0] / 1e3, high[0] / 1e3, low[1] / 1e3, high[1] / 1e3)
    image = ax.imshow(values, origin="lower", extent=extent, interpolation="nearest", **look)
    bar = ax.figure.colorbar(
        image, ax=ax, shrink=0.6, label=f"{plain(name)} (first slice)" if "slices" in layer else plain(name)
    )
    if classed:
        bar.set_ticks(range(len(codes)), labels=[plain(layer["classes"][str(int(code))]) for code in codes])


def _mark_dropped(results: RunReader, ax: "Axes", animals: list[str], low: Floats, high: Floats) -> None:
    """Crosses. A fix beyond the map is a triangle at its edge, in the fix's direction."""
    from matplotlib.transforms import offset_copy

    if "tables/dropped_fixes.parquet" not in results.manifest["files"]:
        return
    dropped = results.table("dropped_fixes").dropna()
    dropped = dropped[dropped["animal"].isin(animals)]
    if dropped.empty:
        return
    middle, handles = (low + high) / 2, []
    for reason, rows in dropped.groupby("reason"):
        offset = rows[["x", "y"]].to_numpy() - middle
        beyond = np.abs(offset / (_EDGE * (high - middle))).max(axis=1)
        x, y = (middle + offset / np.maximum(beyond, 1)[:, None]).T / 1e3
        outside = beyond > 1
        label = f"{str(reason).replace('_', ' ')}: {len(rows):,}"
        if outside.any():
            label += f" ({outside.sum():,} off the map)"
        look: dict[str, Any] = {"color": _DROPPED_COLOURS[str(reason)], "markersize": 6, "label": label}
        crosses = ax.plot(x[~outside], y[~outside], "x", **look)
        triangles = ax.plot(x[outside], y[outside], "^", **look)
        handles += triangles if outside.all() else crosses
    if animals_legend := ax.get_legend():
        ax.add_artist(animals_legend)
    # Below the axis's label, so that it hides no track.
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-_LEGEND_POINTS, units="points")
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(
        handles=handles, title="Dropped", fontsize="small", title_fontsize="small", frameon=False, **place
    )


def tracks(
    results: RunReader, ax: "Axes | None" = None, *, animal: str | None = None, raster: str | None = None
) -> "Axes":
    """Fixes (dots) and a few imputed paths (lines) over a raster, by default the study's first. Both are thinned."""
    ax, sketch, rasters = axes(ax), results.table("sketch"), list(results.manifest["landscape"])
    if raster is not None and raster not in rasters:
        raise InputError(f'this run has no raster "{raster}". {suggest(raster, rasters)}')
    if animal is not None:
        sketch = rows_of(sketch.assign(level="animal"), animal)
    xy = sketch[["x", "y"]].to_numpy()
    low, high = np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)
    half = np.maximum(high - low, 0.6 * (high - low).max()) * 0.55 + results.manifest["grid"]["resolution"]
    low, high = (low + high) / 2 - half, (low + high) / 2 + half
    if rasters:
        _draw_habitat(results, ax, raster or rasters[0], low, high)
    is_fix, (number, names) = (sketch["imputation"] < 0).to_numpy(), sketch["animal"].factorize()
    x, y = xy.T / 1e3
    size = 4 if is_fix.sum() < 500 else 1.5
    for i, colour in enumerate(COLOURS[: len(names)]):
        own = number % len(COLOURS) == i
        label = plain(names[i]) if 1 < len(names) <= len(COLOURS) else None
        ax.plot(x[own & ~is_fix], y[own & ~is_fix], color=colour, linewidth=0.5, alpha=0.6, label=label)
        dots = (
            {"color": colour, "markersize": 1}
            if len(names) > 1
            else {"color": COLOURS[1], "markersize": size}
        )
        ax.plot(x[own & is_fix], y[own & is_fix], "o", markeredgewidth=0, **dots)
    if 1 < len(names) <= len(COLOURS):
        for line in ax.legend(fontsize="small", loc="upper right").get_lines():
            line.set(linewidth=2, alpha=1)
    _mark_dropped(results, ax, list(names), low, high)
    title = plain(names[0]) if len(names) == 1 else f"{len(names):,} animals"
    ax.set(xlim=(low[0] / 1e3, high[0] / 1e3), ylim=(low[1] / 1e3, high[1] / 1e3), title=title)
    label_axes(ax)
    return ax


def utilisation(results: RunReader, ax: "Axes | None" = None) -> "Axes":
    """The run's utilisation distribution, relative to even use of its cells."""
    from matplotlib.colors import LogNorm
    from rasterio.io import MemoryFile

    if UTILISATION not in results.manifest["files"]:
        reason = " ".join(results.manifest.get("maps", {}).get("notes", []))
        raise InputError(f"this run has no utilisation map. {reason}".strip())
    with MemoryFile(results._read(UTILISATION, bytes)) as memory, memory.open() as file:
        use, (west, south, east, north) = file.read(1, masked=True).astype(float), np.divide(file.bounds, 1e3)
    use *= use.count()
    # Use falls by many orders of magnitude away from an attractor, and only the first few matter.
    top = max(use.max(), 1.1)
    bottom = min(max(use.min(), top / 1e4), 0.9)
    ax = axes(ax)
    look: dict[str, Any] = {"norm": LogNorm(bottom, top, clip=True), "cmap": "cividis"}
    image = ax.imshow(np.ma.maximum(use, bottom), extent=(west, east, south, north), **look)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Time spent (× even use)", format="{x:g}")
    label_axes(ax)
    return ax
