"""What the search climbs: the log likelihood of all of an animal's parts, in windows that widen on demand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import list_terms
from ctds_dask.errors import InputError
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.coordinates import Coordinates
from ctds_dask.inference.exact.evaluators import Evaluator, PartCall
from ctds_dask.inference.exact.likelihood import Detail, Evaluation, Likelihood
from ctds_dask.inference.exact.search import Point, ValueAndGradient
from ctds_dask.inference.exact.state_coordinates import StateCoordinates, list_slopes
from ctds_dask.inference.exact.windows import TrackPart, split_track
from ctds_dask.inference.glm import standardise

# An interval's bound at the window's edge is kept under this, over the root of the number of intervals: so
# the bias stays the same small share of an SE. Fast states make wide windows costly, and get a looser bound.
_EDGE, _EDGE_WITH_STATES = 0.02, 0.1
# Typical rates of this many times the fixes' pace have run away.
_RUNAWAY_PACES = 4.5
_COORDINATE_CELLS = 100
_INTERVALS_PER_KNOT = 1.5


class OutOfTimeError(InputError):
    """The fit has used all the time that it was given."""


def _describe(likelihood: Likelihood) -> tuple[TrackPart, Floats, Bools]:
    return likelihood.part, *likelihood.sample_cells()


class Objective:
    """The sum of the parts' log likelihoods at a point θ of `coordinates`, and of the log prior there.

    Attributes:
        terms: of all the likelihood's columns but the intercept: β's, then those of switching.
        rows: (p, n) the values of β's terms at some open moves. `columns` (r, n) are the same, whitened.
        constant, lost, blind: which terms those values cannot tell, as `standardise` gives them.
        restraint: (p,) the precision of a prior on each of β's terms, about zero. Most have none.
        evaluations: how many points have been asked for.
        edge, cramped, impossible: as in `ExactFit`.
    """

    def __init__(
        self, model: StateModel, surroundings: Surroundings, evaluator: Evaluator, seconds: float
    ) -> None:
        self.model, self.grid, self.evaluator, self.seconds_left = (
            model,
            surroundings.grid,
            evaluator,
            seconds,
        )
        self.evaluations, self.impossible, self.cramped, self.edge = 0, 0, 0, 0.0
        parts = split_track(surroundings)
        described = evaluator(_describe, [PartCall(slot, part) for slot, part in enumerate(parts)])
        self.parts = [part for part, _, _ in described]
        cells = np.hstack([values for _, values, _ in described])
        is_open = np.vstack([moves for _, _, moves in described])
        self.terms, self._all_rows = list_terms(model.all_drivers, surroundings), cells[:, is_open]
        size = 1 + sum(term.driver in model.drivers for term in self.terms)
        self.rows = self._all_rows[:size]
        self.restraint: Floats = np.zeros(size)
        if not self.rows.size:
            raise InputError("no interval between fixes has every driver known.")
        self.columns, to_beta, self.constant, self.lost, self.blind = standardise(self.rows[1:])
        cells = cells[:size, is_open.all(axis=1)]
        some = cells[:, :: cells.shape[1] // _COORDINATE_CELLS + 1]
        self._base = Coordinates(to_beta, np.tensordot(to_beta.T, some, 1))
        self.use_states(1)
        if model.most > 1:
            self.restraint = np.where(self._finer_than_the_fixes(), self.rows.var(axis=1), 0.0)

    def _finer_than_the_fixes(self) -> list[bool]:
        """Which of β's terms are splines that can bend between two fixes, and so could run away unseen."""
        closest = _INTERVALS_PER_KNOT * self.coordinates.usual_hours
        fine = [name for name, d in self.model.drivers.items() if d.varying and d.varying.knots < closest]
        return [
            False,
            *(bool(term.varies) and term.driver in fine for term in self.terms[: len(self.rows) - 1]),
        ]

    @property
    def intervals(self) -> int:
        return sum(int(part.joined.sum()) for part in self.parts)

    def use_states(self, count: int) -> None:
        self.tolerance = (_EDGE if count == 1 else _EDGE_WITH_STATES) / np.sqrt(self.intervals)
        hours = np.concatenate([np.diff(part.time)[part.joined] for part in self.parts])
        self.coordinates = StateCoordinates(
            base=self._base,
            count=count,
            columns=len(self._all_rows),
            slopes=list_slopes(self.model, self.terms, self._all_rows, count) if count > 1 else (),
            pace=self.parts[0].pace,
            usual_hours=float(np.median(hours)),
        )

    def largest_change(self, step: Floats) -> float:
        of_beta = float(np.abs(step[: len(self.columns)] @ self.columns).max())
        return max(of_beta, self.coordinates.largest_change(step))

    def runaway_slope(self, theta: Floats) -> Floats | None:
        """The slope of the typical log rate, if that is far above the fixes' pace. That way lies a diffusion."""
        value, slope = self._base.log_rate(theta[: len(self.columns)])
        if value > np.log(_RUNAWAY_PACES * self.parts[0].pace / 4):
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

    def _evaluate_parts(
        self, thetas: list[Floats], parts: list[TrackPart], *, bounded: bool = False
    ) -> list[list[Evaluation]]:
        """For each θ, each part's evaluation."""
        self.evaluations += len(thetas)
        # Trial windows get slots of their own, so that the working ones need not be laid out again.
        first_slot = 0 if parts is self.parts else len(parts)
        calls = [
            PartCall(slot, part, (coefficients, bounded))
            for coefficients in map(self.coordinates.coefficients, thetas)
            for slot, part in enumerate(parts, first_slot)
        ]
        found = self.evaluator(Likelihood.evaluate, calls)
        self.seconds_left -= sum(part.seconds for part in found)
        if self.seconds_left < 0:
            raise OutOfTimeError(
                "the fit has taken twice `exact.max_time`, and was stopped. Its rates run far above the animal's "
                "usual pace. Use a coarser grid or fewer classes, or raise that."
            )
        return [found[i : i + len(parts)] for i in range(0, len(found), len(parts))]

    def _total(self, theta: Floats, parts: list[Evaluation]) -> ValueAndGradient:
        value = -np.inf if any(part.impossible.any() for part in parts) else sum(part.value for part in parts)
        prior, pull = self.log_prior(theta)
        return value + prior, sum(part.gradient for part in parts) @ self.coordinates.jacobian(theta) + pull

    def evaluate(self, thetas: list[Floats]) -> list[ValueAndGradient]:
        return list(map(self._total, thetas, self._evaluate_parts(thetas, self.parts)))

    def details(self, theta: Floats, columns: list[int]) -> list[Detail]:
        """Each part's, as `Likelihood.detail` gives it."""
        arguments = self.coordinates.coefficients(theta), columns
        return self.evaluator(
            Likelihood.detail, [PartCall(*numbered, arguments) for numbered in enumerate(self.parts)]
        )

    def _widened(self, parts: list[TrackPart], losses: Sequence[Floats], most: float) -> list[TrackPart]:
        """With wider windows where more than `most` is lost, or nearly; or `parts` itself if none can be.

        A loss falls as exp(−margin²).
        """
        aim, wider, helped = most / 4, [], False
        for part, loss in zip(parts, losses, strict=True):
            factor = np.sqrt(np.log(aim) / np.log(np.clip(loss, aim, aim**0.25)))
            wider.append(part.widened(factor, self.grid))
            grown = wider[-1].margin != part.margin
            helped |= bool(grown[loss > most].any())
        return wider if helped else parts

    def check_windows(self, theta: Floats) -> bool:
        """Whether the windows lose little enough at `theta`, or cannot grow. Otherwise they are widened.

        The bound is loose for long steps. So where it is too large, the loss is measured against a wider window
        whose own bound is small.
        """
        [working] = self._evaluate_parts([theta], self.parts, bounded=True)
        all_small = all((part.edge <= self.tolerance).all() for part in working)
        most = self.tolerance if all_small else self.tolerance / 2
        trial, widest = self.parts, working
        while (wider := self._widened(trial, [part.edge for part in widest], most)) is not trial:
            trial = wider
            [widest] = self._evaluate_parts([theta], trial, bounded=True)
        losses = [
            np.abs(np.log(wide.chance / narrow.chance)) + wide.edge
            for narrow, wide in zip(working, widest, strict=True)
        ]
        self.edge = float(sum(loss.sum() for loss in losses))
        self.cramped = sum(int((loss > self.tolerance).sum()) for loss in losses)
        before = self.parts
        self.parts = self._widened(before, losses, self.tolerance)
        return self.parts is before

    def starting_point(self) -> Point:
        """At the pace of the fixes and no effects, after leaving out the intervals that no window makes possible."""
        theta = np.zeros(len(self.columns))
        theta[0] = np.log(self.parts[0].pace / 4)
        [found] = self._evaluate_parts([theta], self.parts)
        while any(part.impossible.any() for part in found):
            parts = self._widened(
                self.parts, [part.impossible.astype(float) for part in found], self.tolerance
            )
            if parts is self.parts:
                self.impossible += sum(int(part.impossible.sum()) for part in found)
                parts = [
                    replace(part, joined=part.joined & ~own.impossible)
                    for part, own in zip(parts, found, strict=True)
                ]
            self.parts = parts
            [found] = self._evaluate_parts([theta], self.parts)
        return self._point(theta, found)

    def point_at(self, theta: Floats) -> Point:
        [found] = self._evaluate_parts([theta], self.parts)
        return self._point(theta, found)

    def _point(self, theta: Floats, found: list[Evaluation]) -> Point:
        """With the curvature that the scatter of the intervals' scores suggests."""
        scores = np.vstack([part.scores for part in found]) @ self.coordinates.jacobian(theta)
        slope = self.coordinates.slope(theta)
        curvature = scores.T @ scores + np.diag(0.1 + self.coordinates.prior()[1])
        curvature += (slope.T * self.restraint) @ slope
        return Point(theta, *self._total(theta, found), search.invert(curvature, self.largest_change))
