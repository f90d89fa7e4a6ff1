"""Whether the methods tell the same story."""

from itertools import combinations

import pandas as pd

from ctds_dask.errors import listing

_CAUSE = (
    "Imputation dilutes habitat effects, while exact relies on the animal moving as the model says. "
    "Persistence means another thing in each."
)


def _outside(rows: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    return (rows["estimate"] < other["lower"]) | (rows["estimate"] > other["upper"])


def disagreements(estimates: pd.DataFrame, terms: list[str], *, diluted: bool) -> list[str]:
    """A warning for each two methods whose headline estimates of some `terms` lie outside each other's interval.

    `diluted` says whether the paths were imputed without regard to habitat.
    """
    rows = estimates[estimates["term"].isin(terms) & estimates["lower"].notna()]
    if rows["animal"][rows["level"] == "animal"].nunique() > 1:
        rows = rows[rows["level"] == "population"]
    found = {method: own.set_index("term") for method, own in rows.groupby("method", sort=False)}
    warnings = []
    for (first, a), (second, b) in combinations(found.items(), 2):
        a, b = a.align(b, join="inner", axis=0)
        if apart := a.index[_outside(a, b) & _outside(b, a)].tolist():
            pairs = (
                f"{term} ({a['estimate'][term]:.2g} against {b['estimate'][term]:.2g})" for term in apart
            )
            warning = f"{first} and {second} disagree on {listing(pairs, 6)}."
            warnings.append(f"{warning} {_CAUSE}" if diluted and "exact" in (first, second) else warning)
    return warnings
