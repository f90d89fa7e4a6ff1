"""Travel times and the corridor between two places."""

import os
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ctds_dask.commands.connect.journey import Journey, cells_on_map
from ctds_dask.commands.connect.results import Connection
from ctds_dask.commands.connect.stretches import cut_stretches
from ctds_dask.commands.maps.asking import NO_DRAWS, Drawing, Question, answer_each
from ctds_dask.commands.maps.basis import Basis, RunLike, opening
from ctds_dask.commands.maps.limits import shown
from ctds_dask.commands.maps.output import Output, Prediction, merge_notes
from ctds_dask.commands.maps.places import PlacesLike, read_places
from ctds_dask.config.validation import validate
from ctds_dask.errors import InputError
from ctds_dask.report.prediction_plots import Mark, Sheet
from ctds_dask.study.maps import ConnectOptions
from ctds_dask.study.scenario import ScenarioLike

if TYPE_CHECKING:
    from distributed import Client

_ASSUMED = (
    "The animal does not aim for --to: it moves as it did when it was tracked, and the corridor is where the walks "
    "that get there pass. It starts in --from wherever it is found there in the long run."
)


def _connect(
    basis: Basis, options: ConnectOptions, origin: PlacesLike, goal: PlacesLike, along: PlacesLike | None
) -> Prediction:
    cases, [scenes] = basis.scenes([basis.subject(options.animal)], options)
    scene, landscape = shown(scenes), shown(cases)
    size, output, ends, marks = scene.require_room(), Output(basis), [], []
    for label, given in (("--from", origin), ("--to", goal)):
        places = read_places(basis, given, label, landscape, options.crs)
        cells, more = cells_on_map(places, scene, label)
        basis.notes += more
        ends.append(cells)
        marks.append(Mark(places.shapes, text=label.strip("-")))
    if shared := (ends[0] & ends[1]).sum():
        raise InputError(f"--from and --to share {shared:,} of their cells. Give places that lie apart.")
    stretches = None
    if along is not None:
        lines = read_places(basis, along, "--along", landscape, options.crs)
        stretches = cut_stretches(lines, scene.grid, options.stretch)
        marks.append(Mark(lines.shapes, dashes=":"))
    elif options.stretch:
        raise InputError("--stretch is the length into which `--along` is cut. Give that too.")

    journey = Journey(scenes, ends[0], ends[1], options.within, stretches.gates if stretches else None)
    [(answer, notes)] = answer_each(basis, {"the journey": journey.estimate}, size).values()
    drawing = Drawing(basis.run, [Question(scene.subject, journey, answer, size)], options.draws)
    estimates = drawing.finish(basis.runner).limits[0].around(answer)
    outside, unmet = output.mark_unmet("outside", cases, scene.subject.animals, scene.box, scene.time)
    output.notes += [*merge_notes(notes), _ASSUMED, *(drawing.notes(0) or [NO_DRAWS]), *unmet]
    connection = Connection(journey, estimates, stretches, scene.grid)
    return output.write(connection.write(output, Sheet(scene.grid, marks, outside)))


def connect(
    run: RunLike,
    origin: PlacesLike,
    goal: PlacesLike,
    out: str | os.PathLike[str] | None = None,
    *,
    crs: str | None = None,
    along: PlacesLike | None = None,
    stretch: float | None = None,
    within: str | Sequence[str] = ("1d", "7d", "30d", "365d"),
    animal: str | None = None,
    method: str | None = None,
    at: str | datetime | None = None,
    draws: int = 0,
    margin: float | None = None,
    scenario: ScenarioLike | None = None,
    cluster: str = "local",
    client: "Client | None" = None,
    progress: bool = True,
) -> Prediction:
    """Write how long the journey from `origin` to `goal` takes, and the corridor by which it is made.

    The arguments that are not listed here are those of `make_maps`.

    Args:
        origin, goal: points, lines or polygons, as `--from` and `--to`. Each is a file, the name of features that
            the study uses, a catalog's entry as a mapping, a data frame, or a shapely geometry.
        crs: of those that do not state their own.
        along: lines, such as roads, whose stretches are ranked by the crossings that they carry.
        stretch: the most metres in one. By default five cells.
        within: the times for which the chance of arriving is given.

    Raises:
        InputError: no path joins the places, or the model cannot answer.
    """
    asked: dict[str, Any] = {"animal": animal, "method": method, "at": at, "draws": draws, "margin": margin}
    options = validate(ConnectOptions, asked | {"crs": crs, "within": within, "stretch": stretch}, "connect")
    with opening(
        "connect", run, out, options, scenario=scenario, cluster=cluster, client=client, progress=progress
    ) as basis:
        return _connect(basis, options, origin, goal, along)
