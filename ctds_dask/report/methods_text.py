"""The methods paragraph and its references, from a run's settings."""

from typing import Any

from ctds_dask.core.formats import counted
from ctds_dask.core.settings import parse_duration
from ctds_dask.core.times import describe_hours
from ctds_dask.report.habitat_text import describe_relative_use, describe_selection, describe_smoothing
from ctds_dask.runs.reader import RunReader
from ctds_dask.study.schema import FEWEST_FOLDS

_CLEANED = {
    "high_dop": "for a high dilution of precision",
    "fix_2d": "made in two dimensions",
    "too_fast": "for an impossible speed",
    "stray": "far from the track",
    "spike": "as spikes",
    "before_deployment": "made before deployment",
    "still_end": "after the device came to rest for good",
}
_REFERENCES = {
    "Barnard & Rubin 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 86, 948–955.",
    "Garlick et al. 2011": "Garlick MJ, Powell JA, Hooten MB, McFarlane LR (2011). Homogenization of large-scale "
    "movement models in ecology. Bulletin of Mathematical Biology 73, 2088–2108.",
    "Hanks et al. 2015": "Hanks EM, Hooten MB, Alldredge MW (2015). Continuous-time discrete-space models for "
    "animal movement. Annals of Applied Statistics 9, 145–165. doi:10.1214/14-AOAS803.",
    "Hooten et al. 2016": "Hooten MB, Buderman FE, Brost BM, Hanks EM, Ivan JS (2016). Hierarchical animal "
    "movement models for population-level inference. Environmetrics 27, 322–333.",
    "Horne et al. 2007": "Horne JS, Garton EO, Krone SM, Lewis JS (2007). Analyzing animal movements using "
    "Brownian bridges. Ecology 88, 2354–2363.",
    "Johnson et al. 2008": "Johnson DS, London JM, Lea M-A, Durban JW (2008). Continuous-time correlated random "
    "walk model for animal telemetry data. Ecology 89, 1208–1215.",
    "Lazarus et al. 2018": "Lazarus E, Lewis DJ, Stock JH, Watson MW (2018). HAR inference: recommendations for "
    "practice. Journal of Business & Economic Statistics 36, 541–559.",
    "Park & Casella 2008": "Park T, Casella G (2008). The Bayesian lasso. Journal of the American Statistical "
    "Association 103, 681–686.",
    "Rubin 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Tibshirani 1996": "Tibshirani R (1996). Regression shrinkage and selection via the lasso. Journal of the "
    "Royal Statistical Society B 58, 267–288.",
    "Wilson et al. 2018": "Wilson K, Hanks E, Johnson D (2018). Estimating animal utilization densities using "
    "continuous-time Markov chain models. Methods in Ecology and Evolution 9, 1232–1240.",
    "Yuan & Lin 2006": "Yuan M, Lin Y (2006). Model selection and estimation in regression with grouped "
    "variables. Journal of the Royal Statistical Society B 68, 49–67.",
}
_DERIVED = {
    "mean": "the mean of {origin} within {radius:,.10g} m",
    "share": "the share of {pixels} of {origin} within {radius:,.10g} m",
    "slope": "the slope of {origin} in degrees, by Horn's method",
    "northness": "the cosine of the aspect of {origin}",
    "eastness": "the sine of the aspect of {origin}",
    "ruggedness": "the mean absolute difference in {origin} between a pixel and its eight neighbours",
    "distance": "the distance in metres to {pixels} of {origin}",
    "distance_to_edge": "the distance in metres to the edge of {pixels} of {origin}",
}
_RULES = {
    "min": "the penalty of least held-out loss",
    "one_se": "the one-standard-error rule",
    "two_se": "the largest penalty within two standard errors of the best",
}
_LASSOS = {
    "lasso": "a lasso (Tibshirani 1996) on the stacked imputations",
    "group_lasso": "a group lasso (Yuan & Lin 2006) on the stacked imputations",
    "mi_group_lasso": "a group lasso (Yuan & Lin 2006) across the imputations",
}


def _time(duration: str) -> str:
    return describe_hours(parse_duration(duration))


def _cleaning(results: RunReader, animals: list[str]) -> str:
    dropped = results.table("dropped")
    counts = dropped[dropped["animal"].isin(animals)].groupby("reason")["rows"].sum()
    parts = [f"{counts[reason]:,} {words}" for reason, words in _CLEANED.items() if reason in counts]
    return f"Beforehand we removed fixes: {', '.join(parts)}." if parts else ""


def _imputation(study: dict[str, Any], results: RunReader) -> str:
    model = study["imputation"]
    gap = (
        f"gaps over {_time(model['max_gap'])}"
        if model["max_gap"]
        else "gaps over the longer of 8 usual intervals between fixes, or between bursts of them, and 12h"
    )
    if model["model"] == "given":
        return f"We used {model['draws']} given paths for each animal, split at {gap}."
    steps = results.animals.loc[results.animals["status"] == "ok", "step_hours"]
    step = " to ".join(dict.fromkeys(describe_hours(hours) for hours in (steps.min(), steps.max())))
    source = "a Brownian bridge (Horne et al. 2007)"
    if model["model"] == "ctcrw":
        source = "a continuous-time correlated random walk (Johnson et al. 2008)"
        if model["drift"]:
            source += " with drift"
        if model["parameters"] == "posterior":
            source += ", its parameters drawn from their posterior,"
    error = "Location errors were scaled by a factor estimated for each animal."
    if model["error_sd"] != "estimate":
        error = f"Fixes without an error of their own were given an SD of {model['error_sd']:g} m per axis."
    for technique, sd in results.manifest.get("technique_errors", {}).items():
        error += f" {technique.capitalize()} fixes that stated no error were given {sd / 1000:g} km."
    if study["methods"] == ["exact"]:
        return f"Tracks were split at {gap}. {error}"
    if model["model"] == "ctds":
        return (
            f"Tracks were split at {gap}. For each animal we imputed {model['draws']} paths from the model itself "
            f"given the fixes, with coefficients drawn from the normal approximation to its likelihood. {error}"
        )
    return (
        f"Tracks were split at {gap}. For each animal we imputed {model['draws']} paths from {source} at steps of "
        f"at most {step}. {error}"
    )


def _driver(name: str, driver: dict[str, Any]) -> str:
    about = str(driver["kind"]).replace("_", " ")
    if driver["kind"] == "selection" and driver["features"]:
        about += f" by the distance to {driver['features']}"
    if driver.get("shape") == "quadratic":
        about += "; quadratic"
    if driver.get("shape") == "smooth":
        about += f"; a penalised natural cubic spline with {len(driver['knots'])} knots"
    if varying := driver["varying"]:
        over = f"a period of {_time(varying['period'])}" if varying["period"] else "the study"
        spline = "a penalised cubic B-spline" if varying.get("smooth") else "a cubic B-spline"
        about += f"; varying over {over} as {spline} with knots every {_time(varying['knots'])}"
    return f"{name} ({about})"


def _derived(rasters: dict[str, dict[str, Any]]) -> str:
    parts = []
    for name, entry in rasters.items():
        if "derive" not in entry:
            continue
        limits = [f"{side} {entry[side]:g}" for side in ("above", "below") if entry[side] is not None]
        pixels = (
            f"values {' and '.join(limits)}" if limits else f"class {' or '.join(entry['class'] or ['1'])}"
        )
        words = _DERIVED[entry["derive"]].format(origin=entry["from"], pixels=pixels, radius=entry["radius"])
        parts.append(f"{name} as {words}, negative inside" if entry["signed"] else f"{name} as {words}")
    if not parts:
        return ""
    return (
        f"On each source raster's own pixels, before resampling to the grid, we derived {'; '.join(parts)}."
    )


def _pooling(study: dict[str, Any], animals: int) -> str:
    if animals < 2:
        return ""
    text = " Animals' estimates were pooled by multivariate random-effects meta-analysis (REML)"
    if traits := study["population"]["moderators"]:
        text += f", with {', '.join(traits)} as {'moderators' if len(traits) > 1 else 'moderator'}"
    return f"{text}."


def _states(study: dict[str, Any]) -> str:
    exact = study["exact"]
    if exact.get("states", 1) == 1 or not (
        "exact" in study["methods"] or study["imputation"]["model"] == "ctds"
    ):
        return ""
    count = (
        "up to three hidden behavioural states, chosen by BIC"
        if exact["states"] == "auto"
        else f"{exact['states']} hidden behavioural states"
    )
    return (
        f"In the likelihood of the fixes, each animal switched in continuous time between {count}. The drivers acted "
        "on the moving states and not on rest, and the states' parameters had weak normal priors."
    )


def _robustness(study: dict[str, Any]) -> str:
    if study.get("intervals", "model") == "model" or all("bayes" in name for name in study["methods"]):
        return ""
    text = (
        "Standard errors, other than posterior ones, were the larger of the model's and a robust one: from the "
        "variance of the score over toroidal shifts of each driver beneath the residuals, or for drivers that cannot "
        "be shifted from the scores' time series (Lazarus et al. 2018)."
    )
    if any(name in _LASSOS for name in study["methods"]):
        text += " A lasso could keep only the drivers that passed a robust Wald test at 5 %."
    return text


def _method(name: str, study: dict[str, Any], animals: int) -> str:
    lasso = study["lasso"]
    if name == "rubin":
        text = (
            "A Poisson GLM was fitted to each path, and the fits were combined by Rubin's rules (Rubin 1987; "
            "Barnard & Rubin 1999)."
        )
        return text + _pooling(study, animals)
    if name == "exact":
        text = (
            "The likelihood of the fixes, with the path integrated out by a forward filter over cells, was "
            "maximised for each animal"
        )
        text += ", with profile-likelihood intervals." if study["exact"].get("states", 1) == 1 else "."
        if study["exact"].get("approximate"):
            text += (
                " Costly fits followed long steps on homogenised blocks of cells (Garlick et al. 2011), which were "
                "refined until the estimates settled, and profiled only their vague terms."
            )
        return text + _pooling(study, animals)
    if name in _LASSOS:
        text = (
            f"Drivers were selected by {_LASSOS[name]}, with {lasso['folds']}-fold cross-validation on blocks of "
            f"time and {_RULES[lasso['rule']]}."
        )
        if lasso["hold_out"] == "animals" and animals >= FEWEST_FOLDS:
            text += f" For the population, {min(lasso['folds'], animals)} folds held out whole animals."
        return text
    prior = "a Gaussian prior" if name == "bayes" else "a Laplace prior (Park & Casella 2008)"
    text = f"We took {study['bayes']['draws']:,} posterior draws under {prior} by composition sampling over paths."
    if animals > 1 and name == "bayes":
        text += " The population level was fitted in a second stage (Hooten et al. 2016)."
    return text


def describe_methods(results: RunReader) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    manifest = results.manifest
    study, fitted = manifest["study"], results.animals[results.animals["status"] == "ok"]
    animals = counted(len(fitted), "animal")
    sentences = [
        f"We fitted the continuous-time discrete-space model of movement (Hanks et al. 2015) to "
        f"{fitted['fixes_used'].sum():,} fixes of {animals} on a grid of {manifest['grid']['resolution']:.4g} m "
        f"cells, with ctds-dask {manifest['versions']['ctds-dask']} (seed {study['seed']}).",
        _cleaning(results, fitted["animal"].tolist()),
        _imputation(study, results),
    ]
    if study["barriers"]:
        sentences.append("Paths were kept out of barrier cells, which were not offered as neighbours.")
    drivers = [_driver(name, driver) for name, driver in study["drivers"].items()]
    if study["intercept"]["varying"]:
        drivers.append(_driver("the intercept", {"kind": "overall rate", **study["intercept"]}))
    if drivers:
        sentences.append(f"The drivers were {', '.join(drivers)}.")
    sentences += [
        _derived(study["catalog"]["rasters"]),
        describe_selection(study),
        _states(study),
        *(_method(name, study, len(fitted)) for name in study["methods"]),
        _robustness(study),
        describe_smoothing(results),
        describe_relative_use(results),
    ]
    if "maps/utilisation.tif" in manifest["files"]:
        sentences.append("Utilisation is the fitted chain's stationary distribution (Wilson et al. 2018).")
    text = " ".join(filter(None, sentences))
    return text, [entry for key, entry in _REFERENCES.items() if key in text]
