"""What the results of each stage of the fan-out mean for an animal: its status, its facts and its notes."""

from collections.abc import Mapping, Sequence

from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import Track
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.exact_advice import describe_exact
from ctds_dask.workflow.inputs.roster import Animal
from ctds_dask.workflow.tasks import DesignPart, FittedMovement, ImputationFits, StoredDesign, join_fits

_NOTABLY_CENSORED, _NOTABLY_DIVERTED = 0.1, 0.05


def note_movements(animal: Animal, results: Mapping[str, FittedMovement | Failure]) -> None:
    """`results` are its own, then those of the animals that it points at. It fails with any of them."""
    for name, result in results.items():
        if isinstance(result, Failure):
            animal.fail("movement model" if name == animal.id else f"movement model of {name}", result)
        elif name == animal.id:
            animal.notes += result.movement.notes


def note_exact_fit(animal: Animal, result: ExactFit | Failure, track: Track, context: TaskContext) -> None:
    if isinstance(result, Failure):
        animal.fail("exact likelihood", result)
    else:
        animal.notes += describe_exact(result, track, context)


def gather_design(
    context: TaskContext,
    animal: Animal,
    parts: Sequence[DesignPart],
    results: Sequence[ImputationFits | Failure],
) -> tuple[StoredDesign, ImputationFits] | None:
    """The animal's whole design and its fits, from each part's result; or None, and its status says why."""
    whole = []
    for result in results:
        if isinstance(result, Failure):
            animal.fail("imputation", result)
            return None
        whole.append(result)
    fits = join_fits(whole)
    _note_imputations(animal, fits)
    if context.barriers:
        _note_detours(animal, fits.detours)
    if animal.status != "ok":
        return None
    design = StoredDesign(
        key=content_key(parts[0].design_key, context.imputation.draws),
        parts=tuple(parts),
        checksums=fits.checksums,
        rows=int(fits.rows.sum()),
        time_quantiles=animal.time_quantiles,
    )
    return design, fits


def _note_imputations(animal: Animal, fits: ImputationFits) -> None:
    tracked = animal.facts["hours_tracked"]
    censored = round(max(tracked - float(fits.hours.mean()), 0.0), 6)
    animal.facts |= {"hours_censored": censored, "moves": float(fits.moves.mean())}
    if not fits.rows.any():
        animal.skip("no usable time: a driver is unknown all along its paths")
    elif not fits.moves.any():
        animal.skip("no moves: its paths never leave a cell. A finer grid may help")
    elif censored > _NOTABLY_CENSORED * tracked:
        animal.notes.append(
            f"Over {_NOTABLY_CENSORED:.0%} of the tracked time is off the rasters, on no-data or cut by "
            "barriers, and is left out (`hours_censored` in animals.csv)."
        )


def _note_detours(animal: Animal, counts: Floats) -> None:
    """Record what barriers did to its paths, from each one's `detour_counts`."""
    redrawn, rerouted, hours, cut, moves = counts.mean(axis=0).tolist()
    animal.facts |= {
        "intervals_redrawn": redrawn,
        "stretches_rerouted": rerouted,
        "hours_rerouted": hours,
        "hours_cut": cut,
        "moves_rerouted": moves,
    }
    if (
        hours + cut > _NOTABLY_DIVERTED * animal.facts["hours_tracked"]
        or moves > _NOTABLY_DIVERTED * animal.facts["moves"]
    ):
        animal.notes.append(
            f"Over {_NOTABLY_DIVERTED:.0%} of the tracked time or of the moves was rerouted round barriers or "
            "cut out (`hours_rerouted`, `moves_rerouted` and `hours_cut` in animals.csv). Detours hug the barrier, "
            "which biases persistence and the drivers that go with its edge."
        )
