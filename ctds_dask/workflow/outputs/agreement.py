"""Whether the methods tell the same story."""

from itertools import combinations

import pandas as pd

from ctds_dask.errors import listing


def disagreements(estimates: pd.DataFrame, terms: list[str], blind: bool) -> list[str]:
    """A warning for each two methods whose headline estimates of some `terms` lie outside each other's interval.

    `blind` says whether the paths were imputed without regard to habitat.
    """
    rows = estimates[estimates["term"].isin(terms) & estimates["lower"].notna()]
    if rows["animal"][rows["level"] == "animal"].nunique() > 1:
        rows = rows[rows["level"] == "population"]
    found = {method: own.set_index("term") for method, own in rows.groupby("method", sort=False)}
    warnings = []
    for (first, a), (second, b) in combinations(found.items(), 2):
        a, b = a.align(b, join="inner", axis=0)
        outside = [(x["estimate"] < y["lower"]) | (x["estimate"] > y["upper"]) for x, y in ((a, b), (b, a))]
        if apart := a.index[outside[0] & outside[1]].tolist():
            pairs = (f"{t} ({a['estimate'][t]:.2g} against {b['estimate'][t]:.2g})" for t in apart)
            cause = (
                " Imputation dilutes habitat effects, while exact relies on the animal moving as the model says. "
                "Persistence means another thing in each."
            )
            warnings.append(
                f"{first} and {second} disagree on {listing(pairs, 6)}."
                + cause * (blind and "exact" in (first, second))
            )
    return warnings
