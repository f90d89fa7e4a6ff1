"""How much estimates would scatter if the drivers lay elsewhere beneath the same residuals.

A term's score is its driver's values times the residuals, summed over the cells. Its variance over all shifts of the
driver, on a torus, follows from the two Fourier transforms. That holds however the residuals are correlated, and even
if a few dens make up most of them. Time is treated as a landscape one cell high.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.inference.robust.matrices import matching, whiten
from ctds_dask.inference.rubin import half_width

# A large range is cut into tiles of at most so many cells, and values of all terms, which are shifted apart.
_MOST_TILE_CELLS, _MOST_TILE_VALUES = 256**2, 4_000_000
# A small range is shifted over the land around it.
_LEAST_SIDE, _MARGIN = 48, 4
# With more, a term would rest on under two degrees of freedom.
_MOST_LEVERAGE, _MOST_ABSORBED = 1 / 3, 2 / 3

Field = Callable[[Ints, Ints], Floats]
"""The features' values (F, n, c) in any cells, NaN where unknown."""


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """Residuals in n cells with c channels: the four moves, or one. Each of k terms pairs a map with a feature.

    Attributes:
        weight: (n, c) how much each counts, by its expected moves or hours.
        residuals: (maps, n, c).
        slopes: (plain terms, plain maps, n, c) how they change as a term rises by one, and the others follow as the
            fit has them. The plain maps come first, and the rest are weighted in time by a spline.
        own: (samples, F, n, c) the features in these very cells, at one or more times.
        mixing: (k, k) if the terms are sums of those that `feature_of` names, the weights of their features.
    """

    row: Ints
    col: Ints
    weight: Floats
    residuals: Floats
    slopes: Floats
    map_of: Ints
    feature_of: Ints
    own: Floats
    field: Field
    mixing: Floats | None = None

    @property
    def plain(self) -> Ints:
        """The terms that are no splines."""
        return np.flatnonzero(self.map_of < self.slopes.shape[1])

    def mapped(self, mapping: Floats, dispersion: Floats) -> "Sheet":
        """For the terms `mapping` β, where β has this `dispersion`. Only plain terms with one map may be mixed."""
        plain = np.ix_(self.plain, self.plain)
        variance = np.maximum(np.diag(mapping @ dispersion @ mapping.T)[self.plain], 1e-300)
        weights = mapping[plain] * np.diag(dispersion[plain]) / variance[:, None]
        slopes = np.tensordot(weights.astype(self.slopes.dtype), self.slopes, 1)
        return replace(self, slopes=slopes, mixing=np.linalg.inv(mapping).T)

    def without(self, share: Floats, estimate: Floats) -> "Sheet":
        """As if that `share` (k,) of some plain terms, which are independent, had not been fitted."""
        share, residuals = share[self.plain], self.residuals.copy()
        residuals[: self.slopes.shape[1]] -= np.tensordot(share * estimate[self.plain], self.slopes, 1)
        kept = (1 - share).astype(self.slopes.dtype)
        return replace(self, residuals=residuals, slopes=self.slopes * kept[:, None, None, None])

    def by_term(self, of_features: np.ndarray) -> np.ndarray:
        """(k, …) from (F, …)."""
        values = of_features[self.feature_of]
        return values if self.mixing is None else np.tensordot(self.mixing, values, 1)


def _means(own: Floats, weight: Floats) -> Floats:
    """The features' weighted means where they are known. One at a time, for a whole range's values are many."""
    sums = np.array(
        [[np.nansum(one * weight), (np.isfinite(one) * weight).sum()] for one in own.swapaxes(0, 1)]
    )
    return sums[:, 0] / np.maximum(sums[:, 1], 1e-300)


def _moments(own: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The features' weighted means, and their deviations (samples, F, n, c) from those: zero where unknown."""
    mean = _means(own, weight)
    deviations = np.nan_to_num(own - mean[:, None, None])
    return mean, np.where(np.abs(deviations) > 1e-9 * np.abs(mean)[:, None, None], deviations, 0.0)


def _tiles(sheet: Sheet) -> Iterator[Ints]:
    """The cells of each tile that has any."""
    cells = min(_MOST_TILE_CELLS, _MOST_TILE_VALUES // max(sheet.slopes[:, :, 0].size, 4 * len(sheet.map_of)))
    longest = math.isqrt(cells) if np.ptp(sheet.row) else cells
    number = np.zeros(len(sheet.row), np.int64)
    for axis in (sheet.row, sheet.col):
        extent = int(np.ptp(axis)) + 1
        parts = math.ceil(extent / longest)
        number = number * parts + (axis - axis.min()).astype(np.int64) * parts // extent
    order = np.argsort(number, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(number[order])) + 1)


class _Torus:
    """A box round some cells, whose opposite sides are joined."""

    def __init__(self, row: Ints, col: Ints, *, flat: bool) -> None:
        from scipy.fft import next_fast_len

        def span(axis: Ints) -> tuple[int, int]:
            extent = int(np.ptp(axis)) + 1
            side = next_fast_len(extent if flat else max(extent + 2 * _MARGIN, _LEAST_SIDE), real=True)
            return int(axis.min()) - (side - extent) // 2, side

        (self.top, self.height), (self.left, self.width) = span(row), span(col)
        self.row, self.col = row - self.top, col - self.left
        # Half of a real transform stands for the whole. These make the sums over it means over the shifts.
        twice = np.full((self.height, self.width // 2 + 1), 2.0)
        twice[:, 0] = 1.0
        if self.width % 2 == 0:
            twice[:, -1] = 1.0
        self.counts = twice.ravel() / (self.height * self.width) ** 2

    def _transform(self, images: Floats) -> np.ndarray:
        from scipy.fft import rfft2

        return rfft2(images).reshape(*images.shape[:-2], -1)

    def of_cells(self, values: Floats) -> np.ndarray:
        """The conjugate transform (…, c, waves) of values (…, n, c) in its cells."""
        images = np.zeros((*values.shape[:-2], values.shape[-1], self.height, self.width))
        images[..., self.row, self.col] = np.swapaxes(values, -1, -2)
        return self._transform(images).conj()

    def of_field(self, field: Field) -> np.ndarray:
        """The transform (F, c, waves) of the features over the whole box, less their means."""
        row, col = np.divmod(np.arange(self.height * self.width), self.width)
        values = field(row + self.top, col + self.left)
        _, [deviations] = _moments(values[None], np.ones(values.shape[1:]))
        return self._transform(
            deviations.transpose(0, 2, 1).reshape(len(values), -1, self.height, self.width)
        )

    def mean_products(self, spectra: np.ndarray) -> Floats:
        """The mean over all shifts of the products (k, k) of sums, given their transforms (k, waves)."""
        return ((spectra * self.counts) @ spectra.conj().T).real


def _shifted_features(torus: _Torus, field: Field, weight: Floats, deviations: Floats) -> np.ndarray:
    """Their transforms, scaled so that on average they vary beneath the animal as much as they really do.

    Otherwise a class that the animal shuns would be judged as if it were used as much as it is there.
    """
    spectra, total = torus.of_field(field), weight.sum()
    squares = sum(torus.mean_products(spectra[:, c]) * weight[:, c].sum() for c in range(weight.shape[1]))
    shifted = squares - torus.mean_products((spectra * torus.of_cells(weight)).sum(axis=1)) / total
    weighted = (deviations * np.sqrt(weight)).swapaxes(0, 1).reshape(len(spectra), -1)
    return np.tensordot(matching(shifted, weighted @ weighted.T / len(deviations)), spectra, 1)


def _widening(variance: Floats, tilt: Floats, leverage: Floats) -> Floats:
    """The factor on each SE that allows for how few patches it rests on.

    Were the truth d nearer to zero than the estimate, the variance would be `variance` + 2 `tilt` d + `leverage` d².
    The last is one over the number of patches, and is met as Student's t meets it. A positive tilt means that the
    fit has absorbed a few large residuals. So a test of zero is in effect made with the null's residuals.
    """
    z = half_width(1.0, np.inf)
    lean = z * np.maximum(tilt, 0.0) / np.sqrt(np.maximum(variance, 1e-300))
    return half_width(lean + np.sqrt(lean**2 + 1), 1 / np.clip(leverage, 1e-6, _MOST_LEVERAGE) - 1) / z


def _absorption(
    torus: _Torus, sheet: Sheet, cells: Ints, features: np.ndarray, errors: np.ndarray, dispersion: Floats
) -> Floats:
    """(3, plain terms) each one's tilt and leverage, and the share of its shifted feature that the whole fit absorbs.

    `features`, the transforms of their `errors` under shifts, and the `dispersion` are those of the plain terms.
    """
    variance = np.maximum(np.diag(dispersion), 1e-300)
    slopes, map_of = torus.of_cells(sheet.slopes[:, :, cells]), sheet.map_of[sheet.plain]
    independent = np.tensordot(whiten(dispersion)[0].T * variance, slopes, 1)
    # What each term's estimate makes of each map, under a shift.
    mixed = np.stack(
        [np.tensordot(dispersion * (map_of == m), features, 1) for m in range(slopes.shape[1])], axis=1
    )
    response = (mixed * slopes).sum(axis=(1, 2))
    of_all = [(np.abs(np.einsum("kmcw,mcw->kw", independent, own)) ** 2).sum(axis=0) for own in mixed]
    return (
        np.array([(errors * response.conj()).real, np.abs(response) ** 2, of_all / variance[:, None]])
        @ torus.counts
    )


def shift_covariance(sheet: Sheet, estimate: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """Of the terms' `estimate`, given the model's `dispersion` (k, k) of it; and each SE's `_widening`.

    The fit has absorbed some of the residuals, as any regression does. That share is given back.
    """
    plain, mean = sheet.plain, _means(sheet.own, sheet.weight)
    covariance, absorption = np.zeros_like(dispersion), np.zeros((3, len(dispersion)))
    for cells in _tiles(sheet):
        weight, residuals = sheet.weight[cells], sheet.residuals[:, cells]
        if not weight.sum() > 0:
            continue
        torus = _Torus(sheet.row[cells], sheet.col[cells], flat=weight.shape[1] == 1)
        local_mean, deviations = _moments(sheet.own[:, :, cells], weight)
        features = sheet.by_term(_shifted_features(torus, sheet.field, weight, deviations))
        errors = dispersion @ (features * torus.of_cells(residuals)[sheet.map_of]).sum(axis=1)
        of_tile = dispersion @ (sheet.by_term(local_mean - mean) * residuals.sum(axis=(1, 2))[sheet.map_of])
        covariance += torus.mean_products(errors) + np.outer(of_tile, of_tile)
        of_plain = features[plain], errors[plain], dispersion[np.ix_(plain, plain)]
        absorption[:, plain] += _absorption(torus, sheet, cells, *of_plain)
    for j in plain:  # A spline rests on the same patches as the term that it varies.
        splines = (sheet.feature_of == sheet.feature_of[j]) & (sheet.map_of >= sheet.slopes.shape[1])
        absorption[1:, splines] = absorption[1:, [j]]
    tilt, leverage, absorbed = absorption
    restored = 1 / np.sqrt(1 - np.minimum(absorbed, _MOST_ABSORBED))
    widening = _widening(np.diag(covariance), -np.sign(estimate) * tilt, leverage)
    return covariance * np.outer(restored, restored), widening


def cell_influence(sheet: Sheet, dispersion: Floats) -> Floats:
    """(n, k) how far each cell's residuals pull each estimate."""
    scores = np.empty((len(sheet.map_of), len(sheet.row)))
    for feature in np.unique(sheet.feature_of):
        deviations = _moments(sheet.own[:, [feature]], sheet.weight)[1].mean(axis=(0, 1))
        for term in np.flatnonzero(sheet.feature_of == feature):
            scores[term] = (deviations * sheet.residuals[sheet.map_of[term]]).sum(axis=1)
    return scores.T @ dispersion
