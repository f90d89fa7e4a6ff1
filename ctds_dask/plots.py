"""The report's figures. Each takes a run's results and an optional matplotlib `ax`, and returns the axes."""

from ctds_dask.report.estimate_plots import curve, diagnostic, effects, forest, lasso_cv, lasso_path
from ctds_dask.report.habitat_plots import relative_use, response
from ctds_dask.report.map_plots import tracks, utilisation
from ctds_dask.report.state_plots import states

__all__ = [
    "curve",
    "diagnostic",
    "effects",
    "forest",
    "lasso_cv",
    "lasso_path",
    "relative_use",
    "response",
    "states",
    "tracks",
    "utilisation",
]
