"""What may be asked of `ctds map`."""

from typing import Annotated

from pydantic import Field, field_validator

from ctds_dask.core.settings import Settings
from ctds_dask.study.schema import Moment

# Fewer draws than this say next to nothing of a 95 % interval.
_FEWEST_DRAWS = 20


class MapOptions(Settings):
    """The arguments of `make_maps`."""

    animal: str | None
    method: str | None
    at: Moment | None
    draws: Annotated[int, Field(ge=0, le=10_000)]
    margin: Annotated[float, Field(ge=0, le=1e8)] | None
    paths: Annotated[int, Field(ge=0)]

    @field_validator("draws")
    @classmethod
    def _enough(cls, draws: int) -> int:
        if 0 < draws < _FEWEST_DRAWS:
            raise ValueError(
                f"{draws} are too few for an interval. Give {_FEWEST_DRAWS} or more, or 0 for none"
            )
        return draws
