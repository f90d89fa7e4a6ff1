"""What an animal's fit is worth when the model may be wrong: for its own intervals, the lassos and the population."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.times import to_hours
from ctds_dask.inference.contrasts import map_covariance, map_estimate
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.glm import Trouble
from ctds_dask.inference.restraint import Restrained, fit_restrained
from ctds_dask.inference.robust.matrices import excess_over
from ctds_dask.inference.robust.of_paths import AVERAGED_PATHS, Rows, path_robustness
from ctds_dask.inference.robust.sandwich import Robustness
from ctds_dask.inference.robust.sharing import Footprint, shared_variance
from ctds_dask.inference.rubin import combine
from ctds_dask.runs import design_files
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.context import AnimalKeys, TaskContext
from ctds_dask.workflow.tasks import ImputationFits, StoredDesign, join_fits
from ctds_dask.workflow.work import Work

_UNLIMITED = (Trouble.NONE, Trouble.SEPARATED, Trouble.UNBOUNDED)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """An animal's terms as a population takes them, NaN where unknown.

    Attributes:
        robustness: of `estimate`.
        restrained: the terms that the data limit on one side only, which have a weak prior here.
        collinear: those that are unknown only because others repeat them.
        own_excess: what robustness adds to the animal's own fit, which has no such prior.
    """

    estimate: Floats
    model_covariance: Floats
    robustness: Robustness
    restrained: Bools
    collinear: Bools
    own_excess: Floats

    @property
    def covariance(self) -> Floats:
        return self.model_covariance + self.robustness.excess

    def mapped(self, mapping: Floats) -> "Evidence":
        """Of `mapping` (p, p) times the estimate."""
        robustness = replace(
            self.robustness,
            excess=map_covariance(mapping, self.robustness.excess),
            plain_excess=map_covariance(mapping, self.robustness.plain_excess),
        )
        return replace(
            self,
            estimate=map_estimate(mapping, self.estimate),
            model_covariance=map_covariance(mapping, self.model_covariance),
            robustness=robustness,
        )


def shared_by(herd: list[Evidence], weights: Floats) -> Floats:
    """What sharing places or days adds to the variance of a sum of the estimates, with these `weights` (animals, p)."""
    errors = np.nan_to_num(weights * np.sqrt([np.diag(one.covariance) for one in herd]))
    return shared_variance(
        [one.robustness.places for one in herd], [one.robustness.days for one in herd], errors
    )


def _gather(
    estimate: Floats, covariance: Floats, trouble: Ints, robustness: Robustness, restrained: Restrained | None
) -> Evidence:
    """`trouble` is (fits, p)."""
    evidence = Evidence(
        estimate=estimate,
        model_covariance=covariance,
        robustness=robustness,
        restrained=np.zeros(len(estimate), bool),
        collinear=np.any(trouble == Trouble.COLLINEAR, axis=0),
        own_excess=robustness.excess,
    )
    if restrained is None:
        return evidence
    known = np.isfinite(estimate) | restrained.loose
    known[0] = np.isin(trouble[:, 0], _UNLIMITED).all()
    return replace(
        evidence,
        estimate=np.where(known, restrained.solution, np.nan),
        model_covariance=np.where(np.outer(known, known), restrained.dispersion, np.nan),
        robustness=restrained.robustness or robustness,
        restrained=restrained.loose,
    )


def exact_evidence(fit: ExactFit) -> Evidence:
    assert fit.robustness is not None
    robustness = fit.robustness.of_first(len(fit.solution))
    return _gather(fit.estimate, fit.covariance, fit.trouble[None], robustness, fit.restrained)


def _read_paths(context: TaskContext, design: StoredDesign, fits: ImputationFits) -> dict[int, Rows]:
    """The first few that have a fit."""
    index = ("row", "col", "next_row", "next_col")
    imputations = chain.from_iterable(
        design_files.read_imputations(
            context.folder, part.file, context.columns, checksum=design.checksums[part.file], index=index
        )
        for part in design.parts
    )
    fitted = ((k, rows) for k, rows in imputations if np.isfinite(fits.solution[k]).all())
    return {
        k: Rows(
            time=to_hours(rows["time"]),
            move=np.where(
                rows["next_row"] == rows["row"],
                1 + rows["col"] - rows["next_col"],
                2 + rows["next_row"] - rows["row"],
            ),
            **{name: rows[name] for name in ("row", "col", "z", "tau", "x")},
        )
        for k, rows in islice(fitted, AVERAGED_PATHS)
    }


def _restrain(paths: dict[int, Rows], trouble: Ints, precision: Floats) -> Restrained | None:
    loose = np.any(trouble, axis=0) & np.isin(trouble, _UNLIMITED).all(axis=0)
    loose[0] = False
    if not loose.any():
        return None
    found = [
        fit for rows in paths.values() if (fit := fit_restrained(rows.x, rows.z, rows.tau, loose, precision))
    ]
    if not found or len(found) < len(paths):
        return None
    combined = combine(np.array([f.solution for f in found]), np.array([f.dispersion for f in found]), 1.0)
    return Restrained(loose, combined.estimate, combined.covariance)


def _beyond_rubin(
    context: TaskContext, keys: AnimalKeys, paths: dict[int, Rows], fits: ImputationFits
) -> Robustness:
    """Rubin's covariance already exceeds that of one path, so only what exceeds it too is added."""
    if not paths:
        nowhere = Footprint(np.empty(0, np.int64), np.empty((0, len(context.term_names))))
        nothing = np.zeros((len(context.term_names),) * 2)
        return Robustness(nothing, nothing, nowhere, nowhere)
    found = path_robustness(paths, fits, context.drivers, context.terms, context.surroundings(keys))
    fitted, within = np.isfinite(fits.solution).all(axis=1), fits.dispersion[list(paths)].mean(axis=0)
    rubins = combine(fits.solution[fitted], fits.dispersion[fitted], 1.0).covariance
    excess, plain_excess = (excess_over(rubins, within + more) for more in (found.excess, found.plain_excess))
    return replace(found, excess=excess, plain_excess=plain_excess)


def _weigh_paths(context: TaskContext, design: StoredDesign) -> Evidence:
    """Paths from an exact fit repeat its errors, so they take its allowance for them."""
    fits = join_fits([context.folder.get(part.key) for part in design.parts])
    keys, combined = design.parts[0].keys, combine(fits.estimate, fits.covariance, 1.0)
    if keys.exact_fit:
        source: ExactFit = context.folder.get(keys.exact_fit)
        assert source.robustness is not None
        robustness, restrained = source.robustness.of_first(len(source.solution)), source.restrained
    else:
        paths = _read_paths(context, design, fits)
        robustness = _beyond_rubin(context, keys, paths, fits)
        restrained = _restrain(paths, fits.trouble, context.bend_precision)
    return _gather(combined.estimate, combined.covariance, fits.trouble, robustness, restrained)


def _evidence_key(design: StoredDesign) -> str:
    return content_key("evidence", design.key)


def path_evidence(context: TaskContext, design: StoredDesign) -> Evidence:
    """Of Rubin's rules. The first method to ask stores it for the others."""
    key = _evidence_key(design)
    if stored := context.folder.find([key]):
        return stored[key]
    evidence = _weigh_paths(context, design)
    context.folder.put(key, evidence)
    return evidence


def keep_evidence(designs: Iterable[StoredDesign], work: Work) -> None:
    """Spare those records when the run clears its folder, for a method that is added later."""
    work.kept.update(_evidence_key(design) for design in designs)
