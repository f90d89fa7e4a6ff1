"""The minimum of a quadratic model plus the penalty.

Block coordinate descent finds which groups are zero, and soon settles a small problem. It crawls in a large group whose
columns differ much in curvature, as a raster's rare and common classes do. There, Newton steps go between its sweeps.
"""

from contextlib import suppress

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, vector_kernel
from ctds_dask.inference.lasso.penalty import Penalty

# Between Newton steps, the sweeps read about so many entries of the Hessian.
_ENTRIES_SWEPT = 1_000_000
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 2000
_MOST_NEWTON_STEPS = 30


def minimise(penalty: Penalty, start: Floats, gradient: Floats, hessian: Floats, strength: float) -> Floats:
    """The θ (copies, q) at which the model about `start`, plus `strength` × the penalty, is least."""
    theta, slope, pulls = start.copy(), gradient.copy(), strength * penalty.weights
    sweeps = min(max(_ENTRIES_SWEPT // hessian.size, _FEWEST_SWEEPS), _MOST_SWEEPS)
    travelled = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        settled, travelled = _descend(theta, slope, hessian, pulls, penalty.bounds, sweeps, travelled)
        if settled:
            break
        step = _newton_step(penalty, theta, slope, hessian, strength)
        bend = _times(hessian, step)
        theta += step
        slope += bend
        travelled += float((step * bend).sum())
    return theta


def _times(hessian: Floats, step: Floats) -> Floats:
    return (hessian @ step[..., None])[..., 0]


def _newton_step(penalty: Penalty, theta: Floats, slope: Floats, hessian: Floats, strength: float) -> Floats:
    """A step downhill in the groups that are not zero.

    A norm's curvature is a ridge, less its part along θ_g. With the whole ridge a step is short but always descends.
    The full Newton step follows from it by Woodbury's identity, and is taken if it descends further.
    """
    norms = penalty.norms(theta[None])[0]
    groups = np.flatnonzero(norms)
    group_of = np.arange(len(norms)).repeat(np.diff(penalty.bounds))
    free = np.flatnonzero(norms[group_of])
    member = group_of[free, None] == groups
    ridge = strength * penalty.weights[groups] / norms[groups]
    directions = theta[:, free, None] * member / norms[groups]
    downhill = -slope[:, free] - (member @ ridge) * theta[:, free]
    ridged = hessian.take(free, axis=1).take(free, axis=2)
    np.einsum("cii->ci", ridged)[:] += member @ ridge

    def rise(step: Floats) -> float:
        model = (step * (slope + _times(hessian, step) / 2)).sum()
        return float(model + strength * (penalty.norms((theta + step)[None])[0] - norms) @ penalty.weights)

    short, full = np.zeros_like(theta), np.zeros_like(theta)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        solved = np.linalg.solve(ridged, np.concatenate([downhill[..., None], directions], axis=2))
        short[:, free] = solved[..., 0]
        along = np.tensordot(directions, solved, axes=([0, 1], [0, 1]))
        stretch = np.linalg.solve(np.diag(1 / ridge) - along[:, 1:], along[:, 0])
        full[:, free] = solved[..., 0] + solved[..., 1:] @ stretch
    with np.errstate(all="ignore"):
        if rise(full) < min(rise(short), 0.0):
            return full
    return short if np.isfinite(short).all() else np.zeros_like(theta)


@vector_kernel
def _descend(
    theta: Floats, slope: Floats, hessian: Floats, pulls: Floats, bounds: Ints, sweeps: int, travelled: float
) -> tuple[bool, float]:
    """Move `theta` and its `slope` block by block, each under a bound on its curvature.

    Says whether they have settled, and how far they have `travelled` in all.
    """
    copies, size = theta.shape
    target = np.empty((copies, size))
    curvature = np.empty(len(pulls))
    for g in range(len(pulls)):
        curvature[g] = 1e-12
        for c in range(copies):
            for i in range(bounds[g], bounds[g + 1]):
                total = 0.0
                for value in hessian[c, i, bounds[g] : bounds[g + 1]]:
                    total += abs(value)
                curvature[g] = max(curvature[g], total)
    for _ in range(sweeps):
        moved = 0.0
        for g in range(len(pulls)):
            norm = 0.0
            for c in range(copies):
                for i in range(bounds[g], bounds[g + 1]):
                    target[c, i] = theta[c, i] - slope[c, i] / curvature[g]
                    norm += target[c, i] ** 2
            threshold = pulls[g] / curvature[g]
            shrink = 1.0 - threshold / np.sqrt(norm) if norm > threshold**2 else 0.0
            for c in range(copies):
                for i in range(bounds[g], bounds[g + 1]):
                    change = shrink * target[c, i] - theta[c, i]
                    if change != 0.0:
                        theta[c, i] = shrink * target[c, i]
                        moved += curvature[g] * change**2
                        for j in range(size):
                            slope[c, j] += hessian[c, i, j] * change
        travelled += moved
        if moved <= 1e-17 + 1e-11 * travelled:
            return True, travelled
    return False, travelled
