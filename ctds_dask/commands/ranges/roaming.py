"""The question that `ranges` puts to each animal's model, and the overlap of their answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from ctds_dask.commands.maps.limits import Answer, shown, with_difference
from ctds_dask.commands.maps.output import merge_notes
from ctds_dask.commands.maps.places import Places
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import listing
from ctds_dask.landscape.features.cells import outline_of
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.ranges import LEVELS, affinity, densest

USE = "use"
OVERLAPS = ("affinity", "time_in_50", "time_in_95")
_RIM, _NOTABLE_TAIL = 0.03, 0.02


def _at_edge(scene: Scene, use: Floats, ranges: Bools) -> Bools:
    """(levels,) whether the end of the map or of the data cuts a range, or the use that would widen it."""
    from scipy.ndimage import maximum_filter

    edge = scene.world.at_end_of_data(scene.box, scene.time)
    edge[[0, -1]] = edge[:, [0, -1]] = True
    rim = maximum_filter(edge, [2 * int(_RIM * side) + 1 for side in edge.shape])
    return ranges[:, edge].any(axis=1) | (np.nansum(use[rim]) > _NOTABLE_TAIL * (1 - np.array(LEVELS)))


@dataclass(frozen=True)
class Roaming:
    """One animal in each case's scene, with any `regions` whose share of its time is asked."""

    scenes: Mapping[str, Scene]
    regions: Places | None

    @property
    def scene(self) -> Scene:
        return shown(self.scenes)

    def _solve(self, subject: Subject) -> tuple[Answer, list[str]]:
        answer, notes, grid = {}, {}, self.scene.grid
        self.scene.require_room()
        regions = self.regions.each_on(grid) if self.regions else []
        for case, scene in self.scenes.items():
            chain, found = scene.predict(subject)
            notes[case], use = scene.describe(chain, found)[1:], found.layers[0]
            answer[case, USE] = use[None]
            cells = densest(use)
            answer[case, "area"] = cells.sum(axis=(1, 2)) * grid.resolution**2 / 1e6
            answer[case, "at_edge"] = _at_edge(scene, use, cells).astype(float)
            shares = [np.nansum(use.ravel()[own]) if own.any() else np.nan for own in regions]
            answer[case, "regions"] = np.array(shares)
        return with_difference(answer), merge_notes(notes)

    def estimate(self) -> tuple[Answer, list[str]]:
        """With its notes, less the first, which says whose it is."""
        answer, notes = self._solve(self.scene.subject)
        extent, regions = (
            shapely.box(*outline_of(self.scene.grid)),
            self.regions.parts if self.regions else {},
        )
        if beyond := [name for name, own in regions.items() if not shapely.covers(extent, own).all()]:
            notes.append(
                f"Some or all of these regions lie beyond the map, where no time is counted: {listing(beyond)}."
            )
        return answer, notes

    def __call__(self, subject: Subject) -> Answer:
        return self._solve(subject)[0]


class Overlaps:
    """Of the animals that have these `boxes`. `pairs` are the numbers of those whose boxes meet, both ways round."""

    def __init__(self, boxes: Sequence[Box], cases: Sequence[str]) -> None:
        self._boxes, self._cases = boxes, cases
        top, left, rows, cols = np.array([(box.top, box.left, box.rows, box.cols) for box in boxes]).T
        reaches = (top[:, None] < top + rows) & (left[:, None] < left + cols)
        self.pairs = [(int(a), int(b)) for a, b in np.argwhere(reaches & reaches.T) if a != b]

    def _of_pair(self, a: int, b: int, use: Mapping[int, Floats], ranges: Mapping[int, Bools]) -> Floats:
        shared = self._boxes[a].shared_with(self._boxes[b])
        own, others = use[a][self._boxes[a].window(shared)], self._boxes[b].window(shared)
        within = [np.nansum(own[cells]) for cells in ranges[b][others]]
        return np.array([affinity(own, use[b][others]), *within])

    def of(self, answers: Mapping[int, Answer]) -> dict[tuple[int, int], Answer]:
        """For each pair of which both have an answer."""
        found: dict[tuple[int, int], Answer] = {
            (a, b): {} for a, b in self.pairs if a in answers and b in answers
        }
        for case in self._cases if found else ():
            use = {number: answer[case, USE][0] for number, answer in answers.items()}
            ranges = {number: densest(own) for number, own in use.items()}
            for pair, answer in found.items():
                answer[case, "overlap"] = self._of_pair(*pair, use, ranges)
        return {pair: with_difference(answer) for pair, answer in found.items()}
