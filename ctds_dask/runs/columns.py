"""The columns of a run's tables, with their types and in their order."""

from collections.abc import Mapping

import pandas as pd


def _text(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "str")


def _floats(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "float64")


def _counts(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "Int64")


ESTIMATE_COLUMNS = {
    **_text("method", "level", "animal", "term"),
    **_floats("estimate", "se", "lower", "upper", "df", "p_value", "fmi", "mc_error", "between_sd"),
    **_counts("n_animals"),
    "selected": "boolean",
    **_floats("p_varies", "ess", "r_hat", "prediction_lower", "prediction_upper", "i2", "p_heterogeneity"),
    **_text("note"),
    **_floats("model_se", "edf", "edf_varies", "p_effect", "p_curved"),
}
RESPONSE_COLUMNS = {
    **_text("method", "level", "animal", "term"),
    **_floats(
        "at", "estimate", "lower", "upper", "available", "reference", "best", "best_lower", "best_upper"
    ),
}
USE_COLUMNS = {
    **_text("method", "level", "animal", "term", "habitat", "drivers", "contrast"),
    **_floats("at", "reference", "ratio", "ratio_lower", "ratio_upper", "estimate", "se", "lower", "upper"),
    **_floats("slowing", "steering", "resting", "slowing_se", "steering_se", "resting_se"),
    **_text("basis", "note"),
    **_floats("step_correlation"),
    **_text("step_selection"),
}
CURVE_COLUMNS = {
    **_text("method", "level", "animal", "term"),
    **_floats("at", "estimate", "lower", "upper"),
}
ANIMAL_COLUMNS = {
    **_text("animal", "status", "reason"),
    **_counts("fixes_read", "fixes_used"),
    **_text("fixes_dropped"),
    **_counts("fixes_off_raster", "segments"),
    **_floats("hours_tracked", "hours_censored", "step_hours", "moves"),
    **_counts("fixes_on_barrier"),
    **_floats("intervals_redrawn", "stretches_rerouted", "hours_rerouted", "hours_cut", "moves_rerouted"),
}
DROPPED_COLUMNS = {**_text("animal", "reason"), "rows": "int64"}
HISTORY_COLUMNS = {
    **_counts("run"),
    **_text("finished", "method", "level", "animal", "term"),
    **_floats("estimate", "se", "lower", "upper"),
    **_counts("n_animals", "fixes"),
}
CALIBRATION_COLUMNS = {
    **_text("scenario", "method", "level", "term"),
    **_floats("truth", "estimate", "bias", "bias_se", "rmse", "coverage", "power"),
    **_counts("fits", "missing", "replicates", "animals"),
    **_floats("every_hours", "error_sd"),
    "current": "bool",
    **_text("note", "basis"),
}
PLACEBO_COLUMNS = {
    **_text("method", "level", "term"),
    **_floats("false_rate", "lower", "upper"),
    **_counts("fits", "missing", "replicates"),
    "current": "bool",
    **_text("note", "basis"),
}
# These three are by the table's name.
POPULATION_COLUMNS = {
    "moderators": {
        **_text("method", "term", "moderator"),
        **_floats("estimate", "se", "lower", "upper", "df", "p_value"),
    },
    "shrunken": {**_text("method", "animal", "term"), **_floats("estimate", "se", "lower", "upper")},
    "population_covariance": {**_text("method", "term", "other_term"), **_floats("covariance", "between")},
}
_WHOSE = _text("method", "level", "animal")
STATE_COLUMNS = {
    "states": {
        **_WHOSE,
        **_text("state"),
        **_floats("share", "bout_hours", "speed", "moves_per_hour"),
        **_floats("share_se", "bout_hours_se", "speed_se", "moves_per_hour_se"),
        "n_animals": "int64",
    },
    "state_effects": {
        **_WHOSE,
        **_text("on", "term"),
        **_floats("estimate", "se", "lower", "upper", "p_value", "model_se"),
        "n_animals": "int64",
    },
    "state_curves": {**_WHOSE, **_text("on"), **_floats("at", "estimate", "lower", "upper")},
    "state_model": {**_WHOSE, **_text("rate", "term"), **_floats("coefficient")},
    "state_covariance": {
        **_WHOSE,
        **_text("rate", "term"),
        "column": "int64",
        **_floats("estimate", "typical", "reach"),
        "vague": "bool",
        "n_animals": "int64",
        "covariance": "object",
    },
    "fix_states": {
        **_text("animal"),
        "time": "datetime64[us, UTC]",
        **_floats("x", "y"),
        **_text("state"),
        **_floats("p_rest", "p_moving", "p_slow", "p_medium", "p_fast"),
    },
}
DIAGNOSTIC_COLUMNS = {
    "diagnostics": {
        **_text("animal", "check"),
        **_floats("statistic", "p_value"),
        "flagged": "bool",
        **_text("message"),
    },
    "diagnostic_points": {**_text("animal", "check"), **_floats("x", "y")},
    "collinearity": {**_text("animal", "term"), **_floats("vif")},
}


def conform(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """The same columns and types in every run, whichever methods it used. Missing text is empty."""
    table = table.reindex(columns=list(columns))
    for name, kind in columns.items():
        if kind == "str":
            table[name] = table[name].astype(object).fillna("")
        table[name] = table[name].astype(kind)
    return table
