"""The random-effects model yᵢ ~ N(B′xᵢ, Sᵢ + T) for n animals, p terms and q moderators, fitted by REML.

Covariances are held as square roots. Nearly collinear terms give them condition numbers of 10¹² and more,
at which sums and inverses of the matrices themselves lose what the animals say of the other terms.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats

_SEARCHES = 5
# The variance inflation beyond which terms count as nearly collinear.
COLLINEAR = 1e6


@dataclass(frozen=True)
class Herd:
    """The animals' estimates, on a scale near one.

    Attributes:
        y: (n, p), zero where not `known`.
        root: (n, p, p) Rᵢ, where RᵢRᵢ′ = Sᵢ, with the identity's rows and columns where not `known`.
        known: (n, p).
        x: (n, q) a column of ones, then the centred moderators.
        free: (q, p) the entries of B that are fitted. The rest are zero.
    """

    y: Floats
    root: Floats
    known: Bools
    x: Floats
    free: Bools

    @property
    def variance(self) -> Floats:
        """(n, p) the diagonal of each Sᵢ."""
        return (self.root**2).sum(axis=2)


def square_root(covariance: Floats) -> Floats:
    """An invertible R with RR′ = `covariance` (…, p, p), which rounding may have left singular or indefinite."""
    sd = np.sqrt(np.einsum("...ii->...i", covariance))[..., None]
    values, axes = np.linalg.eigh(covariance / sd / sd.mT)
    values = np.maximum(np.abs(values), np.finfo(float).eps * values[..., -1:])
    return sd * (axes * np.sqrt(values)[..., None, :]) @ axes.mT


class Regression:
    """Generalised least squares at T = HH′, where H (p, any) is `half`.

    Attributes:
        white: (n, p, p) Wᵢ, where Wᵢ′Wᵢ is the inverse of Sᵢ + T among the known terms, and zero elsewhere.
        basis: (p, p) C, where CC′ is the inverse of ΣWᵢ′Wᵢ. The fit is of Θ = BC′⁻¹, which is well conditioned.
        design: (n, p, p) WᵢC.
        dispersion: (q, p, q, p) the covariance of Θ.
        effects: (q, p) B.
        residual: (n, p), and `surprise` (n, p) its product with Wᵢ.
        cost: minus twice the restricted log likelihood, less a constant.
    """

    def __init__(self, herd: Herd, half: Floats | None = None) -> None:
        (n, p), q = herd.y.shape, herd.x.shape[1]
        half = np.empty((p, 0)) if half is None else half
        both = np.concatenate([herd.root, half * herd.known[:, :, None]], axis=2)
        total = np.linalg.qr(both.mT, mode="r")
        self.white = np.linalg.inv(total).mT * herd.known[:, None, :]
        # With the moderated terms first, a triangular C leaves Θ the same zeros as B.
        order = np.argsort(~herd.free[-1], kind="stable")
        summed = np.linalg.qr(self.white.reshape(-1, p)[:, order], mode="r")
        self.basis, self._to_basis = np.empty((2, p, p))
        self.basis[order], self._to_basis[:, order] = np.linalg.inv(summed), summed
        self.design = self.white @ self.basis

        self._squares = (herd.x[:, :, None] * herd.x[:, None, :]).reshape(n, -1)
        information = (self._squares.T @ (self.design.mT @ self.design).reshape(n, -1)).reshape(q, q, p, p)
        fitted = herd.free[:, order]
        free = np.ix_(fitted.ravel(), fitted.ravel())
        information = information.transpose(0, 2, 1, 3).reshape(q * p, -1)[free]
        dispersion = np.zeros((q * p, q * p))
        dispersion[free] = np.linalg.inv(information)
        self.dispersion = dispersion.reshape(q, p, q, p)
        pull = herd.x.T @ np.einsum("nij,ni->nj", self.design, self._whiten(herd.y))
        self.effects = (dispersion @ pull.ravel()).reshape(q, p) @ self.basis.T
        self.residual = (herd.y - herd.x @ self.effects) * herd.known
        self.surprise = self._whiten(self.residual)

        log_det = 2 * np.log(np.abs(np.einsum("nii->ni", total))).sum()
        log_det += 2 * np.log(np.abs(np.diag(summed))) @ fitted.sum(axis=0)
        self.cost = log_det + np.linalg.slogdet(information)[1] + (self.surprise**2).sum()

    def _whiten(self, values: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.white, values)

    @property
    def covariance(self) -> Floats:
        """(q, p, p) of each row of B."""
        return self.basis @ np.einsum("aiaj->aij", self.dispersion) @ self.basis.T

    def fitted_dispersion(self) -> Floats:
        """(n, p, p) the covariance of each animal's Θ′xᵢ."""
        by_moderators = self.dispersion.transpose(0, 2, 1, 3).reshape(self._squares.shape[1], -1)
        return (self._squares @ by_moderators).reshape(self.white.shape)

    def hat(self) -> Floats:
        """(n, p, p) the covariance of each animal's WᵢB′xᵢ, which is its block of the hat matrix."""
        return self.design @ self.fitted_dispersion() @ self.design.mT

    def gradient(self, left: Floats, right: Floats) -> Floats:
        """`left`′ G `right`, where G (p, p) is the gradient of `cost` in T."""
        size = len(self.basis)
        spent = self.design.reshape(-1, size).T @ (self.hat() @ self.design).reshape(-1, size)
        pull = np.einsum("nij,ni->nj", self.design, self.surprise)
        return (self._to_basis @ left).T @ (np.eye(size) - spent - pull.T @ pull) @ (self._to_basis @ right)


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
    variance = herd.variance
    return np.array(
        [
            _variance_alone(herd.y[rows, j], variance[rows, j], herd.x[rows][:, herd.free[:, j]])
            for j, rows in enumerate(herd.known.T)
        ]
    )


def _centring(herd: Herd) -> Floats:
    """The map (p, p) that moves the intercept to the mean covariates, which the precision's first row holds."""
    white = Regression(herd).white
    first = np.einsum("ni,nij->j", white[:, :, 0], white)
    return np.vstack([first / first[0], np.eye(len(first))[1:]])


def fit_between(herd: Herd, linked: Bools, intercept: bool) -> tuple[Floats, bool]:
    """H (p, p), where T = HH′, and whether it converged.

    Only the `linked` terms covary in T, once any `intercept` is centred.
    """
    p = herd.y.shape[1]
    if p == 1:
        return np.diag(np.sqrt(variances_alone(herd))), True
    centre = _centring(herd) if intercept and not linked.all() else np.eye(p)
    # Only a start comes from this, in which an unknown slope counts as zero.
    pairs = herd.known[:, :, None] & herd.known[:, None, :]
    root = np.where(pairs, centre @ (herd.root * pairs), herd.root)
    half = _start(replace(herd, y=herd.y @ centre.T * herd.known, root=root), linked)
    back = 2 * np.eye(p) - centre  # Its inverse.
    for _ in range(_SEARCHES):
        half, converged = _search(herd, half, linked, back)
        if converged:
            break
    return back @ half, converged


def _start(herd: Herd, linked: Bools) -> Floats:
    """A root (p, any) of a first T: each term's own variance, and nearly the residuals' correlations."""
    alone = np.diag(np.sqrt(variances_alone(herd)))
    if not linked.any():
        return alone
    first, common = Regression(herd, alone), Regression(herd)
    inflation = (common.white**2).sum(axis=(0, 1)) * (common.basis**2).sum(axis=1)
    if inflation[linked].max() > COLLINEAR:
        # Any variance of a term's own would swamp that of the terms' sum, too far for the search to return.
        scatter = first.residual * linked / np.sqrt(herd.known.sum(axis=0))
        return np.hstack([scatter.T, alone * ~linked])
    spread = first.residual * np.sqrt((first.white**2).sum(axis=1) / herd.known.sum(axis=0))
    shared = np.hstack([(spread * linked).T, np.diag(np.linalg.norm(spread, axis=0) * ~linked)])
    return np.hstack([np.sqrt(0.99) * alone @ shared, 0.1 * alone])


def _inverse_root(white: Floats, linked: Bools) -> Floats:
    """The Cholesky factor of the inverse of `white`′`white`, were only its `linked` columns correlated."""
    root = np.diag(1 / np.linalg.norm(white, axis=0))
    if linked.any():
        backward = np.flatnonzero(linked)[::-1]
        upper = np.linalg.inv(np.linalg.qr(white[:, backward], mode="r"))
        root[np.ix_(backward, backward)] = upper * np.sign(np.diag(upper))
    return root


def _search(herd: Herd, start: Floats, linked: Bools, back: Floats) -> tuple[Floats, bool]:
    """The H for which T = (`back` H)(`back` H)′ costs least. It is diagonal but for the `linked` terms.

    H = RA, where R makes the cost at `start` about equally curved in all of A.
    """
    from scipy.optimize import minimize

    (n, p), counts = herd.y.shape, np.sqrt(herd.known.sum(axis=0))
    first, pattern = Regression(herd, back @ start), np.outer(linked, linked) | np.eye(p, dtype=bool)
    white = first.white.reshape(-1, p) @ back / counts
    root = _inverse_root(white, linked)
    # A variance of zero is a stationary point in A, so the search starts a little off it.
    whitened = np.linalg.solve(root, start)
    values, axes = np.linalg.eigh(whitened @ whitened.T)
    origin = (axes * np.sqrt(np.maximum(values, 0.05))) @ axes.T
    pace = (counts / np.sqrt(n))[:, None] * pattern  # A rare term's cost is flatter.

    def factor(entries: Floats) -> Floats:
        full = np.zeros((p, p))
        full[pattern] = entries / pace[pattern]
        return root @ full

    def cost(entries: Floats) -> tuple[float, Floats]:
        half = back @ factor(entries)
        fit = Regression(herd, half)
        slope = 2 * fit.gradient(back @ root, half)
        return (fit.cost - first.cost) / n, slope[pattern] / pace[pattern] / n

    options = {"maxiter": 150, "maxcor": 30, "gtol": 1e-6, "ftol": 1e-7 / n}
    reach = [(-30.0, 30.0)] * int(pattern.sum())  # What lies further is left to the next search.
    found = minimize(
        cost, (origin * pace)[pattern], jac=True, method="L-BFGS-B", bounds=reach, options=options
    )
    half = factor(found.x)
    varies = (half**2).sum(axis=1) * (white**2).sum(axis=0) > 1e-7
    settled = (found.success or np.abs(found.jac).max() < 1e-3) and np.abs(found.x).max() < 30
    return half * varies[:, None], bool(settled)
