"""The bends of a smooth response: the natural cubic splines on some knots, less the straight lines.

Over the knots the bends have mean zero, no trend and a root mean square of one, and are orthogonal. The curve
f = Σ αₖ bendₖ has the roughness ∫ f″² = Σ `roughness`ₖ αₖ², so the first bend is the gentlest (Demmler & Reinsch 1975).
"""

from functools import lru_cache

import numpy as np

from ctds_dask.core.arrays import Floats


def line_products(widths: Floats) -> Floats:
    """B, for which g′ B g is ∫ g² of the broken line through the values g at knots these `widths` apart."""
    beside = np.diag(widths / 6, 1)
    return np.diag(np.append(widths, 0.0) + np.append(0.0, widths)) / 3 + beside + beside.T


def by_roughness(penalty: Floats, space: Floats) -> tuple[Floats, Floats]:
    """The orthonormal columns of `space`, turned so that the `penalty` on them is diagonal; and that diagonal."""
    roughness, axes = np.linalg.eigh(space.T @ penalty @ space)
    turned = space @ axes
    # Every machine must choose the same signs, so they are set by a vector that has no symmetry.
    return turned * np.sign(np.exp(np.sin(np.arange(len(turned)))) @ turned), roughness


class Bends:
    """For knots in ascending order. Beyond the outer ones each bend goes straight on."""

    def __init__(self, knots: tuple[float, ...]) -> None:
        from scipy.interpolate import CubicSpline
        from scipy.linalg import null_space

        self.first, self.span, count = knots[0], knots[-1] - knots[0], len(knots)
        places = (np.array(knots) - self.first) / self.span
        curvature = CubicSpline(places, np.eye(count), bc_type="natural")(places, 2)
        penalty = curvature.T @ line_products(np.diff(places)) @ curvature
        values, roughness = by_roughness(penalty, null_space(np.array([np.ones(count), places])))
        self.roughness = roughness * count
        self._spline = CubicSpline(places, values * np.sqrt(count), bc_type="natural")
        self._end_slopes = self._spline([0.0, 1.0], 1)

    def __call__(self, amounts: Floats) -> Floats:
        """(bends, …) for `amounts` of any shape; NaN where they are."""
        place = (np.asarray(amounts, dtype=float) - self.first) / self.span
        values = self._spline(place.clip(0.0, 1.0))
        if (outside := (place < 0) | (place > 1)).any():
            beyond = place[outside, None]
            below, above = self._end_slopes
            values[outside] += np.where(beyond < 0, beyond * below, (beyond - 1) * above)
        return np.moveaxis(values, -1, 0)


@lru_cache(maxsize=64)
def bends_on(knots: tuple[float, ...]) -> Bends:
    return Bends(knots)
