"""Draw the manual's pictures again: `make pictures`. It needs Graphviz, Chromium and the red deer's files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import yaml
from matplotlib.colors import ListedColormap
from matplotlib.patches import Rectangle

import ctds_dask
from ctds_dask.commands.demo import write_demo, write_overpass

IMAGES = Path(__file__).parent / "images"
WORKFLOWS = Path(__file__).parents[1] / "workflows"
BLUE, ORANGE, FOREST, OPEN = "#0072b2", "#d55e00", "#cfe3c8", "#fbf6e4"


def save(figure: plt.Figure, name: str) -> None:
    figure.savefig(IMAGES / f"{name}.png", dpi=110, metadata={"Software": None})
    plt.close(figure)


def draw_imputation(study: dict, results: ctds_dask.Results, folder: Path) -> None:
    """A few fixes of a made-up walk, paths between them, and the cells that one path visits."""
    east = 457_600 + np.array([0, 210, 470, 560, 500, 700, 980])
    north = 4_390_050 + np.array([0, 160, 130, 380, 640, 830, 760])
    times = pd.date_range("2024-06-01", periods=len(east), freq="h")
    fixes = pd.DataFrame({"animal": "elk-1", "time": times, "x": east, "y": north})
    fixes.to_csv(folder / "few.csv", index=False)
    catalog = {
        "telemetry": {"herd": {"path": str(folder / "few.csv"), "crs": "EPSG:32613"}},
        "rasters": {"elevation": {"path": str(folder / "data/elevation.tif")}},
    }
    smooth = {"step": "3min", "error_sd": 10}
    stages = ctds_dask.Stages(
        study | {"catalog": catalog, "drivers": {}, "methods": ["rubin"], "imputation": smooth}
    )
    paths, visits = [stages.path("elk-1", k) for k in range(3)], stages.visits("elk-1", 0)
    points, size = np.vstack([path.xy for path in paths]), stages.grid.resolution
    low, high = (points.min(axis=0) // size - 1) * size, (points.max(axis=0) // size + 2) * size

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
    titles = ("1. The fixes", "2. Paths that could join them", "3. One path as visits to cells")
    for ax, title in zip(axes, titles, strict=True):
        results.landscape["open_ground"].plot(ax=ax, cmap=ListedColormap([FOREST, OPEN]), add_colorbar=False)
        ax.plot(fixes["x"], fixes["y"], "o", color="black", zorder=5)
        ax.set(
            title=title, xlabel="", ylabel="", aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1])
        )
        ax.set_xticks(np.arange(low[0], high[0], size), labels=[])
        ax.set_yticks(np.arange(low[1], high[1], size), labels=[])
        ax.tick_params(length=0)
    for path, colour in zip(paths, (BLUE, ORANGE, "#cc79a7"), strict=True):
        axes[1].plot(*path.xy.T, color=colour, linewidth=1)
    axes[2].grid(color="grey", linewidth=0.4)
    axes[2].plot(*stages.grid.centre_of(visits.row, visits.col), "s-", color=BLUE, markersize=4)
    save(figure, "imputation")


def draw_drivers() -> None:
    """An arrow's width shows the rate of that move."""
    panels = {
        "No driver": ([1, 1, 1, 1], FOREST),
        "A location driver:\nleaves open ground sooner": ([2.2, 2.2, 2.2, 2.2], OPEN),
        "A directional driver:\nmoves toward water": ([2.2, 1, 0.45, 1], FOREST),
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, (title, (rates, colour)) in zip(axes, panels.items(), strict=True):
        ax.add_patch(Rectangle((-0.5, -0.5), 1, 1, facecolor=colour, edgecolor="grey"))
        for (east, north), rate in zip(((1, 0), (0, 1), (-1, 0), (0, -1)), rates, strict=True):
            ax.add_patch(Rectangle((east - 0.5, north - 0.5), 1, 1, facecolor=FOREST, edgecolor="grey"))
            ax.arrow(
                0.25 * east,
                0.25 * north,
                0.6 * east,
                0.6 * north,
                width=0.06 * rate,
                head_length=0.25,
                color=ORANGE,
            )
        ax.plot(0, 0, "o", color="black")
        ax.set(title=title, aspect="equal", xlim=(-1.6, 2.2), ylim=(-1.6, 1.6))
        ax.axis("off")
    axes[2].plot(1.9, 0, "o", color=BLUE, markersize=16)
    axes[2].text(1.9, -0.45, "water", ha="center")
    save(figure, "drivers")


def draw_daily_curve(study: dict, folder: Path) -> None:
    """The tutorial's last study."""
    drivers = {name: study["drivers"][name] for name in ("open_ground", "uphill", "to_water", "persistence")}
    drivers["to_water"] = drivers["to_water"] | {"varying": {"period": "24h", "knots": "6h"}}
    daily = ctds_dask.run(
        study | {"drivers": drivers, "methods": ["rubin"], "timezone": "America/Denver"}, folder / "daily"
    )
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    ctds_dask.plots.curve(daily, "to_water", ax=ax)
    save(figure, "curve")


def draw_states(folder: Path) -> None:
    """For an invented animal that travels round dusk and dawn."""
    rng, time = np.random.default_rng(0), pd.date_range("2024-06-01", periods=24 * 10, freq="h")
    awake = np.cos(4 * np.pi * (time.hour.to_numpy() - 6) / 24) + rng.normal(0, 0.3, len(time)) > 0.4
    start = pd.read_csv(folder / "data/fixes.csv")[["x", "y"]].to_numpy()[0]
    x, y = (start + (rng.normal(0, 250, (len(time), 2)) * awake[:, None]).cumsum(axis=0)).T
    pd.DataFrame({"animal": "elk", "time": time, "x": x, "y": y}).to_csv(folder / "resting.csv", index=False)
    catalog = {"telemetry": {"resting": {"path": str(folder / "resting.csv"), "crs": "EPSG:32613"}}}
    resting = {"catalog": catalog, "telemetry": "resting", "grid": {"resolution": 100}, "drivers": {}}
    results = ctds_dask.run(
        resting | {"methods": ["exact"], "maps": False, "report": False}, folder / "resting"
    )
    figure, ax = plt.subplots(figsize=(8, 2), layout="constrained")
    ctds_dask.plots.states(results, ax)
    save(figure, "states")


def draw_graph(study: dict, folder: Path) -> None:
    graphs = ctds_dask.delayed(study | {"animals": ["elk-1", "elk-2"]}, folder / "graphs")
    dask.visualize(
        graphs.rubin,
        graphs.group_lasso,
        filename=str(IMAGES / "graph.png"),
        collapse_outputs=True,
        rankdir="LR",
        function_attributes={key: {"shape": "box"} for key in [*graphs.rubin.dask, *graphs.group_lasso.dask]},
        graph_attr={"dpi": "90"},
    )


def draw_deer(folder: Path) -> None:
    """The worked example."""
    studies = [WORKFLOWS / f"deer_{name}.yaml" for name in ("base", "plus_cover", "plus_edge")]
    ctds_dask.compare(studies, folder / "deer-comparison", cluster="sync")
    for figure, name in {"differences": "deer_scores", "used_habitat": "deer_used"}.items():
        shutil.copy(folder / f"deer-comparison/figures/{figure}.png", IMAGES / f"{name}.png")
    results = ctds_dask.run(studies[-1], folder / "deer", cluster="sync")
    shutil.copy(folder / "deer/figures/relative_use.png", IMAGES / "deer_use.png")

    figure, ax = plt.subplots(figsize=(6, 4.6), layout="constrained")
    ctds_dask.plots.tracks(results, ax=ax)
    save(figure, "deer_track")
    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    ctds_dask.plots.response(results, "edge", ax=ax)
    ax.set(title="", xlabel="Distance to the forest's edge (m)", ylim=(-6, 3))
    save(figure, "deer_edge")


def photograph_report(results: ctds_dask.Results) -> None:
    browser = shutil.which("chromium") or "google-chrome"
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=960,1160"]
    command = [browser, *options, f"--screenshot={IMAGES / 'report.png'}", f"{results.out}/report.html"]
    subprocess.run(command, check=True, capture_output=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "demo")
        file = write_demo(folder)
        study = yaml.safe_load(file.read_text()) | {"catalog": str(folder / "data_catalog.yaml")}
        results = ctds_dask.run(study, folder / "results")
        for figure, name in {
            "forest": "demo",
            "effects": "effects",
            "tracks": "tracks",
            "utilisation": "utilisation",
        }.items():
            shutil.copy(folder / f"results/figures/{figure}.png", IMAGES / f"{name}.png")
        overpass = ctds_dask.connect(results, **write_overpass(folder))
        shutil.copy(f"{overpass.out}/figures/corridor.png", IMAGES / "corridor.png")
        draw_imputation(study, results, folder)
        draw_drivers()
        draw_daily_curve(study, folder)
        draw_states(folder)
        draw_graph(study, folder)
        photograph_report(results)
        draw_deer(Path(scratch))


if __name__ == "__main__":
    main()
