"""The time of an exact fit, profile intervals included, beside Rubin's rules on imputed paths."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import patches
from benchmarks.measure import heading, lion_study, run_command, seconds, show

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    tracks = [patches.thin(walk, 4, 0, rng) for walk in patches.walks(20, rng)]
    ours = np.array([seconds(partial(patches.exact, surroundings), 2) for surroundings in tracks])
    rubin = np.median(
        [seconds(partial(patches.rubin_on_ctcrw, surroundings, rng), 2) for surroundings in tracks]
    )
    heading("85 fixes, three terms, one core")
    show("CTCRW, 10 imputations and Rubin's rules", rubin, "s")
    show("exact", np.median(ours), "s", f"{np.median(ours) / rubin:.1f} × that; at most {ours.max():.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        study = lion_study().with_name("mountain_lions_exact.yaml")
        taken, manifest = run_command(study, Path(folder, "out"))
        heading("The lion, by rubin and exact")
        show("the whole `ctds run`", taken, "s")
