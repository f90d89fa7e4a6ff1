"""The settings of the exact likelihood."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_validator

from ctds_dask.core.settings import Duration, Settings
from ctds_dask.design.drivers import Driver
from ctds_dask.design.states import STATE_NAMES, StateModel, at_own_cell, switching_drivers
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.design.varying import Varying
from ctds_dask.errors import suggest

_MOST_CHOSEN = 3
_QUICK_SECONDS = 4.0

Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class ExactSettings(Settings):
    """They hold for `methods: [exact]` and for `imputation: {model: ctds}`."""

    max_time: Duration = 0.25
    """An animal whose fit should take one core longer than this is refused. One that takes twice this is stopped."""
    approximate: bool = True
    """Whether a fit that would take more than a few seconds may follow long steps on blocks of cells."""
    states: Literal["auto"] | int = "auto"
    """How many behavioural states, from 1 to 4. `auto` chooses from 1 to 3 for each animal, by the BIC."""
    per_state: Names = ()
    """The drivers that get a coefficient for each moving state."""
    switching: Names | None = None
    """The drivers that also act on settling and rousing. By default all that can, but for `selection`."""
    rhythm: Varying | None = None
    """Lets settling and rousing follow a cycle, such as the day. By default they vary as the intercept does."""

    @field_validator("states", mode="before")
    @classmethod
    def _count_states(cls, given: Any) -> Any:
        if given != "auto" and (type(given) is not int or given not in STATE_NAMES):
            raise ValueError(
                f"should be auto, or a whole number from 1 to {max(STATE_NAMES)}, not {given!r:.60}"
            )
        return given

    @field_validator("rhythm")
    @classmethod
    def _have_a_period(cls, rhythm: Varying | None) -> Varying | None:
        if rhythm and rhythm.period is None:
            raise ValueError("needs a `period`, as in {period: 24h, knots: 6h}")
        if rhythm and rhythm.smooth:
            raise ValueError("cannot be `smooth`. Set its knots further apart instead")
        return rhythm

    @property
    def quick_seconds(self) -> float:
        """A fit that should take no longer is made in full."""
        return _QUICK_SECONDS if self.approximate else float("inf")

    def check_names(self, drivers: Mapping[str, Driver]) -> None:
        for key, names in (("per_state", self.per_state), ("switching", self.switching or ())):
            for name in names:
                if name not in drivers:
                    raise ValueError(
                        f'`exact.{key}` names "{name}", which is no driver. {suggest(name, drivers)}'
                    )
                if key == "switching" and not at_own_cell(drivers[name]):
                    raise ValueError(
                        f'"{name}" cannot drive switching. `exact.switching` takes drivers of the kinds location, '
                        "destination, selection, distance_to_features and table"
                    )
        if self.states == 1 and (self.switching or self.rhythm):
            raise ValueError("with `exact.states: 1` there is no switching. Remove `switching` and `rhythm`")
        if self.states in (1, 2) and self.per_state:
            raise ValueError("`exact.per_state` needs two moving states. Set `exact.states` to auto, 3 or 4")

    def model(self, drivers: Mapping[str, Driver]) -> StateModel:
        """For a study's `drivers`, with the intercept's if it varies."""
        if self.states == 1:
            return StateModel(drivers=drivers)
        fewest, most = (1, _MOST_CHOSEN) if self.states == "auto" else (self.states, self.states)
        rhythm = self.rhythm or (drivers[INTERCEPT].varying if INTERCEPT in drivers else None)
        switching = switching_drivers(drivers, self.switching, rhythm)
        return StateModel(
            drivers=drivers, fewest=fewest, most=most, switching=switching, per_state=self.per_state
        )
