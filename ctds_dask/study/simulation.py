"""What may be asked of `ctds simulate` and `ctds calibrate`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ctds_dask.core.settings import Duration, Settings

REPLICATES = 100
"""Of a calibration, by default."""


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
    placebo: Annotated[int, Field(ge=1, le=100_000, strict=True)] | None = None

    @model_validator(mode="after")
    def _simulate_or_move(self) -> Self:
        of_walks: dict[str, Any] = {
            "--set": self.coefficients or None,
            "--method": self.method,
            "--every": self.every,
        }
        of_walks |= {"--error-sd": self.error_sd, "--animals": self.animals}
        given = [flag for flag, value in of_walks.items() if value is not None]
        if self.replicates != REPLICATES:
            given.append("--replicates")
        if self.placebo and given:
            raise ValueError(
                f"`--placebo` keeps the real fixes and simulates nothing. Leave out {', '.join(given)}"
            )
        return self
