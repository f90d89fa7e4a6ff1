"""The habitat at the held-out fixes, beside that where a model's walkers end up from the fix before each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from ctds_dask.commands.compare.entrants import Entrant
from ctds_dask.commands.compare.ground import onto_grid
from ctds_dask.commands.compare.ranking import Ranking
from ctds_dask.commands.compare.scoring import Model, Test
from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.streams import stream
from ctds_dask.errors import CtdsError
from ctds_dask.inference.exact.scoring.fix_scores import STARTS
from ctds_dask.prediction.next_cells import walk_to_next_fix
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.work import Work

COLUMNS = ["raster", "model", "label", "low", "high", "used", "predicted", "lower", "upper", "fixes"]
_MOST_FIXES, _BINS, _Z = 1500, 8, 1.96
_SECONDS_A_FIX = 0.005


@dataclass(frozen=True)
class _Walks:
    """To some `fixes` of a test's track, from their `starts`."""

    key: str
    test: Test
    fixes: Ints
    starts: Ints


def predict_fixes(folder: RunFolder, walks: _Walks) -> Floats:
    """A task: (fixes, `STARTS`, 2) where each fix might have been, with its error."""
    test, fixes = walks.test, walks.fixes.repeat(STARTS)
    track, grid, chain = test.track, test.inputs.grid, test.fitted.chain(test.inputs)
    rng = stream(test.inputs.study.seed, track.animal, test.fixes.start, "next fix")
    periods = np.column_stack([track.time[fixes - 1], track.time[fixes]])
    cells = walk_to_next_fix(
        chain.drivers, chain.values, test.surroundings, walks.starts.reshape(-1, 4), periods, rng
    )
    xy = np.column_stack(grid.centre_of(*cells))
    if not chain.centred:
        xy += grid.resolution * rng.uniform(-0.5, 0.5, xy.shape)
    variances, axes = np.linalg.eigh(track.error[fixes])
    xy += np.einsum("nij,nj->ni", axes, np.sqrt(variances.clip(0.0)) * rng.standard_normal(xy.shape))
    folder.put(walks.key, xy.reshape(-1, STARTS, 2))
    return xy.reshape(-1, STARTS, 2)


def _predict(model: Model, chosen: pd.DataFrame, work: Work) -> Floats:
    """(fixes, 1 + `STARTS`, 2) each `chosen` fix, then its predictions, which are NaN after an impossible fix."""
    xy, items, rows = np.full((len(chosen), 1 + STARTS, 2), np.nan), {}, {}
    for test_key, own in chosen.groupby("test").indices.items():
        test, scores = model.tests[str(test_key)]
        place = chosen["place"].to_numpy()[own]
        xy[own, 0] = test.track.xy[test.fixes.start + place]
        if (started := scores.starts[place, 0, 0] >= 0).any():
            key = content_key("next fixes", test.key, place[started])
            items[key] = _Walks(key, test, test.fixes.start + place[started], scores.starts[place[started]])
            rows[key] = own[started]
    found = work.obtain(
        partial(predict_fixes, work.folder),
        items,
        seconds=lambda walks: _SECONDS_A_FIX * len(walks.fixes),
        label="predict the habitat used",
    )
    for key, predicted in found.items():
        if isinstance(predicted, Failure):
            raise CtdsError(f"{model.name}: predicting the habitat used failed: {predicted.reason}")
        xy[rows[key], 1:] = predicted
    return xy


def _values_at(xy: Floats, time: Floats, model: Model, owner: Entrant, raster: str) -> Floats:
    """Of one of the `owner`'s rasters, at points on the model's grid."""
    values, known = np.full(xy.shape[:2], np.nan), np.isfinite(xy[:, :, 0])
    grid = owner.inputs.grid
    row, col = grid.cell_of(*onto_grid(xy[known], model.entrant.inputs.grid, grid).T)
    values[known] = owner.inputs.layers[raster].at(
        row, col, np.broadcast_to(time[:, None], known.shape)[known]
    )
    return values


def _bins(values: Floats, classes: dict[int, str]) -> pd.DataFrame:
    """Each class or distinct value, or else ranges that hold about as many `values` each. The last includes its end."""
    distinct = np.unique(values)
    if classes or len(distinct) <= _BINS:
        labels = [classes.get(int(value), f"{value:.4g}") for value in distinct]
        return pd.DataFrame({"label": labels, "low": distinct, "high": distinct})
    edges = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)))
    bins = pd.DataFrame({"low": edges[:-1], "high": edges[1:]})
    digits = 3
    while len({f"{edge:.{digits}g}" for edge in edges}) < len(edges):
        digits += 1
    texts = [np.format_float_positional(edge, digits, fractional=False, trim="-") for edge in edges]
    return bins.assign(label=[f"{low} to {high}" for low, high in pairwise(texts)])


def _shares(values: Floats, bins: pd.DataFrame) -> pd.DataFrame:
    """With the range in which the share used should lie 19 times in 20, if the model is right."""
    number = np.searchsorted(bins["low"].to_numpy(), values, side="right") - 1
    inside = (number[:, :, None] == np.arange(len(bins))) & np.isfinite(values)[:, :, None]
    walkers = np.isfinite(values[:, 1:]).sum(axis=1, keepdims=True)
    chance = inside[:, 1:].sum(axis=1) / walkers
    # Of a fix less the mean of its walkers, from their own scatter.
    variance = chance * (1 - chance) * (walkers + 1) / (walkers - 1)
    predicted, width = chance.mean(axis=0), _Z * np.sqrt(variance.sum(axis=0)) / len(values)
    return bins.assign(
        used=inside[:, 0].mean(axis=0),
        predicted=predicted,
        lower=(predicted - width).clip(0.0),
        upper=(predicted + width).clip(max=1.0),
        fixes=len(values),
    )


def used_habitat(
    ranking: Ranking, models: Sequence[Model], entrants: Sequence[Entrant], work: Work
) -> pd.DataFrame:
    """For every raster that any study reads, as the first of the `entrants` that has it does."""
    owners: dict[str, Entrant] = {}
    for entrant in entrants:
        owners |= {raster: entrant for raster in entrant.inputs.layers if raster not in owners}
    if not owners:
        return pd.DataFrame(columns=COLUMNS)
    # At random, since every fourth fix might always be at noon.
    count = len(ranking.fixes)
    some = np.sort(stream(0, "", purpose="used habitat").permutation(count)[:_MOST_FIXES])
    time = ranking.fixes.index.get_level_values("time").to_numpy()[some]
    places = [_predict(model, ranking.of(model).iloc[some], work) for model in models]
    tables = []
    for raster, owner in owners.items():
        values = np.array(
            [_values_at(xy, time, model, owner, raster) for xy, model in zip(places, models, strict=True)]
        )
        known = np.isfinite(values)
        values = values[:, (known[:, :, 0] & (known[:, :, 1:].sum(axis=2) > 1)).all(axis=0)]
        if values.size:
            bins = _bins(values[np.isfinite(values)], owner.inputs.layers[raster].classes)
            tables += [
                _shares(own, bins).assign(raster=raster, model=model.name)
                for own, model in zip(values, models, strict=True)
            ]
    return pd.concat(tables, ignore_index=True)[COLUMNS] if tables else pd.DataFrame(columns=COLUMNS)
