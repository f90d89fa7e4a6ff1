"""What each fold holds out, and the inputs that are left to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ctds_dask.commands.compare.entrants import Entrant
from ctds_dask.core.arrays import Floats
from ctds_dask.core.settings import Settings
from ctds_dask.core.track import Track
from ctds_dask.design.terms import list_smooths
from ctds_dask.errors import InputError
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import Inputs, with_terms

_FEWEST_DRAWS = 2


class CompareOptions(Settings):
    hold_out: Literal["time", "animals"] = "time"
    folds: Annotated[int, Field(ge=2, le=1000)] = 5


@dataclass(frozen=True)
class Fold:
    """By animal, the hours from which and before which its fixes are `held` out. Numbers count from 1."""

    number: int
    held: dict[str, tuple[float, float]]
    whole_animals: bool

    def fixes_of(self, track: Track) -> range:
        return range(*np.searchsorted(track.time, self.held[track.animal]).tolist())


def fix_times(entrants: Sequence[Entrant]) -> dict[str, Floats]:
    """By animal, the times of the fixes that any study has. Animals with none are left out."""
    times = {
        animal: np.unique(np.concatenate([one.inputs.tracks[animal].time for one in entrants]))
        for animal in entrants[0].inputs.animals
    }
    return {animal: own for animal, own in times.items() if len(own)}


def make_folds(times: dict[str, Floats], options: CompareOptions) -> list[Fold]:
    """Each animal's fixes in blocks of equal number; or the animals, dealt out in turn."""
    if options.hold_out == "animals":
        if len(times) < 2:
            raise InputError(
                "`--hold-out animals` needs two or more animals with fixes. Use `--hold-out time`."
            )
        count = min(options.folds, len(times))
        return [
            Fold(k + 1, dict.fromkeys(list(times)[k::count], (-np.inf, np.inf)), whole_animals=True)
            for k in range(count)
        ]
    blocks = {}
    for animal, own in times.items():
        inner = own[np.arange(1, options.folds) * len(own) // options.folds].tolist()
        blocks[animal] = list(pairwise([-np.inf, *inner, np.inf]))
    return [
        Fold(k + 1, {animal: own[k] for animal, own in blocks.items()}, whole_animals=False)
        for k in range(options.folds)
    ]


def without_fixes(track: Track, held: range) -> Track:
    """No segment spans the hole, so no path is drawn across it."""
    number = np.arange(len(track.time))
    segment = np.searchsorted(track.bounds, number, side="right") + (number >= held.stop) * bool(held)
    kept = np.flatnonzero((number < held.start) | (number >= held.stop))
    timed = (np.diff(segment[kept]) == 0) & (np.diff(track.time[kept]) > 0)
    kept = kept[np.isin(segment[kept], segment[kept[1:][timed]])]
    bounds = np.append(np.flatnonzero(np.diff(segment[kept], prepend=-1)), len(kept))
    return replace(track, time=track.time[kept], xy=track.xy[kept], error=track.error[kept], bounds=bounds)


def _only_for_estimates(inputs: Inputs, fold: Fold) -> Study:
    """Without the work on which no estimate depends."""
    study = inputs.study
    weighs_errors = (
        fold.whole_animals
        or not set(study.methods) <= {"exact", "rubin"}
        or list_smooths(study.all_drivers, inputs.terms, inputs.clock)
    )
    if not weighs_errors:
        study = study.model_copy(update={"intervals": "model"})
    if study.methods == ["exact"]:
        study = study.model_copy(
            update={"imputation": study.imputation.model_copy(update={"draws": _FEWEST_DRAWS})}
        )
    return study


def training_inputs(entrant: Entrant, fold: Fold) -> Inputs:
    """Knots are placed again, by the fixes that are left. A held-out animal can still be a driver's target."""
    inputs = entrant.inputs
    if fold.whole_animals:
        animals = [animal for animal in inputs.animals if animal not in fold.held]
        tracks = {animal: inputs.tracks[animal] for animal in (*animals, *inputs.targets)}
    else:
        animals = inputs.animals
        cut = {
            animal: without_fixes(inputs.tracks[animal], fold.fixes_of(inputs.tracks[animal]))
            for animal in fold.held
        }
        tracks = inputs.tracks | cut
    study = _only_for_estimates(inputs, fold).model_copy(update={"drivers": entrant.drivers})
    return with_terms(replace(inputs, study=study, animals=animals, tracks=tracks, traits=None))


def narrowed(inputs: Inputs, animal: str) -> Inputs:
    """To what one animal's task needs."""
    kept = [name for name in dict.fromkeys([animal, *inputs.targets]) if name in inputs.tracks]
    return replace(
        inputs,
        animals=[animal],
        tracks={name: inputs.tracks[name] for name in kept},
        ledger={animal: inputs.ledger[animal]},
        dropped_fixes=inputs.dropped_fixes[:0],
    )
