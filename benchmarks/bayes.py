"""The Bayes row of the paper's Table 1: its cost, and its distance from the paper and from Rubin's rules."""

import resource
import tempfile
import time

import ctds_dask
from benchmarks.measure import heading, lion_study, show
from ctds_dask.study.load import load_study

PAPER = {
    "not_forest": (0.326, 0.197),
    "to_kill": (0.297, 0.043),
    "to_mother": (0.059, 0.048),
    "persistence": (0.398, 0.052),
}
LARGE_K = 1000


def processor_seconds() -> float:
    """Of this process and of the workers that have ended."""
    used = (resource.getrusage(whose) for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in used)


def main() -> None:
    study = load_study(lion_study().with_name("mountain_lions_bayes.yaml"))
    many = {"methods": ["rubin"], "imputation": study.imputation.model_copy(update={"draws": LARGE_K})}
    with tempfile.TemporaryDirectory() as out:
        began, used = time.perf_counter(), processor_seconds()
        results = ctds_dask.run(study, f"{out}/bayes", progress=False)
        wall, used = time.perf_counter() - began, processor_seconds() - used
        reference = ctds_dask.run(
            study.model_copy(update=many), f"{out}/rubin", cluster="sync", progress=False
        )
    heading(f"{study.bayes.draws:,} draws for the lion")
    show("the whole run", wall, "s")
    show("processor time", used, "s")
    fitting = reference.manifest["timings"]["impute and fit"] / LARGE_K
    show("a draw, over a stored and fitted imputation", used / study.bayes.draws / fitting, "×")
    bayes = results.estimates.query("method == 'bayes'").set_index("term")
    rubin = reference.estimates.set_index("term")
    for term, (paper, se) in PAPER.items():
        ours, theirs = bayes.loc[term], rubin.loc[term]
        heading(f"{term}: {ours.estimate:.3f} ± {ours.se:.3f}, ess {ours.ess:.0f}, R-hat {ours.r_hat:.4f}")
        show("from the paper", (ours.estimate - paper) / se, "SE")
        remark = f"{theirs.estimate:.3f} ± {theirs.se:.3f}"
        show(f"from Rubin at K = {LARGE_K:,}", (ours.estimate - theirs.estimate) / theirs.se, "SE", remark)


if __name__ == "__main__":
    main()
