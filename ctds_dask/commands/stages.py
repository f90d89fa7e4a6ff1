"""A study's stages one at a time, in this process, for notebooks."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctds_dask.core.streams import stream
from ctds_dask.core.track import Path, StatePath, Track
from ctds_dask.design.detours import Detours
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import Design, build_design
from ctds_dask.design.terms import INTERCEPT, bend_precision
from ctds_dask.design.visits import Visits, discretise
from ctds_dask.errors import InputError, suggest
from ctds_dask.imputation.models import Movement
from ctds_dask.inference.exact.drivers import AVERAGED_IMPUTATIONS, follows_paths
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.fit import fit_exact
from ctds_dask.inference.exact.paths import PathSampler
from ctds_dask.inference.glm import Fit, fit_glm
from ctds_dask.inference.rubin import Combined, combine, complete_df
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.workflow.exact_advice import advise
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.inputs.roster import MIN_FIXES


class Stages:
    """Each stage of a study, without Dask or a run folder. The numbers are those that `run` gives.

    Attributes:
        grid: the analysis grid.
        animals: the study's animals.
        terms: the names of the coefficients, the intercept first.
    """

    def __init__(self, study: StudyLike) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="ctds-")
        self._inputs = read_inputs(load_study(study), self._scratch.name)
        self._study = self._inputs.study
        self._movements: dict[str, Movement] = {}
        self._samplers: dict[str, PathSampler] = {}
        self._detours = Detours(self._inputs.barriers) if self._inputs.barriers else None
        self.grid = self._inputs.grid
        self.animals = self._inputs.animals
        self.terms = [INTERCEPT, *(term.name for term in self._inputs.terms)]

    def track(self, animal: str) -> Track:
        """The animal's clean fixes on the grid's axes."""
        if not isinstance(animal, str):
            raise InputError(f'an animal\'s id is text: write "{animal}", in quotes.')
        if animal not in self._inputs.tracks:
            raise InputError(f'the study has no animal "{animal}". {suggest(animal, self._inputs.tracks)}')
        return self._inputs.tracks[animal]

    def movement(self, animal: str) -> Movement:
        """The imputation model fitted to its track."""
        if animal not in self._movements:
            if (count := len(self.track(animal).time)) < MIN_FIXES:
                raise InputError(f"{animal} has too few fixes: {count} usable, and {MIN_FIXES} are needed.")
            self._movements[animal] = self._study.imputation.fit(self.track(animal), self.grid.resolution)
        return self._movements[animal]

    def path(self, animal: str, imputation: int = 0) -> Path:
        """One draw of its path, given the fixes."""
        if self._study.imputation.model != "ctds":
            return self._walk(animal, imputation)
        if animal not in self._samplers:
            self._samplers[animal] = self._fit_sampler(animal)
        rng = stream(self._study.seed, animal, imputation, "chain")
        return self._samplers[animal].draw(self._surroundings(animal, imputation), rng)

    def _fit_sampler(self, animal: str) -> PathSampler:
        model, settings = self._study.state_model, self._study.exact
        count = AVERAGED_IMPUTATIONS if any(map(follows_paths, model.drivers.values())) else 1
        imputations = [self._surroundings(animal, k) for k in range(count)]
        if (advice := advise(model, imputations[0], settings, self._study.imputation.draws)).refused:
            raise InputError(f"{animal}: {advice.text}")
        fit = fit_exact(
            advice.model,
            imputations[0],
            LocalEvaluator(model.all_drivers, imputations),
            profiled=[False] * len(self.terms),
            max_hours=settings.max_time,
            rough=advice.cost.rough,
        )
        return PathSampler(fit, model)

    def _walk(self, animal: str, imputation: int) -> Path:
        draw = self._study.imputation.sampler(self.track(animal), self.movement(animal), self._detours)
        return draw(imputation, stream(self._study.seed, animal, imputation))

    def _surroundings(self, animal: str, imputation: int) -> Surroundings:
        others = [other for other in self._study.needs().animals if len(self.track(other).time) >= MIN_FIXES]
        paths = {name: self._walk(name, imputation) for name in (animal, *others)}
        return replace(self._inputs.surroundings(animal), paths=paths)

    def visits(self, animal: str, imputation: int = 0) -> Visits:
        """That path as stays in cells."""
        return discretise(self.path(animal, imputation), self.grid)

    def design(self, animal: str, imputation: int = 0) -> Design:
        """Those visits as Poisson rows."""
        track = self.track(animal)
        for name, driver in self._study.drivers.items():
            if reason := driver.unusable(self._inputs.surroundings(animal)):
                raise InputError(f"{animal}: drivers.{name}: {reason}")
            driver.check(track)
        surroundings, path = self._surroundings(animal, imputation), self.path(animal, imputation)
        surroundings = replace(surroundings, paths={**surroundings.paths, animal: path})
        drawn = path if isinstance(path, StatePath) else None
        return build_design(discretise(path, self.grid), self._study.all_drivers, surroundings, drawn)

    def fit(self, design: Design) -> Fit:
        """The Poisson GLM of a design, leaving out any time at rest."""
        moving = design.moving()
        return fit_glm(moving.x, moving.z, moving.tau, bend_precision(self._inputs.terms))

    def combine(self, fits: Sequence[Fit]) -> Combined:
        """Rubin's rules over the fits of several imputations. Its `se` is a run's `model_se`."""
        estimates, covariances = np.array([f.estimate for f in fits]), np.array([f.covariance for f in fits])
        return combine(estimates, covariances, complete_df(np.array([f.moves for f in fits]), estimates))
