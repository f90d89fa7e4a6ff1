"""Cross-validated lasso paths on the lion's splines, beside R's glmnet and adelie, on one core.

Each rival gets the same rows, folds, penalties and scaled columns. adelie needs NumPy 1, so it is installed into
an environment of its own, unless ADELIE_PYTHON names one.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ctds_dask
from benchmarks.measure import ROOT, heading, lion_study, seconds, show
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.times import to_micros
from ctds_dask.inference.lasso.merge import merge_rows
from ctds_dask.inference.lasso.path import LassoPath, fit_path
from ctds_dask.inference.lasso.penalty import make_penalty
from ctds_dask.inference.lasso.score import Block, score_animal

FOLDS = 10


def lion_rows() -> tuple[Floats, Floats, Floats, Ints]:
    """x (16, rows), z, τ and each row's fold."""
    stages = ctds_dask.Stages(lion_study().with_name("mountain_lions_diel.yaml"))
    designs, rows = [], 0
    while rows < 300_000:
        designs.append(stages.design("AM80", len(designs)))
        rows += len(designs[-1].z)
    x, z, tau, time = (
        np.concatenate([getattr(d, n) for d in designs], axis=-1) for n in ("x", "z", "tau", "time")
    )
    cuts = to_micros(np.quantile(stages.track("AM80").time, np.arange(1, FOLDS) / FOLDS))
    return x, z.astype(float), tau, np.searchsorted(cuts, time)


def ours(x: Floats, z: Floats, tau: Floats, fold: Ints, groups: Ints) -> LassoPath:
    blocks = [merge_rows(Block(x[:, fold == f], z[fold == f], tau[fold == f], f, 1.0)) for f in range(FOLDS)]
    return fit_path(partial(score_animal, blocks), groups, folds=FOLDS)


def compare(title: str, rival: str, command: list[str], groups: Ints, rows: tuple) -> None:
    x, z, tau, fold = rows
    path = ours(*rows, groups)
    taken = seconds(partial(ours, *rows, groups), 2)
    penalty = make_penalty(np.cov(x, aweights=tau, ddof=0), groups, 1, True)
    scaled = penalty.to_beta.T @ x

    def objective(theta: Floats) -> Floats:
        """In units of log likelihood, at the best intercept."""
        loss = [z.sum() * np.log(tau @ np.exp(one @ scaled)) - one @ scaled @ z for one in theta]
        return np.array(loss) + len(z) * path.penalties * penalty.value(theta[:, None])

    with tempfile.TemporaryDirectory() as folder:
        arrays = {
            "x": scaled,
            "z": z,
            "tau": tau,
            "fold": fold,
            "lambda": path.penalties,
            "bounds": penalty.bounds,
        }
        for name, values in arrays.items():
            values.astype(float).tofile(Path(folder, name))
        theirs = float(
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout.split()[-1]
        )
        theta = np.fromfile(Path(folder, "theta")).reshape(len(path.penalties), -1)
    excess = objective(np.linalg.solve(penalty.to_beta, path.beta[:, 0].T).T) - objective(theta)
    heading(f"{title}: {len(z):,} rows × {len(x)} columns, {len(path.penalties)} penalties, {FOLDS} folds")
    show("ctds-dask", taken, "s", f"{path.passes} passes")
    show(rival, theirs, "s", f"{theirs / taken:.1f} times as long")
    show("our objective less theirs, at worst", excess.max(), "", f"at best {excess.min():.2g}")


def adelie_python(folder: str) -> str:
    if not (python := os.environ.get("ADELIE_PYTHON")):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [python := f"{folder}/bin/python", "-m", "pip", "install", "--quiet", "adelie"], check=True
        )
    return python


if __name__ == "__main__":
    rows, rivals = lion_rows(), ROOT / "benchmarks" / "rivals"
    if shutil.which("Rscript"):
        compare("The lasso", "cv.glmnet", ["Rscript", str(rivals / "glmnet.R")], np.arange(16), rows)
    else:
        print("skipped glmnet: install R and Debian's r-cran-glmnet")
    with tempfile.TemporaryDirectory() as scratch:
        groups = np.arange(4).repeat(4) * 2 + (np.arange(16) % 4 > 0)  # Each driver's mean, and its splines.
        compare(
            "The group lasso", "adelie", [adelie_python(scratch), str(rivals / "grpnet.py")], groups, rows
        )
