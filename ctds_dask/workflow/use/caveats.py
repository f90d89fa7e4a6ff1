"""When a figure is the model's long-run use, and when it can stand beside a step-selection coefficient."""

from collections.abc import Mapping, Sequence

import numpy as np

from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.states import RHYTHM, SWITCHING, StateModel
from ctds_dask.design.terms import Intercept
from ctds_dask.errors import listing
from ctds_dask.workflow.use.habitats import Habitat, effects_on_use, reader_of
from ctds_dask.workflow.use.resting import Joint

DILUTED = "The paths were imputed without regard to habitat, which dilutes it if fixes are sparse."
# Under weak selection, use is 1 + r times a step-selection coefficient. r is the correlation from fix to fix.
_LONG_STEPS = 0.25


def is_persistence(driver: Driver) -> bool:
    return type(driver) is Persistence


def _conditions(drivers: Mapping[str, Driver], surroundings: Surroundings) -> list[str]:
    """What keeps the model's use from being a product of one factor for each habitat."""
    changing, products, others = [], [], []
    for name, driver in drivers.items():
        if reader_of(driver) or is_persistence(driver):
            if driver.varying or "time" in driver.depends_within(surroundings):
                changing.append(name)
        elif driver.kind == "product":
            products.append(name)
        elif type(driver) not in (Intercept, TableValue):  # These change every rate alike.
            others.append(name)
    sentences = (
        (
            changing,
            "It is the use that would settle if the rasters stood still and effects kept their means ({}).",
        ),
        (products, "It leaves out the products ({}), so it holds where they are zero."),
        (others, "It leaves out where other drivers lead the animal ({})."),
    )
    return [sentence.format(listing(names)) for names, sentence in sentences if names]


def _of_states(habitat: Habitat, model: StateModel, joints: Sequence[Joint]) -> tuple[list[str], list[str]]:
    """Conditions, and approximations."""
    resting = [joint for joint in joints if joint.count > 1]
    if not resting:
        return [], []
    conditions = []
    others = [name for name, driver in model.switching.items() if not habitat.is_read_by(driver)]
    if others and len(others) < len(model.switching):
        names = ["the rhythm" if name == RHYTHM else name.removesuffix(SWITCHING) for name in others]
        conditions.append(f"The part for rest is at typical values of {listing(names)}.")
    share = np.mean([joint.moves_at_rest[0] for joint in resting])
    how_many = f"{100 * share:.2g} %" if share >= 0.001 else "under 0.1 %"
    approximations = [f"It ignores the moves made at rest, {how_many} of all, which heed no habitat."]
    if any(joint.count > 2 for joint in resting):
        if len(others) < len(model.switching):
            approximations.append("With several moving states, the part for rest holds to first order.")
        if set(model.per_state) & set(habitat.drivers):
            approximations.append("It takes the mean of the moving states' coefficients.")
    return conditions, approximations


def judge_basis(
    habitat: Habitat,
    model: StateModel,
    joints: Sequence[Joint],
    surroundings: Surroundings,
    relatives: Sequence[str],
) -> tuple[str, list[str]]:
    """`exact`, `approximate` or `conditional`, and the reasons. The habitat's `relatives` come from its own source."""
    conditions, approximations = _of_states(habitat, model, joints)
    conditions = _conditions(model.drivers, surroundings) + conditions
    if relatives:
        conditions.append(
            f"It holds {listing(relatives)} constant, though that is made from the same raster. Where the two go "
            "together, it is only part of the use."
        )
    asides = []
    if any(map(is_persistence, model.drivers.values())):
        if any(reader_of(driver) and effects_on_use(driver)[1] for driver in model.drivers.values()):
            approximations.append("Persistence is allowed for as if patches were wider than a straight run.")
        else:
            asides.append("With persistence it holds away from edges and barriers.")
    basis = "exact"
    if conditions or approximations:
        basis = "conditional" if conditions else "approximate"
    return basis, conditions + approximations + asides


def judge_step_selection(habitat: Habitat, correlation: float, *, rests: bool, blind: bool) -> str:
    """How the figure stands to the coefficient of a step-selection function fitted to the same fixes."""
    if not habitat.steers:
        return "not comparable: no driver lets the animal steer by it"
    if blind:
        return "not comparable: imputation may have diluted it"
    if np.isnan(correlation):
        return "not known: it hardly varies at the fixes"
    if correlation <= _LONG_STEPS:
        return "comparable: steps are long beside the patches"
    if habitat.slows or rests:
        return "not comparable: steps are short beside the patches, and speed depends on them"
    return "once to twice as large: steps are not long beside the patches"
