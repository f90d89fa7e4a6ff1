"""The maximum of the exact likelihood for one animal, with its intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.errors import InputError
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.chart import Chart
from ctds_dask.inference.exact.likelihood import Evaluation, Likelihood
from ctds_dask.inference.exact.search import Answer, Peak
from ctds_dask.inference.exact.windows import Part
from ctds_dask.inference.glm import Solved, Trouble, standardise

# An interval's bound at the window's edge is kept under this, over the root of the number of intervals: so
# the bias stays the same small share of an SE.
_EDGE = 0.02
_MOST_WIDENINGS, _MOST_ROUNDS = 8, 10
_HURRIED = 4.5
_CHART_CELLS = 100
_CONVERGED = 1e-4
# A profile that has fallen less than this when it is given up has its maximum at infinity.
_LEVEL = 0.05


class Evaluator(Protocol):
    def __call__(
        self, function: Callable[..., Any], calls: Sequence[tuple[int, Part, tuple[Any, ...]]]
    ) -> list[Any]:
        """For each (number, part, arguments), `function(that part's Likelihood, *arguments)`, wherever it runs."""


@dataclass(frozen=True)
class ExactFit(Solved):
    """The maximum for one animal. `blind` includes the directions on which the fixes are all but silent.

    Attributes:
        theta, scatter: the solution and its dispersion in the `chart`, the second narrow enough to draw from
            where the likelihood is flat.
        lower, upper: the 95 % profile interval, infinite where it does not close.
        parameters: how many were free, for the AIC.
        parts: with the windows that were needed, and without the intervals that cannot be used.
        edge: the sum of the intervals' bounds, and so a bound on the log likelihood that the windows lose.
        cramped: how many intervals' bounds are still too large, in the largest window that is allowed.
        impossible: how many intervals were left out because no path could join their fixes.
    """

    chart: Chart
    theta: Floats
    scatter: Floats
    lower: Floats
    upper: Floats
    parameters: int
    parts: tuple[Part, ...]
    edge: float
    cramped: int
    impossible: int
    evaluations: int

    def draw(self, rng: np.random.Generator) -> Floats:
        """A β from the normal approximation in the chart."""
        return self.chart.beta(
            rng.multivariate_normal(self.theta, self.scatter, method="eigh", check_valid="ignore")
        )

    @property
    def intervals(self) -> int:
        return sum(int(part.joined.sum()) for part in self.parts)


def _describe(likelihood: Likelihood) -> tuple[Part, Floats, Bools]:
    return likelihood.part, *likelihood.sample_cells()


class _Problem:
    """The sum of the parts' log likelihoods at β = `to_beta` θ, with windows that widen on demand."""

    def __init__(self, parts: Sequence[Part], grid: Grid, evaluator: Evaluator, seconds: float) -> None:
        self.seconds_left = seconds
        self.grid, self.evaluator, self.count, self.impossible = grid, evaluator, 0, 0
        found = evaluator(_describe, [(i, part, ()) for i, part in enumerate(parts)])
        self.parts = [part for part, _, _ in found]
        cells, usable = (
            np.hstack([cells for _, cells, _ in found]),
            np.vstack([usable for _, _, usable in found]),
        )
        self.rows = cells[:, usable]
        if not self.rows.size:
            raise InputError("no interval between fixes has every driver known.")
        self.columns, to_beta, self.constant, self.lost, self.blind = standardise(self.rows[1:])
        cells = cells[:, usable.all(axis=1)]
        self.chart = Chart(
            to_beta, np.tensordot(to_beta.T, cells[:, :: cells.shape[1] // _CHART_CELLS + 1], 1)
        )
        self.tolerance = _EDGE / np.sqrt(sum(part.joined.sum() for part in self.parts))
        self.edge, self.cramped = 0.0, 0

    def reach(self, step: Floats) -> float:
        return float(np.abs(step @ self.columns).max())

    def hurry(self, theta: Floats) -> Floats | None:
        """The slope of the typical log rate, if that is far above the fixes' pace. That way lies a diffusion."""
        value, slope = self.chart.log_rate(theta)
        return slope if value > np.log(_HURRIED * self.parts[0].pace / 4) else None

    def ask(self, thetas: list[Floats], parts: list[Part], bounded: bool = False) -> list[list[Evaluation]]:
        self.count += len(thetas)
        # Trial windows get numbers of their own, so that the working ones need not be laid out again.
        first = 0 if parts is self.parts else len(parts)
        calls = [
            (i, part, (beta, bounded))
            for beta in map(self.chart.beta, thetas)
            for i, part in enumerate(parts, first)
        ]
        found = self.evaluator(Likelihood.evaluate, calls)
        self.seconds_left -= sum(part.seconds for part in found)
        if self.seconds_left < 0:
            raise InputError(
                "the fit has taken twice `exact.max_time`, and was stopped. Its rates run far above the animal's "
                "usual pace, as when rests alternate with travel. Use a coarser grid or fewer classes, or raise that."
            )
        return [found[i : i + len(parts)] for i in range(0, len(found), len(parts))]

    def total(self, theta: Floats, parts: list[Evaluation]) -> Answer:
        value = -np.inf if any(part.impossible.any() for part in parts) else sum(part.value for part in parts)
        return value, sum(part.gradient for part in parts) @ self.chart.slope(theta)

    def evaluate(self, thetas: list[Floats]) -> list[Answer]:
        return list(map(self.total, thetas, self.ask(thetas, self.parts)))

    def widened(self, parts: list[Part], losses: Sequence[Floats], most: float) -> list[Part]:
        """With wider windows where more than `most` is lost, or nearly; or `parts` itself if none can be.

        A loss falls as exp(−margin²).
        """
        aim = most / 4
        factors = (np.sqrt(np.log(aim) / np.log(np.clip(loss, aim, aim**0.25))) for loss in losses)
        wider = [part.widened(factor, self.grid) for part, factor in zip(parts, factors, strict=True)]
        changes = zip(parts, wider, losses, strict=True)
        return wider if any((a.margin != b.margin)[loss > most].any() for a, b, loss in changes) else parts

    def check_windows(self, theta: Floats) -> bool:
        """Whether the windows lose little enough at `theta`, or cannot grow. Otherwise they are widened.

        The bound is loose for long steps. So where it is too large, the loss is measured against a wider window
        whose own bound is small.
        """
        trial = self.parts
        [ours] = [best] = self.ask([theta], trial, bounded=True)
        most = (
            self.tolerance
            if all((part.edge <= self.tolerance).all() for part in ours)
            else self.tolerance / 2
        )
        while (wider := self.widened(trial, [part.edge for part in best], most)) is not trial:
            trial, [best] = wider, self.ask([theta], wider, bounded=True)
        losses = [np.abs(np.log(b.chance / a.chance)) + b.edge for a, b in zip(ours, best, strict=True)]
        self.edge = float(sum(loss.sum() for loss in losses))
        self.cramped = sum(int((loss > self.tolerance).sum()) for loss in losses)
        before, self.parts = self.parts, self.widened(self.parts, losses, self.tolerance)
        return self.parts is before

    def begin(self) -> Peak:
        """At the pace of the fixes and no effects, after leaving out the intervals that no window makes possible."""
        theta = np.zeros(len(self.columns))
        theta[0] = np.log(self.parts[0].pace / 4)
        [found] = self.ask([theta], self.parts)
        while any(part.impossible.any() for part in found):
            parts = self.widened(
                self.parts, [part.impossible.astype(float) for part in found], self.tolerance
            )
            if parts is self.parts:
                self.impossible += sum(int(part.impossible.sum()) for part in found)
                parts = [
                    replace(p, joined=p.joined & ~f.impossible) for p, f in zip(parts, found, strict=True)
                ]
            self.parts = parts
            [found] = self.ask([theta], self.parts)
        slope = self.chart.slope(theta)
        outer = slope.T @ np.sum([part.outer for part in found], axis=0) @ slope
        return Peak(
            theta, *self.total(theta, found), search.invert(outer + 0.1 * np.eye(len(theta)), self.reach)
        )

    def climb(self, at: Peak) -> Peak:
        """To the maximum, with its curvature measured, in windows that are wide enough there."""
        for _ in range(_MOST_WIDENINGS):
            for _ in range(_MOST_ROUNDS):
                steps = 2 * len(at.theta) + 2
                [at] = search.run_together(
                    [search.climb(at, self.reach, lambda at: at.shortfall < _CONVERGED, steps)], self.evaluate
                )
                at = search.measure(at, self.reach, self.evaluate)
                if at.shortfall < 10 * _CONVERGED:
                    break
            if self.check_windows(at.theta):
                break
            at = Peak(at.theta, *self.evaluate([at.theta])[0], at.inverse)
        return at


def _limits(problem: _Problem, peak: Peak, terms: list[int]) -> list[search.Limit]:
    """Each term's lower limit, then its upper."""
    spread = np.ptp(problem.rows, axis=1)
    # The intercept follows the other terms, by as much as their values lie away from zero.
    spread[0] = 1 / (
        1 + (np.abs(problem.rows[1:].mean(axis=1))[spread[1:] > 0] / spread[1:][spread[1:] > 0]).sum()
    )
    searches = [
        search.profile(
            peak, side * problem.chart.slope(peak.theta)[j], problem.reach, spread[j], problem.hurry
        )
        for j in terms
        for side in (-1, 1)
    ]
    return search.run_together(searches, problem.evaluate)


def fit_exact(
    parts: Sequence[Part], grid: Grid, evaluator: Evaluator, profiled: Sequence[bool], hours: float = np.inf
) -> ExactFit:
    """Maximise the likelihood of an animal's fixes. The terms that are not `profiled` get Wald intervals.

    It gives up once it has used twice `hours` of one core.
    """
    problem = _Problem(parts, grid, evaluator, 2 * 3600 * hours)
    peak = problem.climb(problem.begin())
    chart, slope = problem.chart, problem.chart.slope(peak.theta)
    beta, dispersion = chart.beta(peak.theta), slope @ peak.inverse @ slope.T
    trouble = np.where(problem.lost, np.where(problem.constant, Trouble.CONSTANT, Trouble.COLLINEAR), 0)
    if peak.shortfall > 0.05:
        trouble[trouble == 0] = Trouble.NOT_CONVERGED
    below, above = np.where(trouble == 0, search.Z * np.sqrt(np.diag(dispersion)), np.nan) * np.ones((2, 1))
    terms = np.flatnonzero(np.array(profiled) & (trouble == 0)).tolist()
    limits = _limits(problem, peak, terms)
    for j, low, high in zip(terms, limits[::2], limits[1::2], strict=True):
        below[j], above[j] = (
            np.inf if end.theta is None else abs(chart.beta(end.theta)[j] - beta[j]) for end in (low, high)
        )
        if low.theta is None and high.theta is None:
            trouble[j] = Trouble.FLAT
        elif min(low.fall, high.fall) < _LEVEL:
            trouble[j] = Trouble.UNBOUNDED
    hidden, axes = np.linalg.eigh(problem.blind + np.diag(trouble >= Trouble.NOT_CONVERGED))
    return ExactFit(
        solution=beta,
        dispersion=dispersion,
        blind=projector(axes[:, hidden > 1e-6]),
        trouble=trouble.astype(np.int8),
        log_likelihood=peak.value,
        chart=chart,
        theta=peak.theta,
        scatter=search.damp(peak.inverse, problem.reach),
        lower=beta - below,
        upper=beta + above,
        parameters=len(peak.theta),
        parts=tuple(problem.parts),
        edge=problem.edge,
        cramped=problem.cramped,
        impossible=problem.impossible,
        evaluations=problem.count,
    )


class InProcess:
    """An `Evaluator` that keeps each part's likelihood until its windows change."""

    def __init__(self, drivers: Mapping[str, Driver], views: Sequence[Surroundings]) -> None:
        self.drivers, self.views = drivers, views
        self.built: dict[int, Likelihood] = {}

    def likelihood(self, number: int, part: Part) -> Likelihood:
        old = self.built.get(number)
        if old is None or not (
            np.array_equal(old.part.margin, part.margin) and np.array_equal(old.part.joined, part.joined)
        ):
            self.built[number] = Likelihood(part, self.drivers, self.views)
        return self.built[number]

    def __call__(
        self, function: Callable[..., Any], calls: Sequence[tuple[int, Part, tuple[Any, ...]]]
    ) -> list[Any]:
        return [function(self.likelihood(number, part), *arguments) for number, part, arguments in calls]
