"""The random-effects model yᵢ ~ N(B′xᵢ, Sᵢ + T) for n animals, p terms and q moderators, fitted by REML."""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats

_SEARCHES = 5


@dataclass(frozen=True)
class Herd:
    """The animals' estimates, on a scale near one.

    Attributes:
        y: (n, p), zero where not `known`.
        within: (n, p, p) Sᵢ, with the identity's rows and columns where not `known`.
        known: (n, p).
        x: (n, q) a column of ones, then the centred moderators.
        free: (q, p) the entries of B that are fitted. The rest are zero.
    """

    y: Floats
    within: Floats
    known: Bools
    x: Floats
    free: Bools


class Regression:
    """Generalised least squares at a given T, which is `between`.

    Attributes:
        precision: (n, p, p) the inverse of Sᵢ + T among the known terms, and zero elsewhere.
        effects: (q, p) B, whose `covariance` is (q, p, q, p).
        residual: (n, p), and `pull` (n, p) its product with the precision.
        cost: minus twice the restricted log likelihood, less a constant.
    """

    def __init__(self, herd: Herd, between: Floats) -> None:
        (n, p), q = herd.y.shape, herd.x.shape[1]
        pairs = herd.known[:, :, None] & herd.known[:, None, :]
        total = herd.within + between * pairs
        # Rounding must not make the covariance of nearly collinear terms indefinite.
        np.einsum("nii->ni", total)[:] *= 1 + 1e-12
        log_det = 2 * np.log(np.einsum("nii->ni", np.linalg.cholesky(total))).sum()
        self.precision = np.linalg.inv(total)
        self.precision *= pairs
        self._squares = (herd.x[:, :, None] * herd.x[:, None, :]).reshape(n, -1)
        information = (self._squares.T @ self.precision.reshape(n, -1)).reshape(q, q, p, p)
        free = np.ix_(herd.free.ravel(), herd.free.ravel())
        information = information.transpose(0, 2, 1, 3).reshape(q * p, -1)[free]
        covariance = np.zeros((q * p, q * p))
        covariance[free] = np.linalg.inv(information)
        self.covariance = covariance.reshape(q, p, q, p)
        self.effects = (covariance @ (herd.x.T @ self._weigh(herd.y)).ravel()).reshape(q, p)
        self.residual = (herd.y - herd.x @ self.effects) * herd.known
        self.pull = self._weigh(self.residual)
        self.cost = log_det + np.linalg.slogdet(information)[1] + (self.pull * self.residual).sum()

    def _weigh(self, values: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.precision, values)

    def fitted_covariance(self) -> Floats:
        """(n, p, p) the covariance of each animal's B′xᵢ."""
        by_moderators = self.covariance.transpose(0, 2, 1, 3).reshape(self._squares.shape[1], -1)
        return (self._squares @ by_moderators).reshape(self.precision.shape)

    def gradient(self) -> Floats:
        """(p, p) of `cost` in T."""
        size = self.pull.shape[1]
        spent = self.precision.reshape(-1, size).T @ (self.fitted_covariance() @ self.precision).reshape(
            -1, size
        )
        return self.precision.sum(axis=0) - spent - self.pull.T @ self.pull


def _cost_alone(between: Floats, y: Floats, variance: Floats, x: Floats) -> Floats:
    """`Regression.cost` of one term, at each of several between-animal variances."""
    weight, q = 1 / (variance + between[:, None]), x.shape[1]
    information = (weight @ (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)).reshape(-1, q, q)
    residual = y - np.linalg.solve(information, ((weight * y) @ x)[..., None])[..., 0] @ x.T
    return np.linalg.slogdet(information)[1] + (weight * residual**2 - np.log(weight)).sum(axis=1)


def _variance_alone(y: Floats, variance: Floats, x: Floats) -> float:
    """One term's τ². The likelihood may have several peaks, so scan it, then close in on the best."""
    top = 2 * np.ptp(y) ** 2 + variance.max()
    candidates = np.append(0.0, np.geomspace(variance.min() * 1e-4, top, 100))
    for _ in range(9):
        best = int(np.argmin(_cost_alone(candidates, y, variance, x)))
        between = candidates[best] if candidates[best] > 1e-10 * variance.min() else 0.0
        candidates = np.linspace(
            candidates[max(best - 1, 0)], candidates[min(best + 1, len(candidates) - 1)], 17
        )
    return float(between)


def variances_alone(herd: Herd) -> Floats:
    """(p,) each term's between-animal variance, were it the only term."""
    return np.array(
        [
            _variance_alone(herd.y[rows, j], herd.within[rows, j, j], herd.x[rows][:, herd.free[:, j]])
            for j, rows in enumerate(herd.known.T)
        ]
    )


def _centring(herd: Herd) -> Floats:
    """The map (p, p) that moves the intercept to the mean covariates, which the precision's first row holds."""
    first = Regression(herd, np.zeros(herd.within.shape[1:])).precision[:, 0].sum(axis=0)
    return np.vstack([first / first[0], np.eye(len(first))[1:]])


def fit_between(herd: Herd, linked: Bools, intercept: bool) -> tuple[Floats, bool]:
    """T (p, p), in which only the `linked` terms covary once any `intercept` is centred; and whether it converged."""
    p = herd.y.shape[1]
    if p == 1:
        return np.diag(variances_alone(herd)), True
    centre = _centring(herd) if intercept and not linked.all() else np.eye(p)
    # Only a start comes from this, in which an unknown slope counts as zero.
    pairs = herd.known[:, :, None] & herd.known[:, None, :]
    within = np.where(pairs, centre @ (herd.within * pairs) @ centre.T, herd.within)
    centred = replace(herd, y=herd.y @ centre.T * herd.known, within=within)
    alone, pattern = variances_alone(centred), np.outer(linked, linked) | np.eye(p, dtype=bool)
    between = np.diag(alone)
    if linked.any():
        first = Regression(centred, between)
        spread = first.residual * np.sqrt(np.einsum("nii->ni", first.precision) / herd.known.sum(axis=0))
        between = 0.99 * pattern * (spread.T @ spread) * np.sqrt(np.outer(alone, alone)) + 0.01 * between
    back = np.linalg.inv(centre)
    for _ in range(_SEARCHES):
        between, converged = _search(herd, between, pattern, back)
        if converged:
            break
    return back @ between @ back.T, converged


def _search(herd: Herd, start: Floats, pattern: Bools, back: Floats) -> tuple[Floats, bool]:
    """The U with this `pattern` for which T = `back` U `back`′ costs least.

    U = RA(RA)′ is never negative, and R makes the cost at `start` about equally curved in all of A.
    """
    from scipy.optimize import minimize

    (n, p), counts, first = (
        herd.y.shape,
        np.sqrt(herd.known.sum(axis=0)),
        Regression(herd, back @ start @ back.T),
    )
    precision = back.T @ first.precision.sum(axis=0) @ back
    root = np.linalg.cholesky(np.linalg.inv(pattern * precision / np.outer(counts, counts)))
    # A variance of zero is a stationary point in A, so the search starts a little off it.
    whitened = np.linalg.solve(root, np.linalg.solve(root, start).T)
    values, axes = np.linalg.eigh(whitened)
    origin = (axes * np.sqrt(np.maximum(values, 0.05))) @ axes.T
    pace = (counts / np.sqrt(n))[:, None] * pattern  # A rare term's cost is flatter.

    def factor(entries: Floats) -> Floats:
        full = np.zeros((p, p))
        full[pattern] = entries / pace[pattern]
        return root @ full

    def cost(entries: Floats) -> tuple[float, Floats]:
        half = back @ factor(entries)
        fit = Regression(herd, half @ half.T)
        slope = 2 * (back @ root).T @ fit.gradient() @ half
        return (fit.cost - first.cost) / n, slope[pattern] / pace[pattern] / n

    options = {"maxiter": 150, "maxcor": 30, "gtol": 1e-6, "ftol": 1e-7 / n}
    reach = [(-30.0, 30.0)] * int(pattern.sum())  # What lies further is left to the next search.
    found = minimize(
        cost, (origin * pace)[pattern], jac=True, method="L-BFGS-B", bounds=reach, options=options
    )
    half = factor(found.x)
    between = half @ half.T
    varies = np.diag(between) * np.diag(precision) > 1e-7 * counts**2
    settled = (found.success or np.abs(found.jac).max() < 1e-3) and np.abs(found.x).max() < 30
    return between * np.outer(varies, varies), bool(settled)
