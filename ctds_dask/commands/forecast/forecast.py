"""Where animals will be after given times."""

import os
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ctds_dask.commands.forecast.origins import Origin, at_last_fix, at_place, last_states
from ctds_dask.commands.forecast.outlook import Outlook
from ctds_dask.commands.forecast.results import Forecast, write_forecasts
from ctds_dask.commands.maps.asking import NO_DRAWS, Drawing, Question, answer_each
from ctds_dask.commands.maps.basis import Basis, RunLike, opening
from ctds_dask.commands.maps.limits import BEFORE, shown
from ctds_dask.commands.maps.output import Output, Prediction, file_names, merge_notes
from ctds_dask.commands.maps.places import PlacesLike, read_places
from ctds_dask.commands.maps.room import bytes_needed, machine_bytes
from ctds_dask.commands.maps.world import World
from ctds_dask.config.validation import validate
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import Box
from ctds_dask.report.prediction_page import Page
from ctds_dask.study.maps import ForecastOptions
from ctds_dask.study.scenario import ScenarioLike
from ctds_dask.workflow.inputs.read import Inputs

if TYPE_CHECKING:
    from distributed import Client

_ASSUMED = (
    "The animal moves as it did when it was tracked. Only a driver such as `toward_home` holds it to a home range: "
    "without one, the regions are too wide over long times.",
    "The grid's edge, no-data and barriers turn the animal back.",
)
# A box is not known until its forecast is made, so at first a few share the machine.
_AT_ONCE = 16


def _from_last_fixes(basis: Basis, options: ForecastOptions) -> tuple[dict[str, Inputs], list[Origin], str]:
    if options.start:
        raise InputError("--start is the time of leaving the places of `--from`. Give that too, or neither.")
    inputs, states = basis.inputs, last_states(basis.run)
    subjects = {one.animal: one for one in basis.animals()}
    origins = basis.make_each(
        subjects, lambda animal: at_last_fix(inputs.tracks[animal], subjects[animal], inputs.grid, states)
    )
    cases = basis.cases(np.array([[one.time, one.time + options.after[-1]] for one in origins]))
    if basis.scenario and BEFORE not in cases:
        raise InputError("the animals have no fixes in the scenario's landscape. Give places with `--from`.")
    note = (
        "Each animal has its own coefficients, and starts from the last fix that the run used, with that fix's error "
        "and any behavioural states there. Times count from that fix."
    )
    return cases, origins, note


def _from_places(
    basis: Basis, options: ForecastOptions, given: PlacesLike
) -> tuple[dict[str, Inputs], list[Origin], str]:
    subject = basis.subject(options.animal)
    world = World.of(basis.inputs, subject, basis.command)
    last = max(basis.inputs.tracks[animal].time.max() for animal in subject.animals)
    time = world.hours_of(options.start) if options.start else float(last)
    cases = basis.cases(np.array([[time, time + options.after[-1]]]))
    landscape = shown(cases)
    places = read_places(basis, given, "--from", landscape, options.crs)
    origins = basis.make_each(
        places.parts, lambda name: at_place(name, places.parts[name], subject, time, landscape.grid)
    )
    note = f"The forecast is for {subject.whose}. It starts at {world.describe_time(time)}, anywhere in each place"
    states = ", in behavioural states by their steady shares there and then" if subject.switching else ""
    return cases, origins, f"{note}{states}."


def make_forecast(
    basis: Basis, options: ForecastOptions, places: PlacesLike | None, areas: PlacesLike | None
) -> tuple[Output, Page]:
    cases, origins, start_note = (
        _from_last_fixes(basis, options) if places is None else _from_places(basis, options, places)
    )
    named = None if areas is None else read_places(basis, areas, "--areas", shown(cases), options.crs)
    tasks = {}
    for origin in origins:
        worlds = {case: World.of(inputs, origin.subject, basis.command) for case, inputs in cases.items()}
        tasks[origin.name] = Outlook(origin, worlds, options.after, named).estimate
    made = list(answer_each(basis, tasks, machine_bytes() // 2 // _AT_ONCE).values())

    questions = [
        Question(one.origin.subject, one, answer, bytes_needed(shown(one.worlds), cast(Box, one.box)))
        for one, answer, _ in made
    ]
    drawing = Drawing(basis.run, questions, options.draws).finish(basis.runner)
    output, forecasts, notes = Output(basis), [], {}
    files = file_names(one.origin.name for one, _, _ in made)
    for number, (outlook, answer, by_case) in enumerate(made):
        origin, box, file = outlook.origin, cast(Box, outlook.box), files[number]
        outside, unmet = output.mark_unmet(f"outside-{file}", cases, origin.subject.animals, box, origin.time)
        method = f"The coefficients are by {origin.subject.method}."
        notes[origin.name] = [method, *merge_notes(by_case), *(drawing.notes(number) or [NO_DRAWS]), *unmet]
        forecasts.append(
            Forecast(outlook, drawing.limits[number].around(answer), box, f"forecast-{file}", outside)
        )
    output.notes += [start_note, *_ASSUMED, *merge_notes(notes)]
    return output, write_forecasts(output, forecasts)


def forecast(
    run: RunLike,
    out: str | os.PathLike[str] | None = None,
    *,
    after: str | Sequence[str] = "1d",
    origin: PlacesLike | None = None,
    start: str | datetime | None = None,
    areas: PlacesLike | None = None,
    crs: str | None = None,
    animal: str | None = None,
    method: str | None = None,
    draws: int = 0,
    scenario: ScenarioLike | None = None,
    cluster: str = "local",
    client: "Client | None" = None,
    progress: bool = True,
) -> Prediction:
    """Write where each animal will be after its last fix, or where one would be after leaving each place.

    Places are given as in `connect`. The arguments that are not listed here are those of `make_maps`.

    Args:
        after: one or more times, such as "12h" or ["1d", "7d"].
        origin: the places to start from, as `--from`. By default each animal's last fix.
        start: when they are left, in the study's time zone. By default at the last fix.
        areas: places for which the chance of entering is given.
        crs: of the places that do not state their own.
        animal: by default each one or, from places, the population.
    """
    asked: dict[str, Any] = {"animal": animal, "method": method, "draws": draws}
    options = validate(ForecastOptions, asked | {"after": after, "start": start, "crs": crs}, "forecast")
    with opening(
        "forecast", run, out, options, scenario=scenario, cluster=cluster, client=client, progress=progress
    ) as basis:
        output, page = make_forecast(basis, options, origin, areas)
        return output.write(page)
