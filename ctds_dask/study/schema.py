"""The catalog, which says where data is, and the study, which says what to ask of it."""

import re
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ctds_dask.core.settings import Settings
from ctds_dask.design.barriers import Barrier
from ctds_dask.design.drivers import Driver, Needs
from ctds_dask.design.drivers.base import MAX_TERMS
from ctds_dask.design.drivers.given import AnyDriver
from ctds_dask.design.drivers.product import resolve_products
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import INTERCEPT, RESERVED_NAMES, Intercept
from ctds_dask.design.varying import Varying
from ctds_dask.errors import InputError
from ctds_dask.imputation.models import Ctcrw, Imputation
from ctds_dask.study.bayes import BayesSettings
from ctds_dask.study.derived import RasterEntry, lineage
from ctds_dask.study.exact import ExactSettings
from ctds_dask.study.forecast import ForecastSettings
from ctds_dask.study.landscape import FeatureSource, GridSettings, TableSource
from ctds_dask.study.population import PopulationSettings
from ctds_dask.study.source import Timezone
from ctds_dask.study.telemetry import TelemetrySource

MethodName = Literal["rubin", "lasso", "group_lasso", "mi_group_lasso", "bayes", "bayes_lasso", "exact"]


def _as_moment(given: Any) -> datetime:
    # Pydantic would take a bare number, such as the year 2011, for seconds since 1970.
    text = given.isoformat() if isinstance(given, date) else str(given).strip()
    try:
        return datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    except ValueError:
        raise ValueError(f'"{given}" is not a time like 2011-03-27 or 2011-03-27 02:00') from None


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | dict) else given


Moment = Annotated[datetime, BeforeValidator(_as_moment)]


class Catalog(Settings):
    """Named data. Only the entries that a study uses are opened."""

    telemetry: dict[str, TelemetrySource] = Field(default_factory=dict)
    rasters: dict[str, RasterEntry] = Field(default_factory=dict)
    features: dict[str, FeatureSource] = Field(default_factory=dict)
    tables: dict[str, TableSource] = Field(default_factory=dict)

    @field_validator("rasters")
    @classmethod
    def _derive_from_files(cls, rasters: dict[str, RasterEntry]) -> dict[str, RasterEntry]:
        for name in rasters:
            lineage(name, rasters)
        return rasters


FEWEST_FOLDS = 3


class LassoSettings(Settings):
    """How the lassos choose their penalty."""

    rule: Literal["one_se", "two_se", "min"] = "one_se"
    """`min` takes the penalty of least held-out loss; `one_se` and `two_se` the largest that near to it."""
    folds: Annotated[int, Field(ge=FEWEST_FOLDS, le=100)] = 10
    penalties: Annotated[int, Field(ge=2, le=500)] = 50
    """How many penalties the path has."""
    hold_out: Literal["time", "animals"] = "time"
    """What the population's folds are made of: blocks of each animal's time, or whole animals."""


class InterceptSettings(Settings):
    """The overall rate of moving."""

    varying: Varying | None = None


class Study(Settings):
    """What to fit, to which animals."""

    catalog: Catalog
    """The path of a catalog file, or the same mapping inline."""
    telemetry: str
    """A telemetry entry of the catalog."""
    animals: Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)] | None = None
    """By default, all."""
    start: Moment | None = None
    """Earlier fixes are left out."""
    end: Moment | None = None
    """A date alone means 00:00 at the start of that day, as it does for `start`."""
    timezone: Timezone | None = None
    """Of `start`, `end`, cycles and a cluster's `night`. By default the telemetry's."""
    grid: GridSettings
    barriers: Annotated[tuple[Barrier, ...], BeforeValidator(_as_list)] = ()
    """Where animals cannot go."""
    imputation: Imputation = Ctcrw()
    """How paths are drawn between the fixes."""
    intercept: InterceptSettings = InterceptSettings()
    drivers: dict[str, AnyDriver]
    """What may change the rate of moving: names of your choice, each with a `kind`."""
    methods: Annotated[list[MethodName], BeforeValidator(_as_list), Field(min_length=1)] = Field(
        ["rubin", "group_lasso"]
    )
    """How the coefficients are estimated."""
    intervals: Literal["robust", "model"] = "robust"
    """`robust` intervals allow for the model being wrong, and the lassos keep only what they support."""
    lasso: LassoSettings = LassoSettings()
    bayes: BayesSettings = BayesSettings()
    exact: ExactSettings = ExactSettings()
    population: PopulationSettings = PopulationSettings()
    maps: bool = True
    """Whether to draw `maps/`: utilisation, residence time and drift."""
    forecast: ForecastSettings | None = None
    """Where each animal will be, from its last fix. It is written to `maps/forecast/`."""
    report: bool = True
    """Whether to draw `report.html` and the figures."""
    seed: Annotated[int, Field(ge=0, lt=2**64)] = 1
    """Of every random draw."""

    @field_validator("drivers", mode="before")
    @classmethod
    def _count_drivers(cls, given: Any) -> Any:
        if isinstance(given, dict) and len(given) > MAX_TERMS:
            raise ValueError(f"there are {len(given):,}, and the limit is {MAX_TERMS:,} terms. Use fewer")
        return given

    @field_validator("drivers")
    @classmethod
    def _name_drivers_plainly(cls, drivers: dict[str, Driver]) -> dict[str, Driver]:
        for name in drivers:
            if name.lower() in RESERVED_NAMES:
                raise ValueError(f'"{name}" is the name of a column of the design. Give the driver another')
            if not re.fullmatch(r"[^\[\]:]+", name):
                raise ValueError(
                    f'"{name}" is empty or holds one of [ ] :, which mark terms. Rename the driver'
                )
        return resolve_products(drivers)

    @field_validator("animals", "methods")
    @classmethod
    def _drop_repeats(cls, names: list[str] | None) -> list[str] | None:
        return names and list(dict.fromkeys(names))

    @model_validator(mode="after")
    def _ask_something(self) -> Self:
        if not self.drivers and all("lasso" in method for method in self.methods):
            raise ValueError("a lasso selects among `drivers`, and there are none. Add some, or use `rubin`")
        if self.fits_exactly and self.imputation.model == "given":
            raise ValueError("`exact` needs fixes, and these paths are given. Use `rubin`")
        if self.fits_exactly and getattr(self.imputation, "error_sd", None) == "estimate":
            raise ValueError(
                "the exact likelihood takes errors as known. Give `imputation.error_sd` in metres"
            )
        self.exact.check_names(self.drivers)
        return self

    @property
    def state_model(self) -> StateModel:
        """What an exact fit is asked."""
        return self.exact.model(self.all_drivers)

    @property
    def fits_exactly(self) -> bool:
        return "exact" in self.methods or self.imputation.model == "ctds"

    @property
    def dilutes(self) -> bool:
        """Whether some estimates rest on paths that were imputed without regard to habitat."""
        return self.imputation.model in ("ctcrw", "brownian_bridge") and self.methods != ["exact"]

    @property
    def stepped(self) -> bool:
        """Whether some estimates depend on the time between a path's points."""
        return self.dilutes or self.imputation.model == "given"

    @property
    def source(self) -> TelemetrySource:
        return self.catalog.telemetry[self.telemetry]

    @property
    def all_drivers(self) -> dict[str, Driver]:
        """The drivers, after one for the intercept if it varies."""
        varying = self.intercept.varying
        return (
            {INTERCEPT: Intercept(kind=INTERCEPT, varying=varying), **self.drivers}
            if varying
            else self.drivers
        )

    @property
    def zone(self) -> str:
        return self.timezone or self.source.timezone

    def period(self) -> tuple[datetime | None, datetime | None]:
        """`start` and `end`, with their zone."""
        zone = ZoneInfo(self.zone)
        start, end = (t if t is None or t.tzinfo else t.replace(tzinfo=zone) for t in (self.start, self.end))
        if start and end and start >= end:
            raise InputError(f"`start` ({self.start}) is not before `end` ({self.end}).")
        return start, end

    def needs(self) -> Needs:
        """Everything that the drivers and barriers look at."""
        return sum((barrier.needs() for barrier in self.barriers), self.driver_needs())

    def driver_needs(self) -> Needs:
        return sum((driver.needs() for driver in self.drivers.values()), Needs())
