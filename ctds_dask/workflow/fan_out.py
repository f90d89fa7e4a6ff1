"""Fan out over animals × imputations, from tracks to stored designs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.runs import design_files
from ctds_dask.runs.publish import clear_unfinished
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import AnimalKeys, make_context
from ctds_dask.workflow.costs import imputation_seconds, movement_seconds, rows_together
from ctds_dask.workflow.exact_fits import ExactRequest, advise_on, obtain_fits
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.roster import MIN_FIXES, Animal
from ctds_dask.workflow.stage_results import gather_design, note_exact_fit, note_movements
from ctds_dask.workflow.tasks import (
    DesignPart,
    FittedMovement,
    ImputationFits,
    StoredDesign,
    fit_movement,
    impute,
)
from ctds_dask.workflow.work import Work

_MOST_WALKS_PER_FILE = 100
# A path from an exact fit costs far more than one of a walk.
_MOST_EXACT_PATHS_PER_FILE = 10
_CHECK_HERE_SECONDS = 5.0


def _cover(count: int, stored: list[range], size: int) -> Iterator[range]:
    """Ranges that cover the imputations `0:count`, using the stored ones where they fit."""
    usable = {numbers.start: numbers for numbers in sorted(stored, key=len) if numbers.stop <= count}
    start = 0
    while start < count:
        stop = min([start + size, count, *(later for later in usable if later > start)])
        numbers = usable.get(start, range(start, stop))
        yield numbers
        start = numbers.stop


class FanOut:
    """Plans each animal's tasks, and runs them stage by stage: `fit_paths`, then `impute`.

    Making one saves the tracks for the workers. The stages record in `roster` what becomes of each animal.

    Attributes:
        targets: the animals that drivers point at, if they have enough fixes for a path.
        keys: of every animal that is analysed or pointed at.
        movements: of those whose movement model has been fitted.
    """

    def __init__(self, inputs: Inputs, roster: dict[str, Animal], work: Work) -> None:
        self.inputs, self.roster, self.work = inputs, roster, work
        self.context = make_context(inputs, work)
        self.from_exact_fits = self.context.imputation.model == "ctds"
        self.targets = [name for name in inputs.targets if len(inputs.tracks[name].time) >= MIN_FIXES]
        self.keys: dict[str, AnimalKeys] = {}
        self.movements: dict[str, FittedMovement] = {}
        settings = self.context.imputation.model_dump(mode="json", exclude={"draws"})
        for name in dict.fromkeys(self.active() + self.targets):
            track = content_key("track", inputs.track_digests[name])
            movement = content_key("movement", track, settings, inputs.grid.resolution)
            self.keys[name] = AnimalKeys(name, track=track, movement=movement)
        work.save({keys.track: inputs.tracks[name] for name, keys in self.keys.items()})

    def active(self) -> list[str]:
        """The animals that have been neither skipped nor failed so far."""
        return [name for name, animal in self.roster.items() if animal.status == "ok"]

    def others_of(self, name: str) -> tuple[AnimalKeys, ...]:
        return tuple(self.keys[target] for target in self.targets if target != name)

    def exact_request(self, name: str) -> ExactRequest:
        return ExactRequest.of(self.context, self.keys[name], self.others_of(name))

    def path_keys(self, name: str) -> AnimalKeys:
        """Those from which the animal's own paths are drawn."""
        if self.from_exact_fits:
            return replace(self.keys[name], exact_fit=self.exact_request(name).key)
        return self.keys[name]

    @cached_property
    def _stored_numbers(self) -> dict[str, list[range]]:
        """The parts that the run folder already holds, by `design_key`."""
        stored: dict[str, list[range]] = {}
        for key in self.work.stored:
            if key.count("-") == 2:
                design_key, start, stop = key.split("-")
                stored.setdefault(design_key, []).append(range(int(start), int(stop)))
        return stored

    def plan_parts(self, name: str, visits: int) -> list[DesignPart]:
        """The animal's imputations cut into files, given roughly the `visits` of one path."""
        keys, others, count = self.path_keys(name), self.others_of(name), self.context.imputation.draws
        design_key = content_key(self.context.key, keys, others)
        limit = _MOST_EXACT_PATHS_PER_FILE if self.from_exact_fits else _MOST_WALKS_PER_FILE
        most_per_file = min(max(rows_together(len(self.context.terms)) // (4 * visits), 1), limit)
        files = math.ceil(count / most_per_file)
        even_size = math.ceil(count / files)
        return [
            DesignPart(keys=keys, others=others, design_key=design_key, numbers=numbers)
            for numbers in _cover(count, self._stored_numbers.get(design_key, []), even_size)
        ]

    def fit_paths(self) -> None:
        """Fit whatever the paths are to be drawn from."""
        self._fit_movements()
        if self.from_exact_fits:
            self._fit_exactly()

    def _fit_movements(self) -> None:
        by_key = self.work.obtain(
            partial(fit_movement, self.context),
            {keys.movement: keys for keys in self.keys.values()},
            seconds=lambda keys: movement_seconds(len(self.inputs.tracks[keys.animal].time)),
            label="fit movement",
        )
        results = {name: by_key[keys.movement] for name, keys in self.keys.items()}
        self.movements = {name: result for name, result in results.items() if not isinstance(result, Failure)}
        for name in self.active():
            self.roster[name].computed |= self.keys[name].movement in self.work.computed
            note_movements(self.roster[name], {one: results[one] for one in (name, *self.targets)})

    def _fit_exactly(self) -> None:
        requests = {name: self.exact_request(name) for name in self.active()}
        results = obtain_fits(self.context, requests, self.work)
        for name, result in results.items():
            note_exact_fit(self.roster[name], result, self.inputs.tracks[name], self.context)

    def _find_whole(self, parts: dict[str, DesignPart]) -> dict[str, ImputationFits]:
        """The stored fits whose design files are unharmed. Of a large design, only the verdicts come here."""
        work = self.work
        stored = {
            key: fits
            for key, fits in work.find(list(parts)).items()
            if fits.size == parts[key].size_among(work.sizes)
        }
        seconds = [design_files.check_seconds(work.folder, fits.size) for fits in stored.values()]
        # A rerun with nothing to compute should not wait in a queue for a few seconds' reading.
        runner = (
            work.runner
            if sum(seconds) > _CHECK_HERE_SECONDS
            else Runner("sync", progress=work.runner.progress)
        )
        verdicts = runner.map(
            partial(design_files.is_whole, work.folder),
            [(parts[key].file, fits.checksums[parts[key].file]) for key, fits in stored.items()],
            seconds,
            "check the design",
        )
        return {key: stored[key] for key, whole in zip(stored, verdicts, strict=True) if whole}

    def impute(self) -> tuple[dict[str, StoredDesign], dict[str, ImputationFits]]:
        """Write every animal's design and fit its GLMs, but for the files that are already there and whole."""
        context, work = self.context, self.work
        plans = {name: self.plan_parts(name, self.movements[name].visits) for name in self.active()}
        parts = {part.key: part for plan in plans.values() for part in plan}
        clear_unfinished(work.folder, work.sizes, {design_files.staged(part.file) for part in parts.values()})

        @cache
        def seconds_each(name: str) -> float:
            steps = sum(self.movements[one].steps for one in {name, *self.targets})
            seconds = imputation_seconds(steps, self.movements[name].visits, len(context.terms))
            if self.from_exact_fits:
                seconds += advise_on(context, self.exact_request(name)).cost.path_seconds
            return seconds

        results = work.obtain(
            partial(impute, context),
            parts,
            seconds=lambda part: len(part.numbers) * seconds_each(part.animal),
            label="impute and fit",
            found=self._find_whole(parts),
        )
        designs, fits = {}, {}
        for name, plan in plans.items():
            animal = self.roster[name]
            animal.computed |= any(part.key in work.computed for part in plan)
            if gathered := gather_design(context, animal, plan, [results[part.key] for part in plan]):
                designs[name], fits[name] = gathered
        return designs, fits
