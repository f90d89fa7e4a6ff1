"""A run's findings as tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.inference.glm import Trouble
from ctds_dask.runs.columns import (
    ANIMAL_COLUMNS,
    CURVE_COLUMNS,
    DROPPED_COLUMNS,
    ESTIMATE_COLUMNS,
    POPULATION_COLUMNS,
    RESPONSE_COLUMNS,
    STATE_COLUMNS,
    USE_COLUMNS,
    conform,
)
from ctds_dask.workflow.inputs.roster import Animal
from ctds_dask.workflow.methods.base import Columns
from ctds_dask.workflow.reduce import Finding
from ctds_dask.workflow.tasks import FittedMovement, ImputationFits


def stack(parts: Iterable[tuple[Mapping[str, Any], Columns]]) -> pd.DataFrame:
    """Small tables one under another, each with its constant labels. Missing columns are left empty."""
    columns: dict[str, list[Any]] = {}
    done = 0
    for labels, part in parts:
        count = len(next(iter(part.values())))
        for name, values in ({name: [label] * count for name, label in labels.items()} | part).items():
            column = columns.setdefault(name, [])
            column += [None] * (done - len(column))
            column += values.tolist() if isinstance(values, np.ndarray) else values
        done += count
    return pd.DataFrame({name: column + [None] * (done - len(column)) for name, column in columns.items()})


def finding_tables(findings: list[Finding]) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[tuple[dict[str, str], Columns]]] = {"estimates": [], "curves": []}
    for finding in findings:
        level = "population" if finding.animal is None else "animal"
        labels = {"method": finding.method, "level": level, "animal": finding.animal or ""}
        for name, columns in finding.outcome.tables.items():
            parts.setdefault(name, []).append((labels, columns))
    tables = {name: stack(rows) for name, rows in parts.items()}
    of_habitat = {"responses": RESPONSE_COLUMNS, "relative_use": USE_COLUMNS}
    tables |= {
        name: conform(tables[name], kept)
        for name, kept in (POPULATION_COLUMNS | STATE_COLUMNS | of_habitat).items()
        if name in tables
    }
    return tables | {
        "estimates": conform(tables["estimates"], ESTIMATE_COLUMNS),
        "curves": conform(tables["curves"], CURVE_COLUMNS),
    }


def animals_table(roster: Mapping[str, Animal]) -> pd.DataFrame:
    rows = [{"animal": a.id, "status": a.status, "reason": a.reason} | a.facts for a in roster.values()]
    return conform(pd.DataFrame(rows), ANIMAL_COLUMNS)


def fits_table(fits: Mapping[str, ImputationFits], terms: list[str]) -> pd.DataFrame:
    """A row for each animal, imputation and term, with that term's row of the covariance matrix."""
    import pyarrow as pa

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(own, name) for own in fits.values()])

    size, counts = len(terms), [len(own.moves) for own in fits.values()]
    covariance = joined("covariance")

    def labels(names: list[str], codes: np.ndarray) -> pa.Array:
        return pa.array(names).take(codes)

    columns = {
        "animal": labels(list(fits), np.arange(len(fits)).repeat(counts).repeat(size)),
        "imputation": np.concatenate([np.arange(count) for count in counts]).repeat(size),
        "term": labels(terms, np.tile(np.arange(size), sum(counts))),
        "estimate": joined("estimate").ravel(),
        "se": np.sqrt(np.einsum("kii->ki", covariance)).ravel(),
        "trouble": labels([trouble.meaning for trouble in Trouble], joined("trouble").ravel()),
        "covariance": pa.ListArray.from_arrays(np.arange(0, covariance.size + 1, size), covariance.ravel()),
    }
    columns |= {name: joined(name).repeat(size) for name in ("log_likelihood", "moves", "rows", "hours")}
    return pa.table(columns).to_pandas(
        types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_list(kind) else None
    )


def movement_table(fitted: Mapping[str, FittedMovement]) -> pd.DataFrame:
    rows = []
    for animal, result in fitted.items():
        fit, walk = result.movement.fit, result.movement.fit.walk
        rows.append(
            {
                "animal": animal,
                "gamma": walk.gamma,
                "sigma": walk.sigma,
                "se_log_gamma": fit.se_log_gamma,
                "se_log_sigma": fit.se_log_sigma,
                "drift_x": walk.drift[0],
                "drift_y": walk.drift[1],
                "error_scale": walk.error_scale,
                "brownian": fit.brownian,
                "log_likelihood": fit.log_likelihood,
                "step_hours": result.movement.step,
            }
        )
    return pd.DataFrame(rows)


def dropped_table(ledger: Mapping[str, Mapping[str, int]]) -> pd.DataFrame:
    """How many rows of the telemetry were dropped, by animal and reason. Rows with no id have an empty one."""
    rows = [
        (a, reason, n)
        for a, counts in ledger.items()
        for reason, n in counts.items()
        if reason != "read" and n
    ]
    return conform(pd.DataFrame(rows, columns=["animal", "reason", "rows"]), DROPPED_COLUMNS)
