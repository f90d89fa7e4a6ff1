"""Which drivers a lasso may keep: those that are stronger than a chance alignment with the track would be.

Cross-validation cannot tell. An animal returns to the same places, so held-out hours repeat its chance alignments; and
paths from an exact fit repeat that fit's.
"""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.robust.matrices import invert, whiten
from ctds_dask.inference.smoothing import p_values_of_curve

_LEVEL = 0.05
# A term is much the same as a group if that explains more than this share of its estimate's variance.
_ALIKE = 0.5


def admit(
    estimate: Floats,
    covariance: Floats,
    model_covariance: Floats,
    groups: Ints,
    collinear: Bools,
    roughness: Floats | None = None,
) -> Bools:
    """Which terms (p,) are in groups that pass a Wald test. A group with no estimate passes only if it is `collinear`.

    The weakest group goes first, and terms that are much the same as it are then judged with it at zero. So of two
    drivers that say the same, one stays. A group with some `roughness` (p,) is a smooth curve, and is tested as one.
    """
    from scipy.special import chdtrc

    known = np.isfinite(estimate) & np.isfinite(np.diag(covariance))
    estimate, admitted = np.where(known, estimate, 0.0), np.ones(len(groups), dtype=bool)
    robust, model = (
        np.where(np.outer(known, known), matrix, 0.0) for matrix in (covariance, model_covariance)
    )

    def p_value(group: int) -> float:
        own = groups == group
        white, _ = whiten(robust[np.ix_(own, own)])
        if not white.size:
            return 0.0 if collinear[own].any() else 1.0
        if roughness is not None and roughness[own].any():
            block = np.ix_(own, own)
            return p_values_of_curve(estimate[own], robust[block], model[block], roughness[own])[0]
        return float(chdtrc(white.shape[1], ((estimate[own] @ white) ** 2).sum()))

    p_values = {group: p_value(group) for group in np.unique(groups)}
    while p_values and max(p_values.values()) >= _LEVEL:
        weakest = max(p_values, key=lambda group: p_values[group])
        own = groups == weakest
        admitted &= ~own
        del p_values[weakest]
        follow = model[:, own] @ invert(model[np.ix_(own, own)])
        if (alike := admitted & ((follow * model[:, own]).sum(axis=1) > _ALIKE * np.diag(model))).any():
            without = np.eye(len(groups))
            without[np.ix_(alike, own)] = -follow[alike]
            estimate, robust, model = (
                without @ estimate,
                without @ robust @ without.T,
                without @ model @ without.T,
            )
            p_values |= {group: p_value(group) for group in np.unique(groups[alike])}
    return admitted
