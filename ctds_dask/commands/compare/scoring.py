"""Score every model's held-out fixes on the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctds_dask.commands.compare.entrants import Entrant
from ctds_dask.commands.compare.fitting import Block, Fits, Fitted, fit_blocks, plan_blocks
from ctds_dask.commands.compare.folds import Fold, narrowed
from ctds_dask.commands.compare.ground import log_area_scale
from ctds_dask.compute.batches import Failure
from ctds_dask.core.streams import stream
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.errors import CtdsError
from ctds_dask.inference.exact.scoring.fix_scores import (
    FixScores,
    Standing,
    score_fixes,
    slice_track,
    standings,
)
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.work import Work

_SECONDS_A_FIX = 0.01


@dataclass(frozen=True, kw_only=True)
class Test:
    """Some `fixes` of an animal, and the fit that they are to test.

    Attributes:
        inputs: with the fold's knots, and whole tracks.
        learnt: the fixes that drivers such as `toward_clusters` may learn from.
    """

    key: str
    inputs: Inputs
    learnt: Track
    fixes: range
    fitted: Fitted

    @property
    def track(self) -> Track:
        return self.inputs.tracks[self.learnt.animal]

    @property
    def surroundings(self) -> Surroundings:
        return replace(self.inputs.surroundings(self.learnt.animal), track=self.learnt)


@dataclass(frozen=True, kw_only=True)
class Model:
    """One study by one method.

    Attributes:
        unfitted: why, for each block that has no fit.
        fixes: a row for each held-out fix, by `animal` and `time`, with its `fold`, the time `before` it, its step's
            `metres`, its `standing`, its `log_density` on the ground and `error`, its `test`, and its `place` there.
    """

    name: str
    entrant: Entrant
    method: str
    fixes: pd.DataFrame
    tests: dict[str, tuple[Test, FixScores]]
    unfitted: list[tuple[Block, str]]


class _Planned(NamedTuple):
    """A block, its fixes as they stand with no fit, and each method's test or why it has none."""

    block: Block
    fixes: pd.DataFrame
    by_method: dict[str, Test | str]


def score_test(folder: RunFolder, test: Test) -> FixScores:
    """A task."""
    study = test.inputs.study
    rng = stream(study.seed, test.track.animal, test.fixes.start, "starts")
    chain = test.fitted.chain(test.inputs)
    scores = score_fixes(
        chain, test.track, test.fixes, test.surroundings, rng, blocks=study.exact.approximate
    )
    folder.put(test.key, scores)
    return scores


def _make_test(block: Block, method: str, fitted: Fitted) -> Test:
    whole, animal, training = block.entrant.inputs, block.animal, block.training
    inputs = narrowed(replace(whole, study=training.study, terms=training.terms, traits=None), animal)
    track = whole.tracks[animal]
    fixes = block.fold.fixes_of(track)
    return Test(
        key=content_key(
            "held-out scores", block.key, method, animal, inputs.content(), fixes.start, fixes.stop
        ),
        inputs=inputs,
        learnt=slice_track(track, 0, 1) if block.fold.whole_animals else training.tracks[animal],
        fixes=fixes,
        fitted=fitted,
    )


def _list_fixes(block: Block) -> pd.DataFrame:
    """As they stand with no fit."""
    inputs = block.entrant.inputs
    track = inputs.tracks[block.animal]
    held = block.fold.fixes_of(track)
    first = max(held.start - 1, 0)
    track = slice_track(track, first, held.stop)
    scale = log_area_scale(track.xy, inputs.grid)
    columns = {
        "time": track.time,
        "before": np.append(np.nan, track.time[:-1]),
        "metres": np.append(np.nan, np.hypot(*np.diff(track.xy, axis=0).T)) / np.exp(scale / 2),
        "log_scale": scale,
        "standing": np.maximum(standings(track, inputs.surroundings(block.animal)), Standing.NO_FIT),
    }
    fixes = pd.DataFrame(columns)[held.start - first :]
    return fixes.assign(
        animal=block.animal,
        fold=block.fold.number,
        place=np.arange(len(held)),
        test="",
        log_density=np.nan,
        error=0.0,
    )


def _with_scores(fixes: pd.DataFrame, key: str, scores: FixScores) -> pd.DataFrame:
    log_density = scores.log_density + fixes["log_scale"]
    return fixes.assign(test=key, standing=scores.standing, log_density=log_density, error=scores.error)


def _fits_for(block: Block, fits: Fits) -> Fits:
    """The others' fit is of no use for an animal that a driver cannot serve, such as one with no home."""
    if block.fold.whole_animals:
        surroundings = block.entrant.inputs.surroundings(block.animal)
        for name, driver in block.entrant.drivers.items():
            if reason := driver.unusable(surroundings):
                return dict.fromkeys(fits, f"drivers.{name}: {reason}")
    return fits


def _gather_model(
    entrant: Entrant, method: str, blocks: Sequence[_Planned], found: Mapping[str, FixScores | Failure]
) -> Model:
    name = entrant.name if len(entrant.inputs.study.methods) == 1 else f"{entrant.name} ({method})"
    parts, tests, unfitted = [], {}, []
    for block, fixes, by_method in blocks:
        test = by_method[method]
        if isinstance(test, str):
            parts.append(fixes)
            if (fixes["standing"] == Standing.NO_FIT).any():
                unfitted.append((block, test))
        elif isinstance(scores := found[test.key], Failure):
            raise CtdsError(
                f"{name}: scoring {block.animal} in fold {block.fold.number} failed: {scores.reason}"
            )
        else:
            parts.append(_with_scores(fixes, test.key, scores))
            tests[test.key] = test, scores
    if not tests:
        why = unfitted[0][1] if unfitted else "its fixes are off the rasters"
        raise CtdsError(f"{name}: no fold has a fit. In the first, {why.rstrip('.')}.")
    # Of fixes at one time, only the first is a prediction.
    table = pd.concat(parts).drop_duplicates(["animal", "time"]).set_index(["animal", "time"])
    return Model(name=name, entrant=entrant, method=method, fixes=table, tests=tests, unfitted=unfitted)


def score_entrants(entrants: Sequence[Entrant], folds: Sequence[Fold], work: Work) -> list[Model]:
    """A model for each study and method. All the fits are one stage, and all the scores another."""
    blocks = [block for entrant in entrants for block in plan_blocks(entrant, folds)]
    fits, planned = fit_blocks(blocks, work), []
    for block in blocks:
        by_method = {
            method: fit if isinstance(fit, str) else _make_test(block, method, fit)
            for method, fit in _fits_for(block, fits[block.key]).items()
        }
        planned.append(_Planned(block, _list_fixes(block), by_method))
    found = work.obtain(
        partial(score_test, work.folder),
        {test.key: test for one in planned for test in one.by_method.values() if isinstance(test, Test)},
        seconds=lambda test: _SECONDS_A_FIX * len(test.fixes),
        label="score the held-out fixes",
    )
    return [
        _gather_model(entrant, method, [one for one in planned if one.block.entrant is entrant], found)
        for entrant in entrants
        for method in entrant.inputs.study.methods
    ]
