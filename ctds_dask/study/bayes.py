"""The settings of the Bayesian methods."""

from typing import Annotated

from pydantic import Field

from ctds_dask.core.settings import Settings

CHAINS = 4


class BayesSettings(Settings):
    """How `bayes` and `bayes_lasso` sample."""

    draws: Annotated[int, Field(ge=40, le=1_000_000, multiple_of=CHAINS, strict=True)] = 2000
    """How many draws for each animal, over all four chains. Each has a path of its own."""
    prior_sd: Annotated[float, Field(ge=1e-3, le=1e3)] = 10.0
    """Under `bayes`, the prior SD of each coefficient times its column's SD."""
