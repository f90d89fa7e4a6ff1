"""From a study's inputs to every method's findings."""

from dataclasses import dataclass

from ctds_dask.errors import InputError
from ctds_dask.workflow.exact_advice import Advice, advise, paths_to_draw
from ctds_dask.workflow.fan_out import FanOut
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.roster import Animal, list_reasons, require_some
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.reduce import Finding, ImputedHerd, apply_methods
from ctds_dask.workflow.tasks import FittedMovement, ImputationFits
from ctds_dask.workflow.work import Work


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Each mapping is by animal."""

    herd: ImputedHerd
    movements: dict[str, FittedMovement]
    fits: dict[str, ImputationFits]
    findings: list[Finding]


def admit_animals(inputs: Inputs) -> tuple[dict[str, Animal], dict[str, Advice]]:
    """The roster, and advice on each exact fit. Raises if no animal can be fitted."""
    roster, study = screen_animals(inputs), inputs.study
    usable = [name for name, animal in roster.items() if animal.status == "ok"]
    require_some(roster, len(usable))
    if not study.fits_exactly:
        return roster, {}
    paths = paths_to_draw(study.imputation)
    advice = {
        name: advise(study.state_model, inputs.surroundings(name), study.exact, paths) for name in usable
    }
    needed_by_all = paths or list(study.methods) == ["exact"]
    if needed_by_all and all(own.refused for own in advice.values()):
        reasons = list_reasons([Animal(name, reason=own.text) for name, own in advice.items()])
        raise InputError(f"the exact likelihood suits no animal.{reasons}")
    return roster, advice


def analyse(inputs: Inputs, roster: dict[str, Animal], work: Work) -> Analysis:
    fan_out = FanOut(inputs, roster, work)
    fan_out.fit_paths()
    designs, fits = fan_out.impute()
    herd = ImputedHerd(
        study=inputs.study, context=fan_out.context, traits=inputs.traits, roster=roster, designs=designs
    )
    return Analysis(herd=herd, movements=fan_out.movements, fits=fits, findings=apply_methods(herd, work))
