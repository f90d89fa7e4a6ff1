"""What a method of estimation is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.state_errors import StateErrors
from ctds_dask.study.schema import Study
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.inputs.traits import Traits
from ctds_dask.workflow.methods.evidence import Evidence
from ctds_dask.workflow.tasks import StoredDesign
from ctds_dask.workflow.work import Work

Columns = dict[str, Any]
"""A small table: lists or arrays of one length, by column name."""


@dataclass(frozen=True)
class Estimated:
    """The coefficients (p,) as a method reports them, NaN where unknown, with what it knows of their errors.

    Attributes:
        df: (p,) of each term's t, if they are not normal.
        draws: (n, p) from a posterior, which then give the intervals.
    """

    estimate: Floats
    covariance: Floats | None = None
    df: Floats | None = None
    draws: Floats | None = None

    @property
    def spread(self) -> Floats | None:
        """The covariance of the `draws`, or else that which is given."""
        if self.draws is None:
            return self.covariance
        return np.cov(self.draws.T).reshape(len(self.estimate), -1)


@dataclass(frozen=True)
class Outcome:
    """What a method found for one animal or for the population.

    Attributes:
        tables: rows for the run's tables, by table. `estimates` has a row for each term.
        notes: what should change the reader's trust.
        arrays: what the population level needs from an animal. `draws` (chain, draw, term) are published.
        evidence: what robust intervals for the population need from an animal.
        estimated: from which the tables that all methods share are made. It is not stored.
        available: by curved driver, the quantiles of what the animal had available.
        states: the errors of an animal's behavioural states with its β, if it rests on an exact fit.
    """

    tables: dict[str, Columns] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    arrays: dict[str, Floats] = field(default_factory=dict)
    evidence: Evidence | None = None
    estimated: Estimated | None = None
    available: dict[str, Floats] = field(default_factory=dict)
    states: StateErrors | None = None


class Method:
    """Reduces stored designs to estimates. An instance is sent to the workers, so it stays small."""

    name: ClassVar[str]
    """As a study's `methods` lists it."""
    moderated = False
    """Whether `population` reads `traits`, which are set just before it runs."""
    traits: Traits | None = None

    def __init__(self, context: TaskContext, study: Study) -> None:
        self.context = context
        # The exact fits' behavioural states go out with `exact`, or else with the first method on their paths.
        reporter = "exact" if "exact" in study.methods else study.methods[0]
        self.reports_states = self.name == reporter and study.fits_exactly and study.exact.states != 1

    def exact_fit_key(self, design: StoredDesign) -> str:
        """Of the exact fit that the method's estimates rest on, if any."""
        return design.parts[0].keys.exact_fit

    def curve_columns(
        self, estimate: Floats, lower: Floats | None = None, upper: Floats | None = None
    ) -> Columns:
        """The `curves` table, from values at the points of all the model's curves, one after another."""
        curves = self.context.curves()
        columns = {
            "term": [c.term for c in curves for _ in c.at],
            "at": np.concatenate([c.at for c in curves]),
        }
        return columns | {"estimate": estimate} | ({} if lower is None else {"lower": lower, "upper": upper})

    def settings(self) -> Any:
        """Whatever the outcome depends on besides the designs."""
        return self.context.robust

    def population_settings(self) -> Any:
        """Whatever the population's outcome depends on besides the animals'."""
        return self.traits

    def prepare(self, designs: Mapping[str, StoredDesign], work: Work) -> dict[str, Failure]:
        """Runs on the client: fans out any work whose records `animal` reads, and says whose failed."""
        return {}

    def seconds(self, design: StoredDesign) -> float:
        """Roughly what `animal` costs."""
        return 0.003

    def animal(self, design: StoredDesign) -> Outcome:
        """Runs on a worker."""
        raise NotImplementedError

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        """Runs on the client, given two or more animals and their outcomes."""
        raise NotImplementedError
