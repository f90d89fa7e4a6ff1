"""The settings of the population level."""

from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from ctds_dask.core.settings import Settings

Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class PopulationSettings(Settings):
    """The traits that may explain how animals differ."""

    traits: str | None = None
    """An entry of the catalog's `tables`, with a row for each animal."""
    moderators: Names = ()
    """Columns of `traits`."""
    categorical: Names = ()
    """The moderators whose numbers are labels, such as herds 1, 2 and 3."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if bool(self.traits) != bool(self.moderators):
            raise ValueError("`traits` names a table and `moderators` its columns. Give both or neither")
        for name in self.moderators:
            if self.moderators.count(name) > 1:
                raise ValueError(f'"{name}" is twice among the `moderators`. Remove one')
        for name in self.categorical:
            if name not in self.moderators:
                raise ValueError(f'"{name}" is `categorical` but not among the `moderators`. Add it there')
        return self
