"""Composition sampling on the workers: for each of some paths, one draw of β given that path."""

from dataclasses import dataclass, fields

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.streams import stream
from ctds_dask.inference.bayes.sampler import draw_beta
from ctds_dask.inference.bayes.target import Prior
from ctds_dask.inference.contrasts import estimable
from ctds_dask.study.bayes import CHAINS
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.tasks import DesignPart, build_designs, fit_design

# Where each chain's samplers start, in posterior SDs. Were starts remembered, R-hat would show it.
_STARTS = (-2.0, -1.0, 1.0, 2.0)


@dataclass(frozen=True)
class SampleRequest:
    """Some paths of one animal, and the prior under which to sample them."""

    key: str
    paths: DesignPart
    prior: Prior


@dataclass(frozen=True)
class Sample:
    """A row for each path: the fields of its `Draw`, its `chain`, and each term's `Trouble` without a prior.

    `shown` has a row for each request instead: the points of the model's curves that some path tells.
    """

    beta: Floats
    steps: Ints
    sliced: Bools
    settled: Bools
    chain: Ints
    trouble: Ints
    shown: Bools


def sample_seconds(rows: float, terms: int) -> float:
    """Roughly what one path and its draw cost."""
    return 1e-3 + rows * (5e-7 + 1.2e-8 * terms**2)


def sample(context: TaskContext, request: SampleRequest) -> Sample:
    animal, rows = request.paths.animal, []
    points = np.vstack(
        [np.empty((0, len(context.term_names))), *(curve.weights for curve in context.curves())]
    )
    shown = np.zeros(len(points), dtype=bool)
    for k, design in zip(request.paths.numbers, build_designs(context, request.paths), strict=True):
        # Dealt at random, or given paths, which repeat in a cycle, could each keep to one chain.
        chain = stream(context.seed, animal, k // CHAINS, "chains").permutation(CHAINS)[k % CHAINS]
        rng = stream(context.seed, animal, k, "laplace" if request.prior.laplace else "gaussian")
        draw = draw_beta(design.x, design.z, design.tau, prior=request.prior, rng=rng, start=_STARTS[chain])
        fit = fit_design(context, request.paths.keys, design)
        if not shown.all():
            shown |= estimable(points, fit.blind)
        rows.append((draw.beta, draw.steps, draw.sliced, draw.settled, chain, fit.trouble))
    beta, steps, sliced, settled, chains, trouble = map(np.array, zip(*rows, strict=True))
    found = Sample(
        beta=beta,
        steps=steps,
        sliced=sliced,
        settled=settled,
        chain=chains,
        trouble=trouble,
        shown=shown[None],
    )
    context.folder.put(request.key, found)
    return found


def join_samples(parts: list[Sample]) -> Sample:
    return Sample(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Sample)))
