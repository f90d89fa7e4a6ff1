"""What may be asked of `ctds map`, `connect`, `forecast` and `ranges`."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from ctds_dask.core.settings import Settings
from ctds_dask.study.forecast import Draws, Durations
from ctds_dask.study.schema import Moment
from ctds_dask.study.source import Crs


class PredictionOptions(Settings):
    """What every prediction takes."""

    animal: str | None
    method: str | None
    draws: Draws


class FrozenOptions(PredictionOptions):
    """Of a prediction on the cells of a map."""

    at: Moment | None
    margin: Annotated[float, Field(ge=0, le=1e8)] | None


class MapOptions(FrozenOptions):
    paths: Annotated[int, Field(ge=0)]


class RangeOptions(FrozenOptions):
    crs: Crs | None


class ConnectOptions(FrozenOptions):
    crs: Crs | None
    within: Durations
    stretch: PositiveFloat | None


class ForecastOptions(PredictionOptions):
    crs: Crs | None
    after: Durations
    start: Moment | None
