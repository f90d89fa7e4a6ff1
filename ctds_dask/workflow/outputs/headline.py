"""The method that a run leads with, and why."""

from typing import Any

import pandas as pd

from ctds_dask.inference.diagnostics import SPARSE_CELLS
from ctds_dask.study.schema import Study

_CROSSED = "a travelling animal crosses more than a cell from one to the next"


def _reason(method: str, study: Study, *, sparse: bool) -> str:
    if study.imputation.model == "given":
        return "It fits the paths that were given."
    if method == "exact" and sparse:
        return f"The fixes are sparse: {_CROSSED}. exact allows for every path between them."
    if method == "exact":
        return "It fits the fixes themselves, allowing for every path between them."
    if study.imputation.model == "ctds":
        return "Its paths were drawn from the model itself, so they suit sparse fixes too."
    if sparse:
        remedy = "exact gave no result here" if "exact" in study.methods else "Add `exact` to `methods`"
        return (
            f"No method here suits these fixes: {_CROSSED}, and {method} fills that in without regard to habitat or "
            f"the time of day. It cannot tell a real effect from none. {remedy}."
        )
    return "The fixes are dense enough to show the way between them."


def choose_headline(study: Study, estimates: pd.DataFrame, diagnostics: pd.DataFrame) -> dict[str, Any]:
    """The manifest's `headline`, `headline_reason` and `sparse_fixes`."""
    checks, model = diagnostics[diagnostics["check"] == "cells_per_fix"], study.imputation.model
    sparse = model != "given" and bool(
        (checks["flagged"] | (checks["statistic"] > SPARSE_CELLS)).mean() >= 0.5
    )
    pooled = estimates[estimates["level"] == "population"]
    rows = pooled if len(pooled) else estimates
    with_intervals = rows["method"][rows["lower"].notna()].unique().tolist()
    exact_first = sparse or model == "ctds"  # Otherwise it comes last.
    ranked = sorted(with_intervals, key=lambda name: (name == "exact") != exact_first)
    method = [*ranked, *rows["method"], *study.methods][0]
    return {
        "headline": method,
        "headline_reason": _reason(method, study, sparse=sparse),
        "sparse_fixes": sparse,
    }
