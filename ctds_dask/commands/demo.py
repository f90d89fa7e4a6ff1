"""A small herd simulated from the CTDS model, saved as an ordinary study."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.core.streams import stream
from ctds_dask.core.times import to_hours
from ctds_dask.design.drivers import Surroundings
from ctds_dask.errors import InputError
from ctds_dask.prediction.simulate import observe, simulate_visits
from ctds_dask.study.load import load_study
from ctds_dask.workflow.inputs.landscape import read_landscape

TRUTH = {
    "intercept": -1.5,
    "open_ground": 0.5,
    "uphill": -0.2,
    "to_water": 0.2,
    "persistence": 0.4,
    "snow": 0.0,
}
BETWEEN_SD = 0.08
_ANIMALS, _CELLS, _CELL_SIZE, _WEST, _NORTH, _CRS = 10, 200, 100.0, 450_000.0, 4_400_000.0, "EPSG:32613"
_MARK = "# A herd simulated by `ctds demo`. Copy this file to start a study of your own.\n"
_STUDY = f"""{_MARK}catalog: data_catalog.yaml
telemetry: herd
grid: {{like: elevation}}
imputation: {{model: ctcrw, draws: 10, step: 6min, error_sd: 10}}
drivers:
  open_ground: {{kind: location, raster: open_ground}}
  uphill: {{kind: gradient, raster: elevation}}
  to_water: {{kind: toward_features, features: water}}
  persistence: {{kind: persistence}}
  snow: {{kind: location, raster: snow}}
methods: [rubin, group_lasso]
seed: 1
"""
_CATALOG = f"""telemetry:
  herd: {{path: data/fixes.csv, crs: "{_CRS}"}}
rasters:
  open_ground: {{path: data/open_ground.tif}}
  elevation: {{path: data/elevation.tif}}
  snow: {{path: data/snow.tif}}
features:
  water: {{path: data/water.csv, crs: "{_CRS}"}}
"""
_SCENARIO = f"""# A fenced highway, with one overpass.
add_barriers: {{path: data/highway.csv, crs: "{_CRS}"}}
open_barriers: {{path: data/overpass.csv, crs: "{_CRS}"}}
"""


def _smooth_field(cells: float, rng: np.random.Generator) -> Floats:
    """Noise of unit SD that varies over about `cells` cells."""
    frequency = np.fft.fftfreq(_CELLS)
    blur = np.exp(-2 * (np.pi * cells) ** 2 * (frequency[:, None] ** 2 + frequency**2))
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal((_CELLS, _CELLS))) * blur).real
    return (field - field.mean()) / field.std()


def _write_landscape(data: Path, rng: np.random.Generator) -> None:
    import rasterio

    layers = {
        "open_ground": _smooth_field(1.5, rng) > 0.2,
        "elevation": 2000 + 150 * _smooth_field(5, rng),
        "snow": _smooth_field(2, rng),
    }
    transform = rasterio.Affine(_CELL_SIZE, 0, _WEST, 0, -_CELL_SIZE, _NORTH)
    profile = {
        "width": _CELLS,
        "height": _CELLS,
        "count": 1,
        "dtype": "float32",
        "crs": _CRS,
        "transform": transform,
    }
    for name, values in layers.items():
        with rasterio.open(data / f"{name}.tif", "w", **profile) as file:
            file.write(values.astype(np.float32), 1)
    east, south = rng.uniform(0.2, 0.8, (2, 12)) * _CELLS * _CELL_SIZE
    pd.DataFrame({"x": _WEST + east, "y": _NORTH - south}).round().to_csv(data / "water.csv", index=False)


def _wkt(kind: str, *places: tuple[float, float]) -> str:
    """From kilometres east and south of the landscape's corner."""
    points = ", ".join(f"{_WEST + 1000 * east:.0f} {_NORTH - 1000 * south:.0f}" for east, south in places)
    return f"{kind} (({points}))" if kind == "POLYGON" else f"{kind} ({points})"


def write_overpass(folder: Path) -> dict[str, str]:
    """Add two ranges, and a scenario of a fenced highway between them. Returns them as arguments of `connect`."""
    shapes = {
        "west_range": _wkt("POLYGON", (6.8, 14.2), (7.4, 14.1), (7.5, 14.7), (6.9, 14.8), (6.8, 14.2)),
        "east_range": _wkt("POLYGON", (11.8, 13.3), (12.4, 13.2), (12.5, 13.8), (11.9, 13.9), (11.8, 13.3)),
        "highway": _wkt("LINESTRING", (9, -1), (9.2, 8), (8.65, 12), (8.65, 17), (8.2, 21)),
        "overpass": _wkt("POINT", (8.65, 14.15)),
    }
    files = {f"data/{name}.csv": f'name,wkt\n{name},"{shape}"\n' for name, shape in shapes.items()}
    for name, text in (files | {"overpass.yaml": _SCENARIO}).items():
        if not (folder / name).exists():
            (folder / name).write_text(text)
    names = {"origin": "west_range", "goal": "east_range", "along": "highway"}
    paths = {argument: str(folder / f"data/{name}.csv") for argument, name in names.items()}
    return paths | {"scenario": str(folder / "overpass.yaml"), "crs": _CRS}


def write_demo(folder: Path, seed: int = 10) -> Path:
    """Write the demo's landscape, fixes, catalog and study into `folder`, and return the study's path."""
    study_file, data = folder / "study.yaml", folder / "data"
    if (
        study_file.is_file()
        and study_file.read_bytes().startswith(_MARK.encode())
        and (data / "fixes.csv").is_file()
    ):
        return study_file  # Left as it is: the user may have been trying changes.
    if folder.is_file() or (folder.exists() and any(folder.iterdir())):
        raise InputError(
            f"{folder} holds other files. Nothing was changed. Give `--out` a new or empty folder."
        )
    data.mkdir(parents=True)
    rng = stream(seed, "demo", purpose="simulation")
    _write_landscape(data, rng)
    (folder / "data_catalog.yaml").write_text(_CATALOG)
    study_file.write_text(_STUDY)

    times = pd.date_range("2024-06-01", periods=28 * 240 + 1, freq="6min", unit="us")
    hours = to_hours(times.asi8)
    with tempfile.TemporaryDirectory() as scratch:
        study = load_study(study_file)
        grid = Grid(crs=_CRS, west=_WEST, north=_NORTH, resolution=_CELL_SIZE, rows=_CELLS, cols=_CELLS)
        landscape = read_landscape(study, grid, scratch)
        surroundings = Surroundings(grid, rasters=landscape.layers, features=landscape.features)
        herd = []
        for number in range(1, _ANIMALS + 1):
            mean = np.array(list(TRUTH.values()))
            beta = mean + np.where(mean != 0, BETWEEN_SD * rng.standard_normal(len(mean)), 0.0)
            row, col = rng.integers(_CELLS // 3, 2 * _CELLS // 3, (2, 1))
            [visits] = simulate_visits(
                study.drivers, beta, surroundings, (row, col), (hours[0], hours[-1]), rng
            )
            x, y = observe(visits, surroundings.grid, hours, error_sd=10.0, rng=rng).round(1).T
            herd.append(pd.DataFrame({"animal": f"elk-{number}", "time": times, "x": x, "y": y}))
    pd.concat(herd).to_csv(data / "fixes.csv", index=False)
    return study_file
