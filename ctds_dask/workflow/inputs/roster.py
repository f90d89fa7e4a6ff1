"""Which animals can be fitted, and what became of each."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.times import describe_hours
from ctds_dask.core.track import Path
from ctds_dask.design.drivers.places import shortest_lag
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.habitat import blocked
from ctds_dask.design.visits import count_visits
from ctds_dask.errors import CtdsError, InputError, listing
from ctds_dask.imputation.given import GivenTrack, paths_of
from ctds_dask.imputation.steps import count_steps
from ctds_dask.logs import log
from ctds_dask.workflow.inputs.read import Inputs

MIN_FIXES = 5
_LAG_INTERVALS = 10
_NOTABLY_DIVERTED, _NOTABLY_HOLED = 0.05, 0.01


class NoUsableDataError(CtdsError):
    """Every animal was skipped."""


@dataclass
class Animal:
    """One animal's standing in a run. `facts` fills its row of `animals.csv`."""

    id: str
    status: str = "ok"
    reason: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    usable_times: Floats = field(default_factory=lambda: np.empty(0))
    computed: bool = False
    estimated: bool = False
    """By some method. One that failed under another still counts in this one's population."""
    over_limit: bool = False
    given: bool = False

    def skip(self, reason: str) -> None:
        self.status, self.reason = "skipped", reason

    def fail(self, stage: str, failure: Failure) -> None:
        if self.status != "failed":
            self.status, self.reason = "failed", f"{stage}: {failure.reason}"
            log.debug("%s failed. %s", self.id, failure.details or self.reason)


def _on_rasters(track: Path, inputs: Inputs) -> dict[str, Bools]:
    """Which fixes lie on the grid (under the name ""), and which have a value in each raster."""
    row, col = inputs.grid.cell_of(*track.xy.T)
    covered = {name: ~np.isnan(layer.at(row, col, track.time)) for name, layer in inputs.layers.items()}
    return {"": inputs.grid.holds(row, col)} | covered


def _screen(animal: Animal, inputs: Inputs) -> None:
    track, counts = inputs.tracks[animal.id], inputs.ledger[animal.id]
    dropped = "; ".join(f"{reason} {count}" for reason, count in counts.items() if reason != "read" and count)
    covered = _on_rasters(track, inputs)
    usable = np.logical_and.reduce(list(covered.values()))
    animal.usable_times = track.time[usable]
    used = len(track.time)
    animal.given, paths = isinstance(track, GivenTrack), paths_of(track)
    on_rasters = [usable, *(np.all(list(_on_rasters(path, inputs).values()), axis=0) for path in paths[1:])]
    animal.facts = {
        "fixes_read": counts["read"],
        "fixes_used": sum(len(path.time) for path in paths),
        "fixes_dropped": dropped,
        "fixes_off_raster": sum(int((~on).sum()) for on in on_rasters),
        "segments": len(track.bounds) - 1,
        "hours_tracked": float(np.mean([path.tracked_hours for path in paths])),
    }
    on_barrier = blocked(*inputs.grid.cell_of(*track.xy.T), inputs.surroundings(animal.id))
    barred = int(on_barrier.sum())
    if inputs.barriers:
        animal.facts["fixes_on_barrier"] = barred
    entries = np.count_nonzero(usable[:-1] & (covered[""] & ~usable & ~on_barrier)[1:])
    if inputs.study.fits_exactly and entries > max(2, _NOTABLY_HOLED * used):
        animal.notes.append(
            "It often enters cells with no data, which the exact likelihood takes for walls. That biases every term "
            "that goes with those cells, perhaps greatly. Fill the rasters' holes."
        )
    if used < MIN_FIXES:
        animal.skip(
            f"too few fixes: {used} usable, and {MIN_FIXES} are needed"
            + f" (dropped: {dropped})" * bool(dropped)
        )
    elif used - barred < MIN_FIXES:
        animal.skip(f"on a barrier: {barred} of {used} fixes. Check that `barriers` is not inside out")
    elif usable.sum() < MIN_FIXES:
        names = listing(name for name, has in covered.items() if name and not has.all()) or "the grid"
        animal.skip(
            f"off the rasters: {used - usable.sum()} of {used} fixes are outside or on no-data of {names}"
        )
    else:
        try:
            animal.facts["step_hours"] = inputs.study.imputation.step_for(track, inputs.grid.resolution)
            for path in paths:
                count_visits(path, inputs.grid)
            if not animal.given:
                count_steps(track, animal.facts["step_hours"])
        except InputError as error:
            animal.fail("too large", Failure.of(error))
            animal.over_limit = True


def describe_detours(animal: Animal, counts: Floats) -> None:
    """Record what barriers did to its paths, from each one's `detour_counts`."""
    redrawn, rerouted, hours, cut, moves = counts.mean(axis=0).tolist()
    animal.facts |= {
        "intervals_redrawn": redrawn,
        "stretches_rerouted": rerouted,
        "hours_rerouted": hours,
        "hours_cut": cut,
        "moves_rerouted": moves,
    }
    if (
        hours + cut > _NOTABLY_DIVERTED * animal.facts["hours_tracked"]
        or moves > _NOTABLY_DIVERTED * animal.facts["moves"]
    ):
        animal.notes.append(
            f"Over {_NOTABLY_DIVERTED:.0%} of the tracked time or of the moves was rerouted round barriers or "
            "cut out (`hours_rerouted`, `moves_rerouted` and `hours_cut` in animals.csv). Detours hug the barrier, "
            "which biases persistence and the drivers that go with its edge."
        )


def _lag_notes(animal: Animal, inputs: Inputs) -> list[str]:
    """An imputed path doubles back to meet the next fix, which looks like memory."""
    study = inputs.study
    if not study.dilutes or np.isinf(shortest_lag(study.drivers.values())):
        return []
    interval = inputs.tracks[animal.id].median_interval
    persists = any(isinstance(driver, Persistence) for driver in study.drivers.values())
    return [
        f"Imputed paths alone can give {name} an effect, unless its lag is {_LAG_INTERVALS} or more intervals between "
        "fixes and `persistence` is beside it. Measure this with `ctds calibrate`, or use `exact`."
        for name, driver in study.drivers.items()
        if shortest_lag([driver]) < (_LAG_INTERVALS * interval if persists else np.inf)
    ]


def _screen_drivers(animals: list[Animal], inputs: Inputs) -> None:
    """Skip the animals that a driver cannot serve, and refuse a setting that is impossible for them all."""
    impossible = []
    for animal in animals:
        surroundings = inputs.surroundings(animal.id)
        for name, driver in inputs.study.drivers.items():
            if animal.status == "ok" and (reason := driver.unusable(surroundings)):
                animal.skip(f"drivers.{name}: {reason}")
        for name, driver in inputs.study.drivers.items():
            try:
                if animal.status == "ok":
                    driver.check(inputs.tracks[animal.id])
            except InputError as error:
                animal.skip(f"drivers.{name}: {error}")
                impossible.append(animal)
    if impossible and not any(animal.status == "ok" for animal in animals):
        raise InputError(f"a driver's settings suit no animal.{list_reasons(impossible)}")


def list_reasons(animals: list[Animal]) -> str:
    more = f"\n  and {len(animals) - 10} more" if len(animals) > 10 else ""
    return "".join(f"\n  {animal.id}: {animal.reason}" for animal in animals[:10]) + more


def screen_animals(inputs: Inputs) -> dict[str, Animal]:
    """Every animal of the study, those without usable data skipped with the reason."""
    roster = {name: Animal(name) for name in inputs.animals}
    untracked = [
        f"{name} is zero throughout: {target} has under {MIN_FIXES} usable fixes, too few to draw a path."
        for name, driver in inputs.study.drivers.items()
        for target in driver.needs().animals
        if len(inputs.tracks[target].time) < MIN_FIXES
    ]
    for animal in roster.values():
        _screen(animal, inputs)
    _screen_drivers([animal for animal in roster.values() if animal.status == "ok"], inputs)
    for animal in roster.values():
        if animal.status == "ok":
            animal.notes += untracked + _lag_notes(animal, inputs)
    return roster


def require_some(roster: dict[str, Animal], fitted: int) -> None:
    """Stop, giving the animals' reasons, if none of them could be fitted."""
    if fitted:
        return
    hint = ""
    if all(animal.reason.startswith("off the rasters") for animal in roster.values()):
        hint = "\nCheck the telemetry's `crs`, that x and y are not swapped, and `grid.resolution`."
    error: type[CtdsError] = CtdsError
    if any(animal.over_limit for animal in roster.values()):
        error = InputError
    elif all(animal.status == "skipped" for animal in roster.values()):
        error = NoUsableDataError
    raise error(f"no animal could be fitted.{list_reasons(list(roster.values()))}{hint}")


def animals_table(roster: dict[str, Animal]) -> pd.DataFrame:
    rows = [{"animal": a.id, "status": a.status, "reason": a.reason} | a.facts for a in roster.values()]
    return pd.DataFrame(rows)


def gather_notes(roster: dict[str, Animal], stepped: bool) -> list[str]:
    """The animals' notes, each text once with the animals that it concerns.

    `stepped` says whether any estimate depends on the imputation's step.
    """
    concerned: dict[str, list[str]] = {}
    for animal in roster.values():
        for note in dict.fromkeys(animal.notes):
            concerned.setdefault(note, []).append(animal.id)
    # Notes of one kind differ in the terms that they list, and must not push the other kinds out of sight.
    turns: dict[str, Iterator[int]] = defaultdict(itertools.count)
    order = sorted(concerned, key=lambda note: next(turns[" ".join(note.split()[:3])]))
    notes = [f"{listing(concerned[note], 6)}: {note}" for note in order]
    if not stepped:
        return notes
    steps = sorted(
        {
            a.facts["step_hours"]
            for a in roster.values()
            if (a.status == "ok" or a.estimated) and "step_hours" in a.facts
        }
    )
    if len(steps) > 1 and any(animal.given for animal in roster.values()):
        notes.append(
            f"The given paths' steps run from {describe_hours(steps[0])} to {describe_hours(steps[-1])}. "
            "Persistence and the intercept depend on the step: impute at one step to compare animals fairly."
        )
    elif len(steps) > 1:
        notes.append(
            f"The animals' default steps run from {describe_hours(steps[0])} to {describe_hours(steps[-1])}. "
            "Persistence and the intercept depend on the step: set `imputation.step` to compare them fairly."
        )
    return notes
