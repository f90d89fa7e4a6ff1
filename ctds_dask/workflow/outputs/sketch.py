"""A thinned copy of the fixes and of a few paths, from which the map is drawn."""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import Path, Track
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.reduce import ImputedHerd
from ctds_dask.workflow.tasks import StoredDesign, draw_paths
from ctds_dask.workflow.work import Work

_FIXES, _ANIMALS_WITH_PATHS, _PATHS, _POINTS = 30_000, 12, 3, 5000


def _thin(path: Path) -> Floats:
    """Some of its points (n, 2), with a row of NaN after each segment."""
    stride = len(path.time) // _POINTS + 1
    parts = [
        [*xy[:-1:stride], xy[-1], (np.nan, np.nan)] for xy in np.split(path.xy, path.bounds[1:-1]) if len(xy)
    ]
    return np.vstack([np.empty((0, 2)), *parts])


def _sketch_paths(context: TaskContext, item: tuple[str, StoredDesign]) -> list[Floats]:
    key, design = item
    first, numbers = design.parts[0], range(min(_PATHS, design.draws))
    drawn = draw_paths(context, first.keys, first.others, numbers)
    paths = [_thin(cast(Path, surroundings.paths[design.animal])) for surroundings in drawn]
    context.folder.put(key, paths)
    return paths


def sketch_table(herd: ImputedHerd, tracks: dict[str, Track], work: Work) -> pd.DataFrame:
    """`animal`, `imputation` (−1 for fixes), and `x` and `y` on the grid's axes."""
    context, designs = herd.context, herd.designs
    keys = {name: content_key("sketch", designs[name].key) for name in list(designs)[:_ANIMALS_WITH_PATHS]}
    items = {key: (key, designs[name]) for name, key in keys.items()}
    drawn = work.obtain(partial(_sketch_paths, context), items, seconds=lambda _: 0.01, label="sketch paths")
    stride = sum(len(tracks[name].time) for name in designs) // _FIXES + 1
    parts = [(name, -1, tracks[name].xy[::stride]) for name in designs]
    for name, key in keys.items():
        if not isinstance(paths := drawn[key], Failure):
            parts += [(name, k, xy) for k, xy in enumerate(paths)]
    names, numbers, points = zip(*parts, strict=True)
    counts, (x, y) = [len(xy) for xy in points], np.vstack(points).round(1).T
    return pd.DataFrame(
        {"animal": np.repeat(names, counts), "imputation": np.repeat(numbers, counts), "x": x, "y": y}
    )
