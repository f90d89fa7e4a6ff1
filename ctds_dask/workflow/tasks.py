"""The work done for one animal: fit its movement, then draw, discretise, design and fit each imputation.

Tasks are idempotent. They carry keys, read their inputs from the run folder, and write their results to it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.streams import stream
from ctds_dask.core.track import Path, StatePath
from ctds_dask.design.barriers import Barriers
from ctds_dask.design.detours import Detours, detour_counts
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import Design, build_design
from ctds_dask.design.visits import count_visits, discretise
from ctds_dask.imputation.models import Movement
from ctds_dask.inference.exact.paths import PathSampler
from ctds_dask.inference.glm import Fit, fit_glm
from ctds_dask.runs import design_files
from ctds_dask.runs.checksums import checksum_of
from ctds_dask.workflow.context import AnimalKeys, TaskContext, cached_record


@dataclass(frozen=True)
class FittedMovement:
    """A fitted movement model, and the size of a path that it draws."""

    movement: Movement
    steps: int
    visits: int


@dataclass(frozen=True, kw_only=True)
class DesignPart:
    """Some imputations of one animal, which make one design file.

    Attributes:
        others: the animals that its drivers point at.
        design_key: the same for all of the animal's parts.
        numbers: which imputations.
    """

    keys: AnimalKeys
    others: tuple[AnimalKeys, ...]
    design_key: str
    numbers: range

    @property
    def animal(self) -> str:
        return self.keys.animal

    @property
    def key(self) -> str:
        return f"{self.design_key}-{self.numbers.start}-{self.numbers.stop}"

    @property
    def file(self) -> str:
        return design_files.design_name(self.animal, self.design_key, self.numbers)

    def size_among(self, sizes: Mapping[str, int]) -> int | None:
        """The size of its file, staged or published, given those of the run folder's files."""
        return sizes.get(design_files.staged(self.file), sizes.get(self.file))


@dataclass(frozen=True, kw_only=True)
class StoredDesign:
    """Where one animal's imputations are: all that a method needs to carry to a worker.

    Attributes:
        key: names the rows, whatever files they are in.
        checksums: of the parts' files, by name.
        rows: over all imputations.
        time_quantiles: of the fixes on the rasters, evenly spaced in probability, from which folds are cut.
    """

    key: str
    parts: tuple[DesignPart, ...]
    checksums: dict[str, str]
    rows: int
    time_quantiles: Floats

    @property
    def animal(self) -> str:
        return self.parts[0].animal

    @property
    def draws(self) -> int:
        return self.parts[-1].numbers.stop


@dataclass(frozen=True)
class ImputationFits(Fit):
    """The stacked GLMs of some imputations, and each one's `rows`, `hours` and `detours`.

    Attributes:
        size: of their design files together.
        checksums: of those files, by name.
    """

    rows: Ints
    hours: Floats
    detours: Floats
    size: int
    checksums: dict[str, str]


def fit_movement(context: TaskContext, keys: AnimalKeys) -> FittedMovement:
    track = context.folder.get(keys.track)
    movement = context.imputation.fit(track, context.grid.resolution)
    trial = context.imputation.sampler(track, movement)(0, stream(0, keys.animal, purpose="trial"))
    fitted = FittedMovement(movement, len(trial.time), count_visits(trial, context.grid))
    context.folder.put(keys.movement, fitted)
    return fitted


def draw_paths(
    context: TaskContext, keys: AnimalKeys, others: Sequence[AnimalKeys], numbers: range
) -> Iterator[Surroundings]:
    """For each imputation, the surroundings with every animal's path: the same whichever task draws it."""
    pathless, folder, own = context.surroundings(keys), context.folder, keys.animal
    detours = Detours(pathless.barriers) if isinstance(pathless.barriers, Barriers) else None
    samplers = {}
    for one in (keys, *others):
        track, movement = folder.get(one.track), folder.get(one.movement).movement
        samplers[one.animal] = context.imputation.sampler(track, movement, detours)
    chain = PathSampler(folder.get(keys.exact_fit), context.state_model) if keys.exact_fit else None
    # Made one after another, the streams cost a fraction of what they would between the paths.
    streams = {(animal, k): stream(context.seed, animal, k) for k in numbers for animal in samplers}
    for k in numbers:
        paths = {animal: draw(k, streams.pop((animal, k))) for animal, draw in samplers.items()}
        if chain:
            paths[own] = chain.draw(replace(pathless, paths=paths), stream(context.seed, own, k, "chain"))
        yield replace(pathless, paths=paths)


def _paths_and_designs(context: TaskContext, part: DesignPart) -> Iterator[tuple[Path, Design]]:
    for surroundings in draw_paths(context, part.keys, part.others, part.numbers):
        path = cast(Path, surroundings.paths[part.animal])
        visits = discretise(path, context.grid)
        drawn = path if isinstance(path, StatePath) else None
        yield path, build_design(visits, context.drivers, surroundings, drawn)


def build_designs(context: TaskContext, part: DesignPart) -> Iterator[Design]:
    """The rows of each imputation that are fitted."""
    return (design.moving() for _, design in _paths_and_designs(context, part))


def fit_design(context: TaskContext, keys: AnimalKeys, design: Design) -> Fit:
    """The GLM of one imputation.

    Paths from an exact fit show whatever they were drawn with, so a term that it cannot estimate is marked here too.
    """
    fit = fit_glm(design.x, design.z, design.tau, context.bend_precision)
    if not keys.exact_fit:
        return fit
    unknown = cached_record(context.folder, keys.exact_fit).trouble
    return replace(fit, trouble=np.where(unknown != 0, unknown, fit.trouble))


def impute(context: TaskContext, part: DesignPart) -> ImputationFits:
    designs, glms, detours = [], [], []
    for path, design in _paths_and_designs(context, part):
        designs.append(design)
        glms.append(fit_design(context, part.keys, design.moving()))
        detours.append(detour_counts(path))
    file = design_files.encode_designs(part.animal, part.numbers, designs, context.columns)
    context.folder.write(design_files.staged(part.file), file)
    fits = ImputationFits(
        **{field.name: np.array([getattr(glm, field.name) for glm in glms]) for field in fields(Fit)},
        rows=np.array([len(design.z) for design in designs]),
        hours=np.array([design.hours for design in designs]),
        detours=np.array(detours, dtype=float),
        size=len(file),
        checksums={part.file: checksum_of(file)},
    )
    # Written last: the record vouches for the file.
    context.folder.put(part.key, fits)
    return fits


def join_fits(parts: Sequence[ImputationFits]) -> ImputationFits:
    names = (field.name for field in fields(ImputationFits) if field.name not in ("size", "checksums"))
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    checksums = {name: checksum for part in parts for name, checksum in part.checksums.items()}
    return ImputationFits(**joined, size=sum(part.size for part in parts), checksums=checksums)
