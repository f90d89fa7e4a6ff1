"""The comparison, stage by stage."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ctds_dask import interrupts
from ctds_dask.commands.compare.comparison import Comparison, check_folder, write_comparison
from ctds_dask.commands.compare.entrants import (
    Entrant,
    Studies,
    blaming,
    check_cost,
    check_study,
    name_studies,
    reads_habitat,
    require_same_fixes,
    without_habitat,
)
from ctds_dask.commands.compare.folds import CompareOptions, fix_times, make_folds
from ctds_dask.commands.compare.ranking import Ranking, list_warnings
from ctds_dask.commands.compare.scoring import Model, score_entrants
from ctds_dask.commands.compare.used_habitat import used_habitat
from ctds_dask.commands.out_folder import holding
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.config.validation import validate
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact, redact_url
from ctds_dask.runs.folder import RunFolder
from ctds_dask.storage.retries import retried
from ctds_dask.study.load import load_study
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.work import Work

if TYPE_CHECKING:
    from distributed import Client


def compare(
    studies: Studies,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    hold_out: str = "time",
    folds: int = 5,
    cluster: str = "local",
    progress: bool = True,
) -> Comparison:
    """Score studies on fixes that they were not fitted to. Run again, it computes only what is new.

    A fix's score is its log density per square metre, given the fixes before it. Each study's each method is a
    model, and the best one is also fitted without habitat.

    Args:
        studies: one study as `run` takes it, a list of them, or a mapping from names to them.
        out: the folder, a path or an fsspec URL. By default `comparison-results`.
        client: a `distributed.Client` to run on, in place of `cluster`.
        hold_out: "time" for blocks of each animal's track, or "animals" for whole animals.
        folds: how many blocks, or groups of animals.
        cluster: as `ctds run --cluster`.
        progress: whether to show progress bars on a terminal or in a notebook.

    Raises:
        InputError: a study or its data is invalid, or the studies differ in their fixes.
        CtdsError: a study has no fit in any fold, or another run holds the folder.
    """
    options = validate(CompareOptions, {"hold_out": hold_out, "folds": folds}, "compare")
    loaded = {name: load_study(study) for name, study in name_studies(studies).items()}
    for name, study in loaded.items():
        with blaming(name):
            check_study(study, options.hold_out)
    folder, shown = RunFolder.at("comparison-results" if out is None else out), Progress(progress)
    runner = Runner(cluster, client=client, progress=shown, folder=folder.url)
    check_folder(folder)
    with holding(folder, shown, comparing=True) as lease, runner:
        found = _compare(_read(loaded, folder, runner), options, Work(folder, runner))
        lease.confirm()
        interrupts.check()
        with shown.stage("write results"):
            write_comparison(folder, found)
    return found


def _read(studies: Mapping[str, Study], folder: RunFolder, runner: Runner) -> list[Entrant]:
    entrants = []
    for name, study in studies.items():
        with blaming(name):
            inputs = retried(read_inputs, missing=False)(study, folder.url_of("landscape"), runner)
            check_cost(inputs)
        entrants.append(Entrant(name, inputs, study.drivers))
    require_same_fixes(entrants)
    return entrants


def _compare(entrants: list[Entrant], options: CompareOptions, work: Work) -> Comparison:
    times = fix_times(entrants)
    folds = make_folds(times, options)
    given = score_entrants(entrants, folds, work)
    plain: dict[str, Model] = {}
    ranking = Ranking(given, times)
    # A model without habitat may lack a fit, and so change the fixes that are scored, and with them the best.
    while (best := ranking.best_of(given)).name not in plain:
        plain[best.name] = best
        if any(map(reads_habitat, best.entrant.drivers.values())):
            twin = without_habitat(best.entrant, best.name, best.method)
            [plain[best.name]] = score_entrants([twin], folds, work)
            ranking = Ranking([*ranking.models, plain[best.name]], times)
    if len(ranking.scores) < len(ranking.models):
        raise InputError(f'two models have one name, such as "{plain[best.name].name}". Rename a study.')
    shown = [best] if plain[best.name] is best else [best, plain[best.name]]
    table = ranking.table(best, shown[-1])
    notes = list_warnings(ranking.models, table, best)
    notes += dict.fromkeys(note for entrant in entrants for note in entrant.inputs.notes)
    return Comparison(
        table=table,
        fix_scores=ranking.fix_table(),
        used_habitat=used_habitat(ranking, shown, [best.entrant, *entrants], work),
        best=best.name,
        no_habitat=shown[-1].name,
        hold_out=options.hold_out,
        folds=len(folds),
        left_out=ranking.left_out,
        warnings=list(map(redact, notes)),
        out=redact_url(work.folder.url),
    )
