"""Each animal's ranges under its own coefficients."""

import os
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ctds_dask.commands.maps.asking import NO_DRAWS, Drawing, Question, answer_each
from ctds_dask.commands.maps.basis import Basis, RunLike, opening
from ctds_dask.commands.maps.limits import Limits, shown
from ctds_dask.commands.maps.output import Output, Prediction, file_names, merge_notes
from ctds_dask.commands.maps.places import PlacesLike, read_places
from ctds_dask.commands.maps.room import bytes_needed
from ctds_dask.commands.ranges.results import Found, Range, write_ranges
from ctds_dask.commands.ranges.roaming import Overlaps, Roaming
from ctds_dask.config.validation import validate
from ctds_dask.errors import CtdsError
from ctds_dask.study.maps import RangeOptions
from ctds_dask.study.scenario import ScenarioLike

if TYPE_CHECKING:
    from distributed import Client

_ASSUMED = (
    "Each animal has its own coefficients, on a map round its own fixes. A range is where its model leads in the long "
    "run, not where it was seen."
)


def _draw_limits(
    basis: Basis, questions: Sequence[Question], overlaps: Overlaps
) -> tuple[Drawing, dict[tuple[int, int], Found]]:
    """Of each animal and of each pair, whose draws are taken side by side."""
    count = basis.options.draws
    drawing, of_pairs = Drawing(basis.run, questions, count), {pair: Limits(count) for pair in overlaps.pairs}
    for answers in drawing.each_draw(basis.runner):
        for number, answer in answers.items():
            drawing.limits[number].add(answer)
        shared = overlaps.of(
            {number: own for number, own in answers.items() if not isinstance(own, CtdsError)}
        )
        for pair, limits in of_pairs.items():
            limits.add(shared[pair] if pair in shared else CtdsError("one of the pair has no map."))
    estimates = overlaps.of({number: one.estimate for number, one in enumerate(questions)})
    return drawing, {pair: limits.around(estimates[pair]) for pair, limits in of_pairs.items()}


def _ranges(basis: Basis, options: RangeOptions, regions: PlacesLike | None) -> Prediction:
    cases, scenes = basis.scenes(basis.animals(), options)
    named = None if regions is None else read_places(basis, regions, "--regions", shown(cases), options.crs)
    herd = {shown(own).subject.animal: Roaming(own, named) for own in scenes}
    size = max(bytes_needed(one.scene.world, one.scene.box) for one in herd.values())
    answers = answer_each(basis, {animal: one.estimate for animal, one in herd.items()}, size)
    made = [(herd[animal], answer, notes) for animal, (answer, notes) in answers.items()]

    questions = [Question(one.scene.subject, one, answer, size) for one, answer, _ in made]
    drawing, overlaps = _draw_limits(
        basis, questions, Overlaps([one.scene.box for one, _, _ in made], list(cases))
    )
    output, ranges, notes = Output(basis), [], {}
    files = file_names(one.subject.animal for one in questions)
    for number, (roaming, answer, own_notes) in enumerate(made):
        scene, subject, file = roaming.scene, roaming.scene.subject, files[number]
        outside, unmet = output.mark_unmet(f"outside-{file}", cases, subject.animals, scene.box, scene.time)
        method = f"The coefficients are by {subject.method}."
        notes[subject.animal] = [method, *own_notes, *(drawing.notes(number) or [NO_DRAWS]), *unmet]
        ranges.append(Range(roaming, drawing.limits[number].around(answer), f"utilisation-{file}", outside))
    output.notes += [_ASSUMED, *merge_notes(notes)]
    return output.write(write_ranges(output, ranges, overlaps))


def ranges(
    run: RunLike,
    out: str | os.PathLike[str] | None = None,
    *,
    regions: PlacesLike | None = None,
    crs: str | None = None,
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
    """Write the polygons that hold 50 % and 95 % of each animal's use, their areas, and their overlap.

    The arguments that are not listed here are those of `make_maps`.

    Args:
        regions: places, given as in `connect`, for which each animal's share of time is given.
        crs: of those, if they do not state their own.
        animal: by default each one.
    """
    asked: dict[str, Any] = {"animal": animal, "method": method, "at": at, "draws": draws, "margin": margin}
    options = validate(RangeOptions, asked | {"crs": crs}, "ranges")
    with opening(
        "ranges", run, out, options, scenario=scenario, cluster=cluster, client=client, progress=progress
    ) as basis:
        return _ranges(basis, options, regions)
