"""Whether the methods tell the same story."""

from itertools import combinations

import pandas as pd

from ctds_dask.errors import listing

_CAUSE = "Imputation dilutes habitat effects, which exact does not. Persistence means another thing in each."
_NOTABLE_SHARE = 1 / 3


def _outside(rows: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    return (rows["estimate"] < other["lower"]) | (rows["estimate"] > other["upper"])


def _describe(term: str, first: pd.DataFrame, second: pd.DataFrame) -> str | None:
    """From two methods' rows of a term, by animal. The population's has the empty id."""
    apart = _outside(first, second) & _outside(second, first)
    animals = apart.drop("", errors="ignore")
    if not (apart.get("", False) or animals.mean() >= _NOTABLE_SHARE):
        return None
    one, other = (rows["estimate"].get("", rows["estimate"].median()) for rows in (first, second))
    count = f"; in {animals.sum():,} of {len(animals):,} animals" if len(animals) > 1 else ""
    return f"{term} ({one:.2g} against {other:.2g}{count})"


def disagreements(estimates: pd.DataFrame, terms: list[str], *, diluted: bool) -> list[str]:
    """A warning for each two methods whose estimates of some `terms` lie outside each other's interval.

    That counts if it holds of the population, or of a third of the animals. `diluted` says whether the paths were
    imputed without regard to habitat.
    """
    rows = estimates[estimates["term"].isin(terms) & estimates["lower"].notna()]
    found = {method: own.set_index(["term", "animal"]) for method, own in rows.groupby("method", sort=False)}
    warnings = []
    for (first, a), (second, b) in combinations(found.items(), 2):
        a, b = (own.sort_index() for own in a.align(b, join="inner", axis=0))
        shared = [term for term in terms if term in a.index.get_level_values("term")]
        if apart := list(
            filter(
                None,
                (_describe(term, a.loc[[term]].droplevel(0), b.loc[[term]].droplevel(0)) for term in shared),
            )
        ):
            warning = f"{first} and {second} disagree on {listing(apart, 6)}."
            warnings.append(f"{warning} {_CAUSE}" if diluted and "exact" in (first, second) else warning)
    return warnings
