"""What may be asked of `ctds simulate` and `ctds calibrate`."""

from typing import Annotated, Any

from pydantic import Field

from ctds_dask.core.settings import Duration, Settings


class SimulationOptions(Settings):
    """The arguments that the two share."""

    coefficients: dict[str, Any] | None
    method: str | None
    every: Duration | None
    error_sd: Annotated[float, Field(ge=0, le=1e6)] | None
    replicates: Annotated[int, Field(ge=1, le=100_000)]
    seed: Annotated[int, Field(ge=0, lt=2**64)] | None


class CalibrationOptions(SimulationOptions):
    animals: Annotated[int, Field(ge=1, le=100_000)] | None
