"""The question that `connect` puts to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from ctds_dask.commands.maps.limits import AFTER, Answer, with_difference
from ctds_dask.commands.maps.places import Places, cells_of
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.features.cells import outline_of
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.crossings import Gates
from ctds_dask.prediction.loops import through_flow
from ctds_dask.prediction.passage import Passage, predict_passage

_NOTABLY_LOOPING, _NOTABLY_SMALLER = 1.05, 0.05
_WALLS = "a barrier, no-data or a class with no estimate"


def cells_on_map(places: Places, scene: Scene, label: str) -> tuple[Bools, list[str]]:
    """(cells,) and any note. Places that are all beyond the map are refused, with the margin that would reach them."""
    cells, shapes = cells_of(places.shapes, scene.grid), places.shapes
    if shapely.covers(shapely.box(*outline_of(scene.grid)), shapes).all() and cells.any():
        return cells, []
    if cells.any():
        return cells, [f"Some of {label} lies beyond the map, and is left out."]
    grid = scene.world.surroundings.grid
    fixes = shapely.box(*outline_of(scene.round_fixes.on(grid)))
    margin = 1.2 * shapely.distance(fixes, shapes).min() + 10 * grid.resolution
    raise InputError(
        f"{label} lies beyond the map, which is drawn round the fixes. Give `--margin {margin:.0f}`."
    )


def _way_round(scene: Scene) -> str:
    grid = scene.world.surroundings.grid
    is_whole = scene.box.size == grid.rows * grid.cols
    return "" if is_whole else " There may be a way round beyond the map: raise `--margin`."


@dataclass(frozen=True)
class Journey:
    """From the cells `origin` to the cells `goal`, in each case's scene. `gates` are those of any stretches."""

    scenes: Mapping[str, Scene]
    origin: Bools
    goal: Bools
    within: Sequence[float]
    gates: Gates | None

    def _arrays(self, found: Passage) -> dict[str, Floats]:
        measures = [found.mean, found.median, *found.chances.round(5), found.crossing_hours, found.per_year]
        route = found.route()
        arrays = {
            "travel": found.travel[None],
            "corridor": np.array([*found.flow, np.hypot(*found.flow)]),
            "through": through_flow(route)[None],
            "passage": np.array(measures),
        }
        if self.gates:
            carried = self.gates.carried(route)
            arrays["stretches"] = np.array(
                [carried, carried * found.per_year, self.gates.carried(found.flow)]
            )
        return arrays

    def _obstacle(self, chain: Chain) -> str:
        for label, cells in (("--from", self.origin), ("--to", self.goal)):
            if not cells[chain.cell].any():
                return f"{label} lies wholly on cells that the animal cannot be in: {_WALLS}"
        unknown = f" There is no estimate of {listing(chain.unestimated)}." if chain.unestimated else ""
        return f"no path on the map joins --from to --to: {_WALLS} parts them.{unknown}".removesuffix(".")

    def _describe(self, scene: Scene, chain: Chain, found: Passage) -> list[str]:
        notes = scene.assumptions(
            chain,
            "the times and the crossings per year depend on `--margin`, unless the drivers hold the animal in",
        )
        if not found.starts:
            return [*notes, f"There is no journey, since {self._obstacle(chain)}.{_way_round(scene)}"]
        if left := self.origin.sum() - sum(found.starts):
            notes.append(
                f"{left:,} of the {self.origin.sum():,} cells of --from have no path to --to, and are left out."
            )
        if len(found.starts) > 1:
            notes.append(
                f"The journey is made in {len(found.starts):,} disconnected patches. The model cannot compare them, "
                "so the animal is in each as often as it has cells of --from."
            )
        if np.nanmax(np.abs(found.flow)) > _NOTABLY_LOOPING:
            notes.append(
                "The net flow in corridor.tif is over 1 in places: the drivers take the animal round loops on its "
                "way. through_flow.tif, the pinch points and the ranks of stretches leave those out."
            )
        return notes

    def _solve(self, subject: Subject) -> tuple[Answer, dict[str, list[str]]]:
        answer: Answer = {}
        notes, obstacles = {}, []
        for case, scene in self.scenes.items():
            chain = scene.chain(subject)
            found = predict_passage(chain, self.origin, self.goal, self.within)
            notes[case] = self._describe(scene, chain, found)
            obstacles += [] if found.starts else [self._obstacle(chain)]
            del chain
            answer |= {(case, name): values for name, values in self._arrays(found).items()}
        if len(obstacles) == len(self.scenes):
            raise InputError(f"{obstacles[-1]}. Move it, raise `--margin`, or open a way with `--scenario`.")
        reach = [int(np.isfinite(answer[case, "travel"]).sum()) for case in self.scenes]
        if not obstacles and np.ptp(reach) > _NOTABLY_SMALLER * max(reach):
            notes[AFTER].append(
                f"The animal can reach {reach[1]:,} cells, and before could reach {reach[0]:,}. With less room to "
                "stray it arrives sooner and crosses more often, whatever lies on its way."
            )
        return with_difference(answer), notes

    def estimate(self) -> tuple[Answer, dict[str, list[str]]]:
        """With each case's notes."""
        return self._solve(next(iter(self.scenes.values())).subject)

    def __call__(self, subject: Subject) -> Answer:
        return self._solve(subject)[0]
