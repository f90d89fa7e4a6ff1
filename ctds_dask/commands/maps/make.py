"""Maps and exports of a finished run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ctds_dask.commands.maps.asking import Drawing, Question
from ctds_dask.commands.maps.basis import RunLike, opening
from ctds_dask.commands.maps.exports import encode_tracks, occurrence
from ctds_dask.commands.maps.geotiff import encode_geotiff, encode_maps
from ctds_dask.commands.maps.limits import AFTER, BEFORE, Answer, shown, with_difference
from ctds_dask.commands.maps.output import Output, in_case, merge_notes
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.config.validation import validate
from ctds_dask.design.states import STATE_NAMES
from ctds_dask.errors import InputError
from ctds_dask.prediction.chain import Chain
from ctds_dask.report.prediction_page import Page
from ctds_dask.report.prediction_plots import SHARE, Sheet, compared, compared_times
from ctds_dask.runs.folder import RunFolder
from ctds_dask.study.maps import MapOptions
from ctds_dask.study.scenario import ScenarioLike
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.work import Work

if TYPE_CHECKING:
    from distributed import Client

_MOVES = np.array(["east", "north", "west", "south", ""])


@dataclass(frozen=True)
class Maps:
    """What `make_maps` wrote.

    Attributes:
        files: their names in the folder `out`.
        notes: whose model it is, and what was frozen or left out.
        rates: the sparse rate matrix Q, per hour, under any scenario; None if the model has no map.
        states: `x`, `y` and `last_move` for each row of `rates`, and the behavioural `state` if there are any.
    """

    out: str
    files: list[str]
    notes: list[str]
    rates: Any
    states: pd.DataFrame | None


def _states(scene: Scene, chain: Chain) -> pd.DataFrame:
    x, y = scene.grid.centre_of(*np.divmod(chain.cell, scene.box.cols))
    states = pd.DataFrame(
        {"x": x, "y": y, "last_move": pd.Categorical.from_codes(chain.previous % 5, _MOVES)}
    )
    if chain.behaviour is None:
        return states
    return states.assign(
        state=pd.Categorical.from_codes(chain.behaviour, STATE_NAMES[chain.behaviour.max() + 1])
    )


def _ask(scenes: Mapping[str, Scene], subject: Subject) -> Answer:
    return with_difference(
        {(case, "maps"): scene.predict(subject)[1].layers for case, scene in scenes.items()}
    )


def _page(answer: Answer, sheet: Sheet) -> Page:
    page = Page("What the scenario changes")
    use = {case: layers[0] for (case, _), layers in answer.items()}
    if len(use) > 1:
        moved = np.abs(np.nan_to_num(use[AFTER]) - np.nan_to_num(use[BEFORE])).sum() / 2
        page.findings.append(f"In the long run, {moved:.1%} of the animal's time moves to other cells.")
    page.add_maps("utilisation", "The long-run share of time in each cell.", compared(sheet, use, SHARE))
    stays = {case: layers[1] for (case, _), layers in answer.items()}
    page.add_maps("residence", "The mean length of a visit to each cell.", compared_times(sheet, stays))
    return page


def _solve(scenes: Mapping[str, Scene]) -> tuple[Chain, Answer, list[str]]:
    """The last case's chain, the maps of each, and notes."""
    answer, notes = {}, {}
    for case, scene in scenes.items():
        chain, use = scene.predict(scene.subject)
        answer[case, "maps"], notes[case] = use.layers, scene.describe(chain, use)
    return chain, answer, merge_notes(notes)


def _add_maps(
    output: Output, cases: Mapping[str, Inputs], scenes: Mapping[str, Scene], answer: Answer
) -> Page | None:
    basis, scene = output.basis, shown(scenes)
    question = Question(scene.subject, partial(_ask, scenes), with_difference(answer), scene.require_room())
    drawing = Drawing(basis.run, [question], basis.options.draws).finish(basis.runner)
    outside, unmet = output.mark_unmet("outside", cases, scene.subject.animals, scene.box, scene.time)
    output.notes += drawing.notes(0) + unmet
    for (case, _), layers in drawing.limits[0].around(question.estimate).items():
        files = encode_maps(layers, scene.grid, output.noted_tags())
        output.files |= {in_case(case, name): data for name, data in files.items()}
    return _page(question.estimate, Sheet(scene.grid, outside=outside)) if basis.scenario else None


def _export_paths(output: Output, scene: Scene, count: int) -> None:
    basis, animals = output.basis, scene.subject.animals
    work = Work(RunFolder(basis.scratch), basis.runner)
    output.files["tracks.gpkg"] = encode_tracks(basis.run, basis.inputs, animals, count=count, work=work)
    if scene.elsewhere:
        return
    hours, outside = occurrence(basis.run, animals, scene.box)
    if outside:
        output.notes.append(
            f"The occurrence map leaves out {outside:.3g} hours beyond its edge. Raise `--margin`."
        )
    censored = basis.run.animals.set_index("animal")["hours_censored"][list(animals)].sum()
    if censored > 1e-3:
        output.notes.append(f"The occurrence map leaves out {censored:.3g} censored hours, as the fit does.")
    output.files["occurrence.tif"] = encode_geotiff({"occurrence": hours}, "hours", scene.grid, output.tags)


def make_maps(
    run: RunLike,
    out: str | os.PathLike[str] | None = None,
    *,
    animal: str | None = None,
    method: str | None = None,
    at: str | datetime | None = None,
    draws: int = 0,
    margin: float | None = None,
    paths: int = 5,
    scenario: ScenarioLike | None = None,
    cluster: str = "local",
    client: "Client | None" = None,
    progress: bool = False,
) -> Maps:
    """Write a run's maps of utilisation, residence time, drift and occurrence, and its fixes and paths.

    If the model has no map, the rest is still written, `notes` says why, and `rates` is None.

    Args:
        run: a run folder, or its results. Its input files must be as they were.
        out: a new or empty folder. By default one under the run's `exports/`.
        animal: by default the population, or the only animal.
        method: by default the run's headline.
        at: when to freeze whatever changes, in the study's time zone. By default the middle fix.
        draws: of the coefficients, for 95 % limits. Each costs as much as the maps do.
        margin: metres around the fixes. By default a fifth of their box's longer side.
        paths: how many of each animal's imputations to export.
        scenario: the path of a scenario file, or the same mapping.
        cluster, client, progress: as in `run`.
    """
    asked = {"animal": animal, "method": method, "at": at, "draws": draws, "margin": margin, "paths": paths}
    options = validate(MapOptions, asked, "map")
    with opening(
        "map", run, out, options, scenario=scenario, cluster=cluster, client=client, progress=progress
    ) as basis:
        cases, [scenes] = basis.scenes([basis.subject(options.animal)], options)
        scene, output = shown(scenes), Output(basis)
        scene.require_room()
        try:
            chain, answer, output.notes = _solve(scenes)
        except InputError as error:
            chain, page, output.notes = None, None, [f"There are no maps of the model: {error}"]
        else:
            page = _add_maps(output, cases, scenes, answer)
        _export_paths(output, scene, options.paths)
        written = output.write(page)
    rates, states = (chain.generator(), _states(scene, chain)) if chain else (None, None)
    return Maps(out=written.out, files=written.files, notes=written.notes, rates=rates, states=states)
