"""Read a study's inputs, and lay the rest of its work out as Dask graphs."""

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from ctds_dask.commands.delayed import steps
from ctds_dask.commands.out_folder import default_out, holding
from ctds_dask.compute.nodes import Node
from ctds_dask.compute.preflight import Expected, versions
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.logs import log
from ctds_dask.runs.folder import MARKER, RunFolder
from ctds_dask.runs.lease import note_prepared
from ctds_dask.storage.retries import retried
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.workflow.analysis import admit_animals
from ctds_dask.workflow.costs import foreseen_visits
from ctds_dask.workflow.fan_out import FanOut
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.work import Work

Key = tuple[str | int, ...]


@dataclass(frozen=True)  # Not by keyword only, so that `dask.compute` can fill in a whole one.
class Graphs:
    """A study's work as `dask.delayed` objects. Computed together, they share their tasks.

    Attributes:
        out: the run folder, where the tasks keep their work.
        imputations: by animal, each imputation's GLM as a pandas frame: the animal's rows of the table `fits`.
        designs: by animal, the Poisson rows of all its imputations as a pandas frame.
        rubin: a `Reduction` by Rubin's rules, for each animal and the population.
        group_lasso: a `Reduction` by the group lasso on the stacked imputations, likewise.
    """

    out: str
    imputations: dict[str, Delayed]
    designs: dict[str, Delayed]
    rubin: Delayed
    group_lasso: Delayed


class _Builder:
    """Collects tasks in a plain mapping. Nested `delayed` calls would take time in the square of their number."""

    def __init__(self, fan_out: FanOut) -> None:
        self.fan_out, self._token = fan_out, uuid.uuid4().hex
        self._tasks: dict[Key, tuple[Any, ...]] = {}
        inputs, folder = fan_out.inputs, fan_out.work.folder
        self._expected = Expected(tuple(versions().items()), folder=folder.url, probe=folder.url_of(MARKER))
        shared = steps.Shared(
            study=inputs.study, context=fan_out.context, traits=inputs.traits, input_notes=inputs.notes
        )
        self._shared: Key = (f"study-{self._token}", 0)
        self._tasks[self._shared] = (Node(self._expected, steps.share, shared),)

    def add(self, name: Key, step: Callable[..., Any], *fixed: Any, after: list[Any]) -> Key:
        """`name` is a label and what it is of. `after` holds keys, or lists of them, whose results the step takes."""
        label, *about = name
        key = (f"{label}-{self._token}", *about)
        self._tasks[key] = (Node(self._expected, step, *fixed), self._shared, *after)
        return key

    def delayed(self, key: Key) -> Delayed:
        """With only the tasks that it needs, so that it draws and ships no others."""
        needed: dict[Key, tuple[Any, ...]] = {}
        waiting: list[Any] = [key]
        while waiting:
            one = waiting.pop()
            if isinstance(one, list):
                waiting += one
            elif one not in needed:
                needed[one] = self._tasks[one]
                waiting += needed[one][1:]
        return Delayed(key, needed)


def _impute_animal(builder: _Builder, name: str, movements: dict[str, Key]) -> Key:
    fan_out = builder.fan_out
    followed = list(dict.fromkeys([name, *fan_out.targets]))
    request = fan_out.exact_request(name) if fan_out.from_exact_fits else None
    prepared = builder.add(
        ("prepare_paths", name),
        steps.prepare_paths,
        fan_out.roster[name],
        followed,
        request,
        after=[movements[one] for one in followed],
    )
    # How the imputations are cut into files changes no number, so a guess at a path's size will do.
    visits = foreseen_visits(fan_out.inputs.tracks[name], fan_out.inputs.grid)
    parts = fan_out.plan_parts(name, visits)
    imputed = [
        builder.add(("impute", name, part.numbers.start), steps.impute, part, after=[prepared])
        for part in parts
    ]
    return builder.add(("gather", name), steps.gather, parts, after=[prepared, *imputed])


def _build(fan_out: FanOut) -> Graphs:
    builder = _Builder(fan_out)
    movements = {
        name: builder.add(("fit_movement", name), steps.fit_movement, keys, after=[])
        for name, keys in fan_out.keys.items()
    }
    gathered = {name: _impute_animal(builder, name, movements) for name in fan_out.active()}

    def for_each_animal(label: str, step: Callable[..., Any], *fixed: Any) -> dict[str, Key]:
        return {name: builder.add((label, name), step, *fixed, after=[key]) for name, key in gathered.items()}

    diagnosed = list(for_each_animal("diagnose", steps.diagnose_animal).values())

    def reduction(method: str) -> Delayed:
        reduced = list(for_each_animal(method, steps.reduce_animal, method).values())
        herd = builder.add(
            (f"{method}_herd", 0), steps.reduce_herd, method, fan_out.roster, after=[reduced, diagnosed]
        )
        return builder.delayed(herd)

    fits, designs = for_each_animal("fits", steps.tabulate_fits), for_each_animal("design", steps.read_design)
    return Graphs(
        out=fan_out.work.folder.url,
        imputations={name: builder.delayed(key) for name, key in fits.items()},
        designs={name: builder.delayed(key) for name, key in designs.items()},
        rubin=reduction("rubin"),
        group_lasso=reduction("group_lasso"),
    )


def delayed(study: StudyLike, out: str | os.PathLike[str] | None = None, *, progress: bool = True) -> Graphs:
    """A study's imputations, Rubin's rules and group lasso as `dask.delayed` objects, whatever its `methods`.

    This reads the inputs and warps the rasters now. All else waits until you compute it, on any Dask scheduler. The
    tasks are those of `run`, and give its numbers. They publish nothing: `run` on the same folder then reuses their
    work, and writes the tables and the report.

    Args:
        study: the path of a study file, or the same mapping.
        out: the run folder, which the workers must see. By default `NAME-results`, after the study file.
        progress: whether to show progress bars while the inputs are read.

    Raises:
        InputError: the study or its data is invalid.
        CtdsError: a run holds the folder, or no animal can be fitted.
    """
    folder, shown = RunFolder.at(default_out(study) if out is None else out), Progress(progress)
    loaded = load_study(study).model_copy(update={"methods": ["rubin", "group_lasso"]})
    with holding(folder, shown, recorded=False), Runner("threads", progress=shown) as runner:
        inputs = retried(read_inputs, missing=False)(loaded, folder.url_of("landscape"), runner)
        roster, _ = admit_animals(inputs)
        graphs = _build(FanOut(inputs, roster, Work(folder, runner)))
        note_prepared(folder)
    for animal in roster.values():
        if animal.status != "ok":
            log.warning("%s is left out (%s, %s)", animal.id, animal.status, animal.reason)
    return graphs
