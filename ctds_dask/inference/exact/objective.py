"""What the search climbs: the log likelihood of an animal's fixes, and the log prior."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import bend_precision, list_terms
from ctds_dask.errors import InputError
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.budget import Budget, Effort, expect_effort
from ctds_dask.inference.exact.coordinates import Coordinates
from ctds_dask.inference.exact.evaluators import Evaluator
from ctds_dask.inference.exact.fixes import Fixes
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import GRADIENT, SCORES, VALUE, Evaluation, ResidualMap, Wanted
from ctds_dask.inference.exact.search import Point, ValueAndGradient
from ctds_dask.inference.exact.state_coordinates import StateCoordinates, list_slopes
from ctds_dask.inference.exact.windows import FULL, ROUGH, ROUGH_LOSS, allowed_loss, on_cells
from ctds_dask.inference.glm import standardise

# Typical rates of this many times the fixes' pace have run away.
_RUNAWAY_PACES = 4.5
_COORDINATE_CELLS = 100
_SCORED_INTERVALS, _RUN = 1500, 25
_INTERVALS_PER_KNOT = 1.5
_ROUGHLY, _ROUGHLY_AN_INTERVAL = 0.1, 3e-4
# Windows are planned again once a behaviour's speed, or its rate of ending, has changed by more than this in the log.
_OUTGROWN = 0.4
# With persistence, time grows in step with the highest rate. So rates level off above this many times travel's, or
# fewer in a long interval.
_CEILING, _LOWEST_CEILING = 20.0, 3.0


class Objective:
    """The sum of the parts' log likelihoods at a point θ of `coordinates`, and of the log prior there.

    If it is `rough`, its working windows are cheap ones, and `refine` moves their maximum to where it should be.

    Attributes:
        terms: of all the likelihood's columns but the intercept: β's, then those of switching.
        rows: (p, n) the values of β's terms at some open moves. `columns` (r, n) are the same, whitened.
        constant, lost, blind: which terms those values cannot tell, as `standardise` gives them.
        most_in_play: the most states that are being tried, or were chosen.
        probes: if there are `probed_maps`, the points at which the curvature was last measured, then the peak.
        planned: the θ for which the working windows were planned.
        restraint: (p,) the precision of a prior on each of β's terms, about zero. Most have none.
    """

    def __init__(
        self,
        model: StateModel,
        surroundings: Surroundings,
        evaluator: Evaluator,
        budget: Budget,
        rough: bool = False,
    ) -> None:
        assert surroundings.track is not None
        self.model, self.budget, self.rough = model, budget, rough
        self.fineness = ROUGH if rough else FULL
        loss = self.fineness.loss(int(surroundings.track.joined.sum()), states=1)
        self.fixes = Fixes(model, surroundings, evaluator, budget, fineness=self.fineness, loss=loss)
        self.pace, cells, is_open = self.fixes.parts[0].pace, self.fixes.cells, self.fixes.is_open
        self.planned: Floats = np.empty(0)
        self.most_in_play = 1
        self.probed_maps: tuple[ResidualMap, ...] = ()
        self.probes: list[tuple[Floats, list[Evaluation]]] = []
        self.terms, self._all_rows = list_terms(model.all_drivers, surroundings), cells[:, is_open]
        size = 1 + sum(term.driver in model.drivers for term in self.terms)
        self.rows = self._all_rows[:size]
        self.restraint = bend_precision(self.terms[: size - 1])
        if not self.rows.size:
            raise InputError("no interval between fixes has every driver known.")
        self.columns, to_beta, self.constant, self.lost, self.blind = standardise(
            self.rows[1:], self.restraint
        )
        # A bend that none of these moves shows must still have a size.
        self.columns = np.hstack([self.columns, to_beta[self.restraint > 0].T])
        cells = cells[:size, is_open.all(axis=1)]
        some = cells[:, :: cells.shape[1] // _COORDINATE_CELLS + 1]
        self._base = Coordinates(to_beta, np.tensordot(to_beta.T, some, 1))
        self.use_states(1)
        if model.most > 1:
            self.restraint += np.where(self._finer_than_the_fixes(), self.rows.var(axis=1), 0.0)

    def _finer_than_the_fixes(self) -> list[bool]:
        """Which of β's terms are splines that can bend between two fixes, and so could run away unseen."""
        closest = _INTERVALS_PER_KNOT * self.coordinates.usual_hours
        fine = [name for name, d in self.model.drivers.items() if d.varying and d.varying.knots < closest]
        return [
            False,
            *(bool(term.varies) and term.driver in fine for term in self.terms[: len(self.rows) - 1]),
        ]

    def use_states(self, count: int) -> None:
        hours = np.concatenate([np.diff(part.time)[part.joined] for part in self.fixes.parts])
        self.coordinates = StateCoordinates(
            base=self._base,
            count=count,
            columns=len(self._all_rows),
            slopes=list_slopes(self.model, self.terms, self._all_rows, count) if count > 1 else (),
            pace=self.pace,
            usual_hours=float(np.median(hours)),
        )

    @property
    def near_enough(self) -> float:
        """A shortfall at which to stop climbing, if the search is only to compare states, or is yet to be corrected."""
        return max(_ROUGHLY, _ROUGHLY_AN_INTERVAL * self.fixes.intervals * (not on_cells(self.fixes.windows)))

    @property
    def effort(self) -> Effort:
        coordinates = self.coordinates
        return expect_effort(
            coordinates.own, coordinates.size, rough=self.rough, persists=self.fixes.persists
        )

    @property
    def allowed_loss(self) -> float:
        return allowed_loss(self.fixes.intervals, loosely=self.rough or self.coordinates.count > 1)

    def largest_change(self, step: Floats) -> float:
        of_beta = float(np.abs(step[: len(self.columns)] @ self.columns).max())
        return max(of_beta, self.coordinates.largest_change(step))

    def runaway_slope(self, theta: Floats) -> Floats | None:
        """The slope of the typical log rate, if that is far above the fixes' pace. That way lies a diffusion."""
        value, slope = self._base.log_rate(theta[: len(self.columns)])
        if value > np.log(_RUNAWAY_PACES * self.pace / 4):
            return np.pad(slope, (0, len(theta) - len(slope)))
        return None

    def log_prior(self, theta: Floats) -> ValueAndGradient:
        mean, precision = self.coordinates.prior()
        value, gradient = -precision @ (theta - mean) ** 2 / 2, -precision * (theta - mean)
        if self.restraint.any():
            beta = self.coordinates.beta(theta)
            value -= self.restraint @ beta**2 / 2
            gradient -= (self.restraint * beta) @ self.coordinates.slope(theta)
        return float(value), gradient

    def _total(self, theta: Floats, parts: list[Evaluation]) -> ValueAndGradient:
        value = -np.inf if any(part.impossible.any() for part in parts) else sum(part.value for part in parts)
        prior, pull = self.log_prior(theta)
        return value + prior, sum(part.gradient for part in parts) @ self.coordinates.jacobian(theta) + pull

    def evaluate(self, thetas: list[Floats]) -> list[ValueAndGradient]:
        found = self.fixes.evaluate(list(map(self.coordinates.coefficients, thetas)))
        return list(map(self._total, thetas, found))

    def probe(self, thetas: list[Floats]) -> list[ValueAndGradient]:
        """As `evaluate`, and keep the residuals' `probed_maps` there, which spares evaluating for them later."""
        found = self.fixes.evaluate(
            list(map(self.coordinates.coefficients, thetas)), Wanted(maps=self.probed_maps)
        )
        if self.probed_maps:
            self.probes = [*self.probes, *zip(thetas, found, strict=True)][-self.coordinates.size - 1 :]
        return list(map(self._total, thetas, found))

    def value_at(self, theta: Floats) -> float:
        (value, _), _ = self.evaluate_in(None, theta, VALUE)
        return value

    def evaluate_in(
        self, windows: list[Windows] | None, theta: Floats, wanted: Wanted = GRADIENT
    ) -> tuple[ValueAndGradient, list[Evaluation]]:
        """In these `windows`, or else the working ones; and part by part."""
        [found] = self.fixes.evaluate([self.coordinates.coefficients(theta)], wanted, windows)
        return self._total(theta, found), found

    def plan(self, theta: Floats) -> None:
        """Give the working windows that suit `theta`."""
        fixes, coordinates = self.fixes, self.coordinates
        loss = self.fineness.loss(fixes.intervals, coordinates.count)
        fixes.use(fixes.plan(coordinates.gaits(theta), self.fineness, loss))
        if self.rough and fixes.persists:
            self._lower_the_ceilings(theta)
            # An animal that keeps its course strays less than a diffusion does.
            fixes.narrow(coordinates.coefficients(theta), ROUGH_LOSS / 3)
        self.planned = theta

    def _lower_the_ceilings(self, theta: Floats) -> None:
        travel = 4 * np.exp(self._log_rate(theta)) * self.coordinates.speeds(theta).max()
        for part, own in zip(self.fixes.parts, self.fixes.windows, strict=True):
            usual = np.diff(part.time) / self.coordinates.usual_hours
            own.ceiling[:] = travel * np.maximum(_CEILING / usual.clip(1), _LOWEST_CEILING)

    def _log_rate(self, theta: Floats) -> float:
        return self._base.log_rate(theta[: len(self.columns)])[0]

    def follow(self, theta: Floats) -> bool:
        """Plan the working windows again if `theta` has outgrown them, and say whether it had."""
        coordinates = self.coordinates
        of_gaits = coordinates.gaits(theta).differ_from(
            coordinates.gaits(self.planned), coordinates.usual_hours
        )
        outgrown = (
            max(np.log(of_gaits), abs(self._log_rate(theta) - self._log_rate(self.planned))) > _OUTGROWN
        )
        if outgrown:
            self.plan(theta)
        return bool(outgrown)

    def moved(self, point: Point) -> Point:
        """The same point, now that the windows have changed."""
        found = self.fixes.make_possible(self.coordinates.coefficients(point.theta))
        value, gradient = self._total(point.theta, found)
        return replace(point, value=value, gradient=gradient)

    def point_at(self, theta: Floats) -> Point:
        """With the curvature that the scatter of the intervals' scores suggests."""
        coefficients, fixes = self.coordinates.coefficients(theta), self.fixes
        every = 1 if on_cells(fixes.windows) else max(fixes.intervals // _SCORED_INTERVALS, 1)
        found = scored = fixes.make_possible(coefficients, SCORES if every == 1 else GRADIENT)
        if every > 1:  # Scores on blocks are costly, and some runs of intervals tell enough.
            sampled = [np.arange(len(own.margin)) // _RUN % every == 0 for own in fixes.windows]
            some = [
                own._replace(margin=own.margin * kept)
                for own, kept in zip(fixes.windows, sampled, strict=True)
            ]
            [scored] = fixes.evaluate([coefficients], SCORES, some)
        scores = (
            np.sqrt(every) * np.vstack([part.scores for part in scored]) @ self.coordinates.jacobian(theta)
        )
        slope = self.coordinates.slope(theta)
        curvature = scores.T @ scores + np.diag(0.1 + self.coordinates.prior()[1])
        curvature += (slope.T * self.restraint) @ slope
        return Point(theta, *self._total(theta, found), search.invert(curvature, self.largest_change))
