"""What the methods paragraph says of selection, curved responses and relative use."""

from typing import Any

from ctds_dask.runs.reader import RunReader


def describe_selection(study: dict[str, Any]) -> str:
    if all(driver["kind"] != "selection" for driver in study["drivers"].values()):
        return ""
    return (
        "Selection for a covariate x multiplied the rate of moving from cell i to its neighbour j by "
        "exp(β (xⱼ − xᵢ) / 2)."
    )


def describe_smoothing(results: RunReader) -> str:
    study, sentences = results.manifest["study"], []
    drivers = [*study["drivers"].values(), study["intercept"]]
    if any(one.get("shape") == "smooth" or (one["varying"] or {}).get("smooth") for one in drivers):
        sentences.append(
            "Each spline's penalty on its squared second derivative was chosen by restricted maximum likelihood, "
            "from a normal approximation to the unpenalised fit."
        )
    if len(results.responses):
        sentences.append(
            "Curved responses are given against the median of what was available: the ends of the observed steps, "
            "and of those steps turned by right angles."
        )
    return " ".join(sentences)


def describe_relative_use(results: RunReader) -> str:
    use = results.relative_use
    if not len(use):
        return ""
    text = (
        "Relative use is the ratio of the long-run times that the fitted model spends in two cells that differ in "
        "one covariate, summed on the log scale over its effects on speed and on direction"
    )
    rests = bool(use["resting"].fillna(0).any())
    text += " and on switching between states." if rests else "."
    if use["se"].notna().any():
        text += " Its intervals are from the coefficients' joint covariance or posterior draws."
    if rests and (use["level"] == "population").any():
        text += " Where switching had a part, the animals' relative uses were pooled by meta-analysis."
    if (use["basis"] != "exact").any():
        text += " It is approximate, or conditional on the other drivers, as noted with each figure."
    return text
