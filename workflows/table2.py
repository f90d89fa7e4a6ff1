"""Table 2 of Hanks, Hooten & Alldredge (2015): how often the lasso finds a real driver, and a false one.

    python workflows/table2.py [--replicates 1000] [--cluster local] [--out replicates.csv]

Each replicate is a two-week walk on the lion's landscape, thinned to 4 h, imputed, and cross-validated.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from ctds_dask import CtdsError, Stages
from ctds_dask.compute.runner import Runner
from ctds_dask.core.streams import stream
from ctds_dask.core.times import to_micros
from ctds_dask.core.track import Track
from ctds_dask.design.rows import build_design
from ctds_dask.design.visits import discretise
from ctds_dask.imputation.models import Sampler
from ctds_dask.inference.lasso.path import LassoPath, Rule, fit_path
from ctds_dask.inference.lasso.score import Block, score_animal
from ctds_dask.prediction.herd import Double, make_schedule, simulate_herd
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.workflow.inputs.read import Inputs, read_inputs

STUDY = Path(__file__).with_suffix(".yaml")
EFFECTS, DRIVER, HOURS_BETWEEN_FIXES = (0.3, 0.0), "to_kill", 4.0
_PER_TASK = 50


def _sampler(inputs: Inputs, track: Track) -> Sampler:
    model = inputs.study.imputation
    return model.sampler(track, model.fit(track, inputs.grid.resolution))


def _cross_validate(
    inputs: Inputs, track: Track, others: dict[str, Sampler], replicate: int
) -> Iterator[tuple[str, LassoPath]]:
    """The stacked lasso of one track, under each way of making folds."""
    study, folds = inputs.study, inputs.study.lasso.folds
    rng = stream(study.seed, track.animal, replicate, "table 2")
    samplers, designs = others | {track.animal: _sampler(inputs, track)}, []
    for k in range(study.imputation.draws):
        paths = {animal: draw(k, rng) for animal, draw in samplers.items()}
        surroundings = replace(inputs.surroundings(track.animal), paths=paths)
        designs.append(
            build_design(discretise(paths[track.animal], inputs.grid), study.all_drivers, surroundings)
        )
    x, z, tau, time = (
        np.concatenate([getattr(d, n) for d in designs], -1) for n in ("x", "z", "tau", "time")
    )
    cuts = to_micros(np.quantile(track.time, np.arange(1, folds) / folds))
    schemes = {"blocked": np.searchsorted(cuts, time, "right"), "row-wise": rng.permutation(len(z)) % folds}
    for scheme, fold in schemes.items():
        blocks = [
            Block(x[:, fold == f], z[fold == f], tau[fold == f], f, 1 / len(designs)) for f in range(folds)
        ]
        scorer = partial(score_animal, blocks)
        yield scheme, fit_path(scorer, np.arange(len(x)), folds=folds, penalties=study.lasso.penalties)


def _choices(path: LassoPath) -> dict[str, int]:
    """Each `lasso.rule`, and `paired`: one SE of the folds' differences from the best penalty."""
    best = path.choose("min")
    behind = path.gain[:, [best]] - path.gain
    close = behind.sum(axis=0) <= behind.std(axis=0, ddof=1) * np.sqrt(len(behind))
    return {rule: path.choose(rule) for rule in get_args(Rule)} | {"paired": int(close.argmax())}


def _replicate(inputs: Inputs, intercept: float, task: tuple[float, range]) -> list[dict[str, object]]:
    effect, numbers = task
    study, [animal], terms = inputs.study, inputs.animals, [term.name for term in inputs.terms]
    beta = np.array([intercept, *(effect * (term == DRIVER) for term in terms)])
    surroundings = inputs.surroundings(animal)
    double = Double(beta, surroundings, make_schedule(surroundings, HOURS_BETWEEN_FIXES))
    walks = simulate_herd(study.all_drivers, {animal: double}, study.seed, numbers)[animal]
    others = {other: _sampler(inputs, inputs.tracks[other]) for other in study.needs().animals}
    return [
        {"effect": effect, "folds": scheme, "rule": rule, "replicate": number, "edge": walk.reached_edge}
        | dict(zip(terms, path.beta[chosen, 0], strict=True))
        for number, walk in zip(numbers, walks, strict=True)
        for scheme, path in _cross_validate(inputs, walk.track, others, number)
        for rule, chosen in _choices(path).items()
    ]


def replicate(study: StudyLike = STUDY, replicates: int = 1000, cluster: str = "local") -> pd.DataFrame:
    """The lasso's estimates for each effect, replicate, way of making folds, and rule."""
    # The walkers keep the real animal's pace.
    real = Stages(study)
    fits = [real.fit(real.design(real.animals[0], k)) for k in range(20)]
    intercept = float(np.mean([fit.estimate[0] for fit in fits]))
    numbers = range(1, replicates + 1)
    tasks = [(e, numbers[i : i + _PER_TASK]) for e in EFFECTS for i in range(0, replicates, _PER_TASK)]
    with tempfile.TemporaryDirectory() as scratch, Runner(cluster) as runner:
        work = partial(_replicate, read_inputs(load_study(study), scratch, runner), intercept)
        parts = runner.map(work, tasks, [0.1 * len(task[1]) for task in tasks], "replicates")
    return pd.DataFrame([row for part in parts for row in part]).assign(intercept=intercept)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Percentages of replicates: each driver selected, the kill-site effect negative, and an edge reached."""
    events = (rows[["not_forest", DRIVER, "to_mother"]] != 0).assign(
        negative=rows[DRIVER] < 0, edge=rows["edge"]
    )
    return 100 * events.groupby([rows["folds"], rows["rule"], rows["effect"]]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", default=STUDY)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--cluster", default="local", help="as for `ctds run`; workers must share its disk")
    parser.add_argument("--out", type=argparse.FileType("x"), help="a new CSV file for every replicate")
    options = parser.parse_args()
    if options.replicates < 1:
        parser.error("--replicates must be at least 1")
    try:
        rows = replicate(options.study, options.replicates, options.cluster)
    except CtdsError as error:
        parser.exit(error.exit_code, f"error: {error}\n")
    if options.out:
        rows.to_csv(options.out, index=False)
    print(f"Intercept {rows['intercept'][0]:.3f}. Percent of {options.replicates:,} replicates:")
    print(summarise(rows).round(1).to_string())


if __name__ == "__main__":
    main()
