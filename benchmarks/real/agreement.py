"""Approximated exact fits beside the same fits in full, on real tracks."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import heading, lion_study, show
from benchmarks.real.fine_rasters import Run, Study, buffalo, deer, fishers, issf, run


def effects(found: Run) -> pd.DataFrame:
    """β, and the effects on switching if there are any."""
    results = found.results
    tables = [results.estimates.assign(on="moving")]
    if "tables/state_effects.parquet" in results.manifest["files"]:
        tables.append(results.table("state_effects"))
    return pd.concat(tables).set_index(["on", "term"]).dropna(subset="estimate")


def compare(label: str, study: Study, scratch: Path) -> None:
    study |= {"maps": False, "report": False}
    rough = run(study, scratch / f"{label}, approximated")
    full = run(study | {"exact": {"approximate": False, "max_time": "2h"}}, scratch / f"{label}, in full")
    ours, theirs = effects(rough).align(effects(full), join="inner", axis=0)
    errors, widths = (
        (ours["estimate"] - theirs["estimate"]).abs(),
        ours[["model_se", "se"]] / theirs[["model_se", "se"]],
    )
    fits = rough.results.table("exact_fits").iloc[0], full.results.table("exact_fits").iloc[0]
    heading(
        f"{label}: {len(ours)} estimates, and {fits[0]['states']} states against {fits[1]['states']} in full"
    )
    show("processor time", rough.seconds, "s", f"{full.seconds:.0f} s in full")
    reported = f"`approximation_error` is {fits[0]['approximation_error']:.2f}"
    show("the largest difference of an estimate", (errors / theirs["se"]).max(), "SE", reported)
    show("the same for β, in the model's own SEs", (errors / theirs["model_se"]).max(), "SE")
    for column, name in (("model_se", "the model's SEs"), ("se", "the robust SEs")):
        spread = f"from {widths[column].min():.2f} to {widths[column].max():.2f}"
        show(f"{name} over those in full, median", widths[column].median(), "×", spread)
    show("the log likelihood, less that in full", fits[0]["log_likelihood"] - fits[1]["log_likelihood"], "")


if __name__ == "__main__":
    lion_study()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        compare("The buffalo's first month on 150 m cells", buffalo(150) | {"end": "2018-08-25"}, scratch)
        compare("issf", issf(scratch), scratch)
        fisher = fishers() | {"animals": ["F1"]}
        del fisher["drivers"]["land_use"]  # Its rare classes run away, and in full that takes very long.
        compare("Fisher F1", fisher, scratch)
        compare("The deer on 150 m cells", deer(150), scratch)
