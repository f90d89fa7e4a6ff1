"""Whose estimates a summary shows."""

import pandas as pd

from ctds_dask.errors import InputError, suggest
from ctds_dask.runs.reader import RunReader


def main_terms(results: RunReader) -> list[str]:
    """Every term but the intercept, the weights of splines, and squares."""
    return [term["name"] for term in results.manifest["terms"] if not (term["varies"] or term.get("bends"))]


def curved_terms(results: RunReader) -> list[str]:
    """The straight terms of the drivers that have a `shape`."""
    return list(dict.fromkeys(term["bends"] for term in results.manifest["terms"] if term.get("bends")))


def straight_terms(results: RunReader) -> list[str]:
    """The `main_terms` that one ratio describes."""
    curved = curved_terms(results)
    return [term for term in main_terms(results) if term not in curved]


def rows_like(table: pd.DataFrame, row: pd.Series) -> pd.DataFrame:
    """Those of the same method, and the same animal or population."""
    keys = ["method", "level", "animal"]
    return table[(table[keys] == row[keys]).all(axis=1)]


def rows_of(table: pd.DataFrame, animal: str | None = None) -> pd.DataFrame:
    """The rows of `animal`; by default the population's, or failing that the first animal's."""
    if animal is None:
        population = table[table["level"] == "population"]
        return population if len(population) else table[table["animal"].isin(table["animal"][:1])]
    rows = table[(table["level"] == "animal") & (table["animal"] == str(animal))]
    if not len(rows):
        raise InputError(
            f'there is no animal "{animal}" here. {suggest(str(animal), filter(None, table["animal"].unique()))}'
        )
    return rows


def whose(rows: pd.DataFrame) -> str:
    return "the population" if rows["level"].iloc[0] == "population" else str(rows["animal"].iloc[0])


def has_table(results: RunReader, name: str) -> bool:
    return f"tables/{name}.parquet" in results.manifest["files"]


def is_blind(results: RunReader, method: str) -> bool:
    """Whether the method's paths were imputed without regard to habitat."""
    return method != "exact" and results.manifest["study"]["imputation"]["model"] in (
        "ctcrw",
        "brownian_bridge",
    )


def cannot_tell(results: RunReader, method: str) -> bool:
    """Whether the fixes are too sparse for the method, so that it misses real effects."""
    return is_blind(results, method) and results.manifest.get("sparse_fixes", False)


def leading(results: RunReader, table: pd.DataFrame, method: str | None = None) -> pd.DataFrame:
    """As `of_method`, but by default the rows of the run's headline method, if it has any."""
    headline = results.manifest.get("headline")
    return of_method(table, method or (headline if (table["method"] == headline).any() else None))


def of_method(table: pd.DataFrame, method: str | None = None) -> pd.DataFrame:
    """The rows of `method`; by default of the first that has intervals, or failing that the first."""
    methods = table["method"].unique().tolist()
    if method is None and methods:
        with_intervals = table.loc[table["lower"].notna(), "method"].tolist() if "lower" in table else []
        method = [*with_intervals, *methods][0]
    if method not in methods:
        raise InputError(f'there is no method "{method}" here. {suggest(str(method), methods)}')
    return table[table["method"] == method]


def of_term(table: pd.DataFrame, term: str) -> pd.DataFrame:
    rows = table[table["term"] == term]
    if not len(rows):
        raise InputError(f'there is no term "{term}" here. {suggest(term, table["term"].unique())}')
    return rows
