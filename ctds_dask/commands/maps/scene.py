"""What a map is of: whose model, at what time, over which cells. Each choice is put into words."""

import copy
from datetime import datetime

import numpy as np

from ctds_dask.commands.maps.room import require_room
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.maps.world import World
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.box import Box, box_around
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.stationary import Use, predict_use
from ctds_dask.workflow.inputs.read import Inputs

_MARGIN_SHARE, _LEAST_MARGIN = 0.2, 10
_RIM, _NOTABLY_AT_RIM = 0.05, 0.5


def _choose_box(inputs: Inputs, row: Ints, col: Ints, margin: float | None) -> Box:
    usual = max(_MARGIN_SHARE * max(np.ptp(row), np.ptp(col)), _LEAST_MARGIN)
    pad = int(np.ceil(usual if margin is None else margin / inputs.grid.resolution))
    return box_around(row, col).grown(pad, inputs.grid)


def _cut(box: Box, row: Ints, col: Ints, cells: int) -> Box:
    """A part of at most `cells` cells, where the fixes are densest."""
    rows = min(box.rows, max(int(cells**0.5), cells // box.cols))
    cols = min(box.cols, cells // rows)
    row, col = (axis[:: len(axis) // 2000 + 1] for axis in (row, col))
    near = (np.abs(row[:, None] - row) < rows // 2) & (np.abs(col[:, None] - col) < cols // 2)
    best = near[near.sum(axis=1).argmax()]
    top = np.clip((row[best].min() + row[best].max() - rows + 1) // 2, box.top, box.top + box.rows - rows)
    left = np.clip((col[best].min() + col[best].max() - cols + 1) // 2, box.left, box.left + box.cols - cols)
    return Box(int(top), int(left), rows, cols)


def _share_at_rim(use: Floats) -> float:
    rows, cols = (max(round(_RIM * side), 1) for side in use.shape)
    return float(1 - np.nansum(use[rows:-rows, cols:-cols]))


class Scene:
    """A subject's model, frozen at `time` on `box`, for the `command` that asks.

    `margin` is in metres. A box of over `most_cells` is cut down.
    """

    def __init__(
        self,
        inputs: Inputs,
        subject: Subject,
        *,
        at: datetime | None = None,
        margin: float | None = None,
        most_cells: int | None = None,
        command: str = "map",
    ) -> None:
        self.subject, self.world = subject, World.of(inputs, subject, command)
        tracks = [inputs.tracks[animal] for animal in subject.animals]
        if at is None:
            times = np.sort(np.concatenate([track.time for track in tracks]))
            self.time = float(times[len(times) // 2])
        else:
            self.time = self.world.hours_of(at)
        self.notes = [f"The maps are for {subject.whose}, by {subject.method}."]
        if subject.switching:
            self.notes.append("They count the time in every behavioural state, rest included.")
        self._time_was_given, self.elsewhere = at is not None, False

        row, col = inputs.grid.cell_of(*np.concatenate([track.xy for track in tracks]).T)
        if not (on_grid := inputs.grid.holds(row, col)).any():
            raise InputError("no fix is on the grid.")
        self.box = whole = _choose_box(inputs, row[on_grid], col[on_grid], margin)
        self.round_fixes = box_around(row[on_grid], col[on_grid])
        if most_cells is not None and whole.size > most_cells:
            self.box = _cut(whole, row[on_grid], col[on_grid], most_cells)
            self.notes.append(
                f"To keep the run quick, they are cut from {whole.rows:,} × {whole.cols:,} cells to the "
                f"{self.box.rows:,} × {self.box.cols:,} where fixes are densest. `ctds map` draws them whole."
            )
        self.fixes, self.grid = self.box.number(row, col), self.box.on(inputs.grid)

    def under(self, changed: Inputs) -> "Scene":
        """The same in a scenario's landscape. Another grid is covered whole."""
        other, grid = copy.copy(self), changed.grid
        other.world = World.of(changed, self.subject, self.world.command)
        if grid != self.world.surroundings.grid:
            other.box, other.grid, other.elsewhere = Box(0, 0, grid.rows, grid.cols), grid, True
        return other

    def require_room(self) -> int:
        """The bytes that solving it takes."""
        remedy = "Name one `--animal`, lower `--margin`, or run on a coarser grid."
        return require_room(self.world, self.box, "Clip the rasters." if self.elsewhere else remedy)

    def chain(self, subject: Subject) -> Chain:
        """With the coefficients of `subject`, which may be drawn. Raises `InputError` if the model has no map."""
        self.world.require_rates()
        self.world.require_known(self.time, f"Give `ctds {self.world.command} --at` another time.")
        return self.world.chain(subject, self.box, self.time)

    def predict(self, subject: Subject) -> tuple[Chain, Use]:
        chain = self.chain(subject)
        fixes = np.arange(self.box.size) if self.elsewhere else self.fixes
        return chain, predict_use(chain, fixes, self.grid.resolution)

    def _frozen(self) -> list[str]:
        when = self.world.describe_time(self.time) + ("" if self._time_was_given else " (the middle fix)")
        notes = self.world.notes_on_others(self.time)
        if changing := self.world.changing():
            return [
                f"Frozen at {when}: {listing(changing)}. The maps show what would follow if that lasted.",
                *notes,
            ]
        if self._time_was_given and not notes:
            return ["Nothing in the model changes with time, so `--at` has no effect."]
        return notes

    def assumptions(self, chain: Chain, consequence: str) -> list[str]:
        """Of any prediction from the chain. The `consequence` is that of its walls."""
        barriers = self.world.surroundings.barriers
        walls = "The map's edge, no-data and barriers" if barriers else "The map's edge and no-data"
        notes = [
            *self.notes,
            *self._frozen(),
            f"{walls} turn the animal back, so {consequence}.",
            *self.world.notes_on_classes(chain),
        ]
        if beyond := (self.world.opened(self.box) < 0).sum():
            notes.append(
                f"Of the cells that the scenario opens, {beyond:,} lie beyond the map. Raise `--margin`."
            )
        return notes

    def describe(self, chain: Chain, use: Use) -> list[str]:
        """Everything that a reader of the maps should know."""
        notes = self.assumptions(chain, "utilisation sums to 1 over the map")
        if use.fixes < len(self.fixes) and not self.elsewhere:
            notes.append(
                f"{len(self.fixes) - use.fixes:,} of {len(self.fixes):,} fixes are not on mapped cells."
            )
        if use.patches[0] > 1:
            held = "" if self.elsewhere else f", {use.patches[1]:,} with fixes"
            notes.append(
                f"The map falls into {use.patches[0]:,} disconnected patches{held}. The model cannot compare "
                f"them, so each has its share of the {'cells' if self.elsewhere else 'fixes'}."
            )
        if (rim := _share_at_rim(use.layers[0])) > _NOTABLY_AT_RIM:
            notes.append(
                f"{rim:.0%} of the utilisation lies along the map's edge: the drivers lead off the map, so it "
                "is no home range."
            )
        return notes
