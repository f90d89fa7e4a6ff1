"""What a prediction is made from: a finished run, its inputs, any scenario, and somewhere to work."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.maps.limits import AFTER, BEFORE
from ctds_dask.commands.maps.reread import reread_inputs
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import Subject, choose_subject
from ctds_dask.commands.results import Results, open_results
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.runs.folder import FOLDERS, RunFolder
from ctds_dask.storage import access
from ctds_dask.storage.paths import is_within
from ctds_dask.study.maps import FrozenOptions, PredictionOptions
from ctds_dask.study.scenario import Scenario, ScenarioLike, load_scenario, public_scenario
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.time_coverage import tracked_spans
from ctds_dask.workflow.scenario.apply import apply_scenario
from ctds_dask.workflow.scenario.swap import dated_rasters, over_spans

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
RunLike = str | os.PathLike[str] | Results


@dataclass(kw_only=True)
class Basis:
    """One request, with what has been read for it.

    Attributes:
        command: that which asks.
        inputs: as they were fitted.
        scratch: a folder that the workers see.
        out: the folder that the user chose, if any.
        notes, digests: of the other files that have been read.
        left_out: why, for each animal or place that has no answer.
        ill_suited: whether the method of some subject does not suit the fixes.
    """

    command: str
    options: PredictionOptions
    run: Results
    inputs: Inputs
    runner: Runner
    scratch: str
    scenario: Scenario | None = None
    out: RunFolder | None = None
    notes: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, CtdsError] = field(default_factory=dict)
    ill_suited: bool = False

    @cached_property
    def _states(self) -> FittedStates:
        return FittedStates.of_run(self.run)

    def subject(self, animal: str | None) -> Subject:
        estimates = self.run.estimates
        own = estimates[estimates["animal"] == animal]
        subject = choose_subject(
            self.inputs,
            own if animal and len(own) else estimates,
            self._states,
            animal=animal,
            method=self.options.method,
            headline=self.run.manifest.get("headline"),
            command=self.command,
        )
        imputed = subject.method != "exact" and self.inputs.study.dilutes
        self.ill_suited |= imputed and bool(self.run.manifest.get("sparse_fixes"))
        return subject

    def animals(self) -> list[Subject]:
        """The one that was named, or else each that has estimates."""
        names = [self.options.animal] if self.options.animal else self.run.manifest["design"]
        return self.make_each(names, self.subject)

    def make_each(self, names: Iterable[str], make: Callable[[str], T]) -> list[T]:
        """For each animal or place, less those that are refused."""
        made, refusals = [], {}
        for name in names:
            try:
                made.append(make(name))
            except InputError as error:
                refusals[name] = error
        self.leave_out(refusals, others=len(made))
        return made

    def leave_out(self, refusals: Mapping[str, CtdsError], *, others: int) -> None:
        """One animal or place cannot stop the `others`. `refusals` are errors, by name."""
        if not others:
            name, error = next(iter(refusals.items()))
            raise type(error)(
                f"{name}: {error}" if len(refusals) == 1 else f"none has an answer. {name}: {error}"
            )
        self.left_out |= refusals
        self.notes += [f"{name} is left out: {error}" for name, error in refusals.items()]

    def cases(self, spans: Floats | None = None) -> dict[str, Inputs]:
        """The landscape as it is, or before and after. Dated rasters are also read for any (n, 2) `spans`."""
        before = self.inputs
        if spans is not None:
            spans = np.vstack([tracked_spans([before.tracks[animal] for animal in before.animals]), spans])
        if spans is not None and dated_rasters(before):
            before = over_spans(before, spans, f"{self.scratch}/landscape", self.runner)
        if self.scenario is None:
            return {"": before}
        changed = apply_scenario(self.inputs, self.scenario, f"{self.scratch}/landscape", self.runner, spans)
        self.notes += [
            *changed.notes,
            "The animals are taken to answer the new landscape as they did the old.",
        ]
        self.digests |= changed.digests
        return {AFTER: changed.inputs} if changed.elsewhere else {BEFORE: before, AFTER: changed.inputs}

    def scenes(
        self, subjects: list[Subject], options: FrozenOptions
    ) -> tuple[dict[str, Inputs], list[dict[str, Scene]]]:
        """The cases, and each subject's scene in them."""
        scenes = [
            Scene(self.inputs, subject, at=options.at, margin=options.margin, command=self.command)
            for subject in subjects
        ]
        cases = self.cases(np.full((1, 2), scenes[0].time) if options.at else None)
        return cases, [{case: scene.under(inputs) for case, inputs in cases.items()} for scene in scenes]

    def settings(self) -> dict[str, Any]:
        scenario = {"scenario": public_scenario(self.scenario)} if self.scenario else {}
        return self.options.model_dump(mode="json") | scenario


def _empty_folder(run: Results, out: str | os.PathLike[str]) -> RunFolder:
    folder = RunFolder.at(out)
    if any(is_within(folder.url, f"{run.out}/{name}") for name in FOLDERS):
        raise InputError(
            f"{folder.url} belongs to the run, and the next would rewrite it. Choose another `--out`."
        )
    fs, root = access.filesystem(folder.url)
    if fs.isfile(root) or (fs.exists(root) and access.list_folder(fs, root)):
        raise InputError(
            f"{folder.url} already holds files. Nothing was changed. Give `--out` a new or empty folder."
        )
    return folder


def _clear(url: str) -> None:
    fs, root = access.filesystem(url)
    fs.invalidate_cache()
    if fs.exists(root):
        fs.rm(root, recursive=True)


@contextmanager
def opening(
    command: str,
    run: RunLike,
    out: str | os.PathLike[str] | None,
    options: PredictionOptions,
    *,
    scenario: ScenarioLike | None,
    cluster: str,
    client: "Client | None",
    progress: bool,
) -> Iterator[Basis]:
    results = open_results(run.out if isinstance(run, Results) else run)
    if isinstance(run, Results) and run.manifest != results.manifest:
        raise CtdsError(f"a later run has replaced the results in {run.out}. Open them again.")
    folder = None if out is None else _empty_folder(results, out)
    loaded = None if scenario is None else load_scenario(scenario)
    shared = f"{folder.url if folder else f'{results.out}/exports'}/work-{uuid.uuid4().hex[:8]}"
    runner = Runner(cluster, client=client, progress=Progress(progress), folder=shared)
    with ExitStack() as stack:
        if runner.foreign:
            stack.callback(_clear, shared)
        scratch = (
            shared if runner.foreign else stack.enter_context(tempfile.TemporaryDirectory(prefix="ctds-"))
        )
        stack.enter_context(runner)
        yield Basis(
            command=command,
            options=options,
            run=results,
            inputs=reread_inputs(results, f"{scratch}/landscape", runner),
            runner=runner,
            scratch=scratch,
            scenario=loaded,
            out=folder,
        )
