"""From a study's inputs to every method's findings."""

from dataclasses import dataclass

from ctds_dask.errors import InputError
from ctds_dask.imputation.models import Ctds
from ctds_dask.workflow.exact_fits import Advice, advise
from ctds_dask.workflow.fan_out import StoredDesign, fit_chains, fit_movements, impute_all, make_model
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.roster import Animal, list_reasons, require_some, screen_animals
from ctds_dask.workflow.reduce import Finding, apply_method
from ctds_dask.workflow.tasks import Fitted, Imputed, Model
from ctds_dask.workflow.work import Work


@dataclass(frozen=True)
class Analysis:
    """Each mapping is by animal."""

    model: Model
    roster: dict[str, Animal]
    movements: dict[str, Fitted]
    designs: dict[str, StoredDesign]
    fits: dict[str, Imputed]
    findings: list[Finding]


def admit_animals(inputs: Inputs) -> tuple[dict[str, Animal], dict[str, Advice]]:
    """The roster, and advice on each exact fit. Raises if no animal can be fitted."""
    roster, study = screen_animals(inputs), inputs.study
    usable = [name for name, animal in roster.items() if animal.status == "ok"]
    require_some(roster, len(usable))
    if not study.fits_exactly:
        return roster, {}
    said = {
        name: advise(study.all_drivers, inputs.surroundings(name), study.exact.max_time) for name in usable
    }
    if all(advice.refused for advice in said.values()):
        reasons = list_reasons([Animal(name, reason=advice.text) for name, advice in said.items()])
        raise InputError(f"the exact likelihood suits no animal.{reasons}")
    return roster, said


def analyse(inputs: Inputs, roster: dict[str, Animal], work: Work) -> Analysis:
    study, model = inputs.study, make_model(inputs, work)
    movers, movements = fit_movements(model, inputs, roster, work)
    chains = fit_chains(model, inputs, roster, movers, work) if isinstance(study.imputation, Ctds) else {}
    designs, fits = impute_all(model, inputs, roster, movers, movements, chains, work)
    findings = [
        finding
        for name in study.methods
        for finding in apply_method(name, model, study, designs, roster, work, inputs.traits)
    ]
    require_some(roster, len(findings))
    for animal in filter(None, (finding.animal for finding in findings)):
        roster[animal].estimated = True
    return Analysis(model, roster, movements, designs, fits, findings)
