"""What a map is of: whose model, at what time, over which cells. Each choice is put into words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.given import UserDriver
from ctds_dask.design.drivers.product import Product
from ctds_dask.design.states import RHYTHM, Switching
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.layers.series import Series
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import Chain, build_chain, build_state_chain
from ctds_dask.prediction.stationary import Use, predict_use
from ctds_dask.workflow.inputs.read import Inputs

_MARGIN_SHARE, _LEAST_MARGIN = 0.2, 10
_RIM, _NOTABLY_AT_RIM = 0.05, 0.5


@dataclass(frozen=True)
class Subject:
    """Whose coefficients are mapped: an animal's, or with `animal` empty the population's of `animals`."""

    method: str
    animal: str
    animals: list[str]
    estimates: pd.DataFrame
    switching: Switching | None = None

    @property
    def beta(self) -> Floats:
        return self.estimates["estimate"].to_numpy(float)


def choose_subject(
    inputs: Inputs,
    estimates: pd.DataFrame,
    states: FittedStates,
    *,
    animal: str | None,
    method: str | None,
    headline: str | None,
) -> Subject:
    """By default the population, or the only animal, under the `headline` method or the first with estimates."""
    methods: Sequence[str] = inputs.study.methods
    if method is not None and method not in methods:
        raise InputError(f'the run has no method "{method}". {suggest(method, methods)}')
    fitted = estimates["animal"][estimates["level"] == "animal"].unique().tolist()
    if animal is not None and animal not in fitted:
        raise InputError(f'the run has no estimates for "{animal}". {suggest(animal, fitted)}')
    animal = animal or (fitted[0] if len(fitted) == 1 else "")
    level = "animal" if animal else "population"
    candidates = [method] if method else sorted(methods, key=lambda name: name != headline)
    for name in candidates:
        found = estimates[estimates["method"] == name]
        rows = found[(found["level"] == level) & (found["animal"] == animal)].set_index("term")
        rows = rows.reindex([INTERCEPT, *(term.name for term in inputs.terms)])
        if rows["estimate"].notna().any():
            herd = found["animal"][found["level"] == "animal"].unique().tolist()
            return Subject(name, animal, [animal] if animal else herd, rows, states.of(animal, name, inputs))
    raise InputError(
        f"{method or listing(methods)} gave no estimates for {animal or 'the population'}. "
        "Choose with `ctds map --animal` or `--method`."
    )


def _factors(driver: Driver) -> Iterator[Driver]:
    if isinstance(driver, Product):
        for factor in driver.factors:
            yield from _factors(factor)
    else:
        yield driver


def _personal(driver: Driver, surroundings: Surroundings) -> bool:
    """Whether the driver means nothing for an animal that is none in particular."""
    if "animal" not in driver.depends_on():
        return False
    try:
        return isinstance(driver, UserDriver) or bool(driver.unusable(surroundings))
    except InputError:
        return True


def _freeze(drivers: Mapping[str, Driver], surroundings: Surroundings, time: float, when: str) -> list[str]:
    """Refuse what cannot be held still, and say what is."""
    frozen, notes, now = [], [], np.array([time])
    for name, driver in drivers.items():
        depends, needs = driver.depends_within(surroundings), driver.needs()
        if "own_path" in depends:
            remedy = "Use `ctds simulate`"
            if isinstance(driver, UserDriver):
                remedy += ", or narrow its `depends_on`"
            raise InputError(
                f'"{name}" depends on where the animal has been, so a cell has no one rate. {remedy}.'
            )
        if not surroundings.animal and any(_personal(factor, surroundings) for factor in _factors(driver)):
            raise InputError(
                f'"{name}" differs from animal to animal, so the population has no map. '
                "Name one with `ctds map --animal`."
            )
        gaps = [
            key
            for key, column in needs.columns
            if np.isnan(surroundings.columns[key, column].at(surroundings.animal, now))
        ]
        for key in needs.rasters:
            if isinstance(raster := surroundings.rasters[key], Series) and raster.periods.index(now) < 0:
                gaps.append(key)
        if gaps:
            raise InputError(
                f'"{name}" has no {listing(gaps)} for {when}. Give `ctds map --at` another time.'
            )
        span = surroundings.clock.span
        if driver.varying and driver.varying.period is None and span and not span[0] <= time <= span[1]:
            raise InputError(f'the curve of "{name}" does not reach {when}. Give `--at` a time in the study.')
        if "time" in depends or driver.varying:
            frozen.append(name)
        others = [other for other in needs.animals if other != surroundings.animal]
        if others and all(np.isnan(surroundings.paths[other].position_at(now)[0]) for other in others):
            notes.append(f"{name} has no effect here: nothing is known of {listing(others)} at that time.")
        elif others:
            notes.append(
                f"For {name}, {listing(others)} is held still, on the straight line between its fixes."
            )
    if frozen:
        notes.insert(
            0, f"Frozen at {when}: {listing(frozen)}. The maps show what would follow if that lasted."
        )
    return notes


def _choose_box(inputs: Inputs, row: Ints, col: Ints, margin: float | None) -> Box:
    grid = inputs.grid
    usual = max(_MARGIN_SHARE * max(np.ptp(row), np.ptp(col)), _LEAST_MARGIN)
    pad = int(np.ceil(usual if margin is None else margin / grid.resolution))
    top, left = max(int(row.min()) - pad, 0), max(int(col.min()) - pad, 0)
    bottom, right = min(int(row.max()) + pad + 1, grid.rows), min(int(col.max()) + pad + 1, grid.cols)
    return Box(top, left, bottom - top, right - left)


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


class Scene:
    """A subject's model, frozen at `time` on `box`.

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
    ) -> None:
        self.inputs, self.subject, self.surroundings = inputs, subject, inputs.surroundings(subject.animal)
        tracks, zone = [inputs.tracks[animal] for animal in subject.animals], ZoneInfo(inputs.study.zone)
        if at is None:
            times = np.sort(np.concatenate([track.time for track in tracks]))
            self.time = float(times[len(times) // 2])
        else:
            self.time = (at if at.tzinfo else at.replace(tzinfo=zone)).timestamp() / 3600
        # On Windows, `fromtimestamp` refuses times before 1970.
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(self.time * 3600))
        when = moment.astimezone(zone).isoformat(" ")
        whose = subject.animal or f"an animal with the mean coefficients of the population of {len(tracks)}"
        self.notes = [f"The maps are for {whose}, by {subject.method}."]
        if subject.switching:
            self.notes.append("They count the time in every behavioural state, rest included.")
        self._time_was_given = at is not None
        self._when = when if self._time_was_given else f"{when} (the middle fix)"

        row, col = inputs.grid.cell_of(*np.concatenate([track.xy for track in tracks]).T)
        if not (on_grid := inputs.grid.holds(row, col)).any():
            raise InputError("no fix is on the grid.")
        self.box = whole = _choose_box(inputs, row[on_grid], col[on_grid], margin)
        if most_cells is not None and whole.size > most_cells:
            self.box = _cut(whole, row[on_grid], col[on_grid], most_cells)
            self.notes.append(
                f"To keep the run quick, they are cut from {whole.rows:,} × {whole.cols:,} cells to the "
                f"{self.box.rows:,} × {self.box.cols:,} where fixes are densest. `ctds map` draws them whole."
            )
        self.fixes, self.grid = self.box.number(row, col), self.box.on(inputs.grid)

    def _frozen(self) -> list[str]:
        drivers, switching = self.inputs.study.all_drivers, self.subject.switching
        if switching and RHYTHM in switching.drivers:
            drivers = {**drivers, "the rhythm of rest": switching.drivers[RHYTHM]}
        notes = _freeze(drivers, self.surroundings, self.time, self._when)
        if self._time_was_given and not notes:
            return ["Nothing in the model changes with time, so `--at` has no effect."]
        return notes

    def predict(self, beta: Floats) -> tuple[Chain, Use]:
        """Raises `InputError` if the model has no map."""
        self._frozen()
        drivers = self.inputs.study.all_drivers
        if switching := self.subject.switching:
            chain = build_state_chain(
                drivers, beta, switching, self.surroundings, box=self.box, time=self.time
            )
        else:
            chain = build_chain(drivers, beta, self.surroundings, box=self.box, time=self.time)
        return chain, predict_use(chain, self.fixes, self.grid.resolution)

    def describe(self, chain: Chain, use: Use) -> list[str]:
        """Everything that a reader of the maps should know."""
        walls = (
            "The map's edge, no-data and barriers"
            if self.surroundings.barriers
            else "The map's edge and no-data"
        )
        notes = [
            *self.notes,
            *self._frozen(),
            f"{walls} turn the animal back, so utilisation sums to 1 over the map.",
        ]
        if chain.unestimated:
            classes = listing(f"{name} ({count:,} cells)" for name, count in chain.unestimated.items())
            notes.append(f"Classes with no estimate are left out, as if they were barriers: {classes}.")
        if use.fixes < len(self.fixes):
            notes.append(
                f"{len(self.fixes) - use.fixes:,} of {len(self.fixes):,} fixes are not on mapped cells."
            )
        if use.patches[0] > 1:
            notes.append(
                f"The map falls into {use.patches[0]:,} disconnected patches, {use.patches[1]:,} with fixes. "
                "The model cannot compare them, so each has its share of the fixes."
            )
        rows, cols = (max(round(_RIM * side), 1) for side in use.layers.shape[1:])
        if (rim := 1 - np.nansum(use.layers[0, rows:-rows, cols:-cols])) > _NOTABLY_AT_RIM:
            notes.append(
                f"{rim:.0%} of the utilisation lies along the map's edge: the drivers lead off the map, so it "
                "is no home range."
            )
        return notes
