"""Read a study's inputs, and lay the rest of its work out as Dask graphs."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from ctds_dask.commands.delayed import steps
from ctds_dask.commands.out_folder import default_out, holding
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.compute.user_graph import Key, UserGraph
from ctds_dask.logs import log
from ctds_dask.runs.attempts import note_prepared
from ctds_dask.runs.folder import MARKER, RunFolder
from ctds_dask.storage.retries import retried
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.workflow.analysis import admit_animals
from ctds_dask.workflow.costs import foreseen_visits
from ctds_dask.workflow.fan_out import FanOut
from ctds_dask.workflow.inputs.cautions import method_cautions
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.methods import METHODS
from ctds_dask.workflow.reduce import ImputedHerd
from ctds_dask.workflow.work import Work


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
    """Lays out the tasks of a study's animals, then those of each reduction."""

    def __init__(self, fan_out: FanOut) -> None:
        self.fan_out, self.context = fan_out, fan_out.context
        folder = fan_out.work.folder
        self.graph = UserGraph(folder=folder.url, probe=folder.url_of(MARKER))
        self._movements = {
            name: self.graph.add("fit_movement", steps.fit_movement, self.context, keys)
            for name, keys in fan_out.keys.items()
        }
        self._gathered = {name: self._impute(name) for name in fan_out.active()}
        self._diagnosed = self._for_each_animal("diagnose", steps.diagnose_animal, self.context)

    def _impute(self, name: str) -> Key:
        fan_out, add = self.fan_out, self.graph.add
        followed = list(dict.fromkeys([name, *fan_out.targets]))
        movements = [self._movements[one] for one in followed]
        ready = add("check", steps.check_movements, fan_out.roster[name], followed, after=movements)
        if fan_out.from_exact_fits:
            fixed = (self.context, fan_out.exact_request(name))
            ready = add("fit_exactly", steps.fit_exactly, *fixed, after=[ready])
        # How the imputations are cut into files changes no number, so a guess at a path's size will do.
        parts = fan_out.plan_parts(name, foreseen_visits(fan_out.inputs.tracks[name], self.context.grid))
        imputed = [add("impute", steps.impute, self.context, part, after=[ready]) for part in parts]
        return add("gather", steps.gather, self.context, parts, after=[ready, *imputed])

    def _for_each_animal(self, label: str, step: Callable[..., Any], fixed: Any) -> dict[str, Key]:
        return {name: self.graph.add(label, step, fixed, after=[key]) for name, key in self._gathered.items()}

    def by_animal(self, label: str, step: Callable[..., Any]) -> dict[str, Delayed]:
        keys = self._for_each_animal(label, step, self.context)
        return {name: self.graph.delayed(key) for name, key in keys.items()}

    def reduction(self, method: str) -> Delayed:
        inputs = self.fan_out.inputs
        study = inputs.study.model_copy(update={"methods": [method]})
        reduced = self._for_each_animal(method, steps.reduce_animal, METHODS[method](self.context, study))
        screened = ImputedHerd(
            study=study, context=self.context, traits=inputs.traits, roster=self.fan_out.roster, designs={}
        )
        notes = [*inputs.notes, *method_cautions(study)]
        after = [list(reduced.values()), list(self._diagnosed.values())]
        herd = self.graph.add(f"{method}_herd", steps.reduce_herd, screened, notes, after=after)
        return self.graph.delayed(herd)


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
    # Of all the methods, `rubin` asks least of the inputs, and has no cautions of its own.
    loaded = load_study(study).model_copy(update={"methods": ["rubin"]})
    with holding(folder, shown, recorded=False), Runner("threads", progress=shown) as runner:
        inputs = retried(read_inputs, missing=False)(loaded, folder.url_of("landscape"), runner)
        roster, _ = admit_animals(inputs)
        builder = _Builder(FanOut(inputs, roster, Work(folder, runner)))
        note_prepared(folder)
    for animal in roster.values():
        if animal.status != "ok":
            log.warning("%s is left out (%s, %s)", animal.id, animal.status, animal.reason)
    return Graphs(
        out=folder.url,
        imputations=builder.by_animal("fits", steps.tabulate_fits),
        designs=builder.by_animal("design", steps.read_design),
        rubin=builder.reduction("rubin"),
        group_lasso=builder.reduction("group_lasso"),
    )
