"""One draw of β given one path: the end of a chain that is long enough to forget its start.

A pilot measures how fast the chain forgets. The chain itself then runs for a fixed number of steps on fresh
random numbers, because stopping it on what it does would bias where it ends.
"""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.inference.bayes.proposal import Normal, Peaked, StudentT, approximate
from ctds_dask.inference.bayes.target import Prior, Target

# The share of its start that a chain may remember.
_MEMORY = 1e-3
_FAR = 5.0
_PROPOSALS = (32, 32, 64, 128, 256, 512, 1024)
_SWEEPS = (20, 20, 40, 80, 160)
_FEWEST_STEPS = 10
_WIDTH, _MOST_WIDTHS = 4.0, 20


@dataclass(frozen=True)
class Draw:
    """`beta` (p,), the intercept first, after `steps` steps, or `sliced` sweeps. `settled` if they sufficed."""

    beta: Floats
    steps: int
    sliced: bool
    settled: bool


def _steps_to_forget(memory: float) -> int:
    """For a chain that keeps the share `memory` of its start in each step."""
    return max(int(np.ceil(np.log(_MEMORY) / np.log(np.clip(memory, 1e-9, 1 - 1e-9)))), _FEWEST_STEPS)


def independence_chain(
    target: Target, normal: Normal, start: Floats, rng: np.random.Generator
) -> tuple[Floats, int] | None:
    """Independence Metropolis: its end and its length, or None if the proposals fit too badly.

    With w = posterior / proposal, each step forgets the past with probability at least mean w / max w. The
    maximum is sought among the pilot's proposals and far out along each axis, where a skewed posterior has it.
    """
    proposal = Peaked(normal, 1 / target.prior.spread) if target.prior.laplace else StudentT(normal)

    def log_weight(theta: Floats) -> Floats:
        return target.log_density(theta) - proposal.log_density(theta)

    far = np.vstack([np.eye(len(start)), -np.eye(len(start))]) * _FAR
    far = normal.centre + np.where(far, far, rng.standard_normal(far.shape)) @ normal.axes
    probes, pilot = log_weight(np.vstack([start, far])), np.empty(0)
    for more in _PROPOSALS:
        pilot = np.append(pilot, log_weight(proposal.draw(more, rng)))
        steps = _steps_to_forget(1 - np.exp(pilot - max(pilot.max(), probes.max())).mean())
        if not len(pilot) < steps <= 4 * sum(_PROPOSALS):
            break
    if steps > len(pilot):
        return None
    offers = proposal.draw(steps, rng)
    state, held = start, probes[0]
    for offer, weight, slack in zip(offers, log_weight(offers), rng.exponential(size=steps), strict=True):
        if weight + slack > held:
            state, held = offer, weight
    return state, steps


def _sweep(target: Target, theta: Floats, axes: Floats, shifts: Floats, rng: np.random.Generator) -> Floats:
    """A slice update (Neal 2003, stepping out) along each axis. `shifts` is `axes` @ x."""
    eta = theta @ target.x
    for axis, shift in zip(axes, shifts, strict=True):

        def height(
            t: float, theta: Floats = theta, eta: Floats = eta, a: Floats = axis, s: Floats = shift
        ) -> float:
            return float(
                target.log_likelihood(theta + t * a, eta + t * s) + target.prior.log_density(theta + t * a)
            )

        level = height(0.0) - rng.exponential()
        low = -_WIDTH * rng.random()
        high, leftward = low + _WIDTH, int(rng.integers(_MOST_WIDTHS))
        for _ in range(leftward):
            if height(low) < level:
                break
            low -= _WIDTH
        for _ in range(_MOST_WIDTHS - 1 - leftward):
            if height(high) < level:
                break
            high += _WIDTH
        while height(t := rng.uniform(low, high)) < level:
            low, high = (t, high) if t < 0 else (low, t)
        theta, eta = theta + t * axis, eta + t * shift
    return theta


def slice_chain(
    target: Target, normal: Normal, start: Floats, rng: np.random.Generator
) -> tuple[Floats, int, bool]:
    """Slice sampling, which asks little of the approximation: its end, its sweeps, and whether they sufficed.

    The pilot grows until it is longer than the slowest axis's autocorrelation takes to die away.
    """
    axes = normal.axes
    shifts, to_units = axes @ target.x, np.linalg.inv(axes)
    pilot = [normal.centre]
    for more in _SWEEPS:
        for _ in range(more):
            pilot.append(_sweep(target, pilot[-1], axes, shifts, rng))
        u = (pilot - np.mean(pilot, axis=0)) @ to_units
        steps = _steps_to_forget(((u[1:] * u[:-1]).sum(axis=0) / (u * u).sum(axis=0)).max())
        if steps < len(pilot):
            break
    settled, steps = steps < len(pilot), min(2 * steps, 2 * len(pilot))  # Twice, for the far start.
    theta = start
    for _ in range(steps):
        theta = _sweep(target, theta, axes, shifts, rng)
    return theta, steps, settled


def draw_beta(
    x: Floats, z: Ints | Floats, tau: Floats, prior: Prior, rng: np.random.Generator, start: float = 0.0
) -> Draw:
    """A draw from [β | path], for `x` (terms, rows) and `z`, `tau` (rows,).

    The chain starts `start` posterior SDs above the centre in every term.
    """
    target = Target(x, z, tau, prior)
    if not len(target.x):
        return Draw(target.coefficients(np.empty(0), rng), 0, sliced=False, settled=True)
    normal = approximate(target)
    axes = normal.axes
    offset = np.linalg.solve(axes.T, start * np.linalg.norm(axes, axis=0))
    # Among collinear terms that point may be absurdly unlikely.
    first = normal.centre + np.clip(offset, -2 * abs(start), 2 * abs(start)) @ axes
    if found := independence_chain(target, normal, first, rng):
        return Draw(target.coefficients(found[0], rng), found[1], sliced=False, settled=True)
    theta, steps, settled = slice_chain(target, normal, first, rng)
    return Draw(target.coefficients(theta, rng), steps, sliced=True, settled=settled)
