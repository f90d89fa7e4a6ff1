"""A driver as a study gives it: a mapping with a `kind`, or an instance of the user's own class."""

import json
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, field_serializer

from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import Track
from ctds_dask.design.drivers.base import Driver, Needs, Surroundings
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError, suggest


class UserDriver(Driver):
    """Stands between a user's class and the run: it checks what that returns, and describes it as JSON."""

    driver: Driver

    @field_serializer("driver")
    def _describe(self, driver: Driver) -> dict[str, Any]:
        settings = {}
        for name in type(driver).model_fields.keys() - {"kind", "varying"}:
            value = getattr(driver, name)
            try:
                settings[name] = json.loads(json.dumps(value, allow_nan=False))
            except (TypeError, ValueError):
                settings[name] = f"<{type(value).__name__}>"
        return {"class": type(driver).__qualname__, "settings": dict(sorted(settings.items()))}

    def fingerprint(self) -> Any:
        return [self.model_dump(mode="json"), self.driver.fingerprint()]

    def needs(self) -> Needs:
        return self.driver.needs()

    def depends_on(self) -> frozenset[str]:
        return frozenset(self.driver.depends_on())

    def check(self, track: Track) -> None:
        self.driver.check(track)

    def unusable(self, surroundings: Surroundings) -> str | None:
        return self.driver.unusable(surroundings)

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        return self.driver.terms(name, surroundings)

    def changes(self, start: float, end: float, surroundings: Surroundings) -> Floats:
        return np.asarray(self.driver.changes(start, end, surroundings), dtype=float)

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        values = np.asarray(self.driver.values(visits, surroundings), dtype=float)
        terms, count = len(self.terms("", surroundings)), len(visits.time)
        if values.shape not in ((terms, count, 4), (terms, count, 1)):
            raise InputError(
                f"{type(self.driver).__name__}.values() returned the shape {values.shape}. It must be "
                f"(terms, visits, neighbours): here ({terms}, {count}, 4), or ({terms}, {count}, 1) "
                "for the same value toward all four."
            )
        return values


def as_driver(given: Any) -> Driver:
    if isinstance(given, type) and issubclass(given, Driver):
        raise ValueError(f"give an instance, {given.__name__}(), not the class")
    if isinstance(given, dict):
        kind = given.get("kind")
        if not isinstance(kind, str) or kind not in Driver.kinds:
            problem = "`kind` is missing" if kind is None else f'there is no kind "{kind}"'
            raise ValueError(f"{problem}. {suggest(str(kind or ''), Driver.kinds)}")
        if "derive" in given and "derive" not in Driver.kinds[kind].model_fields:
            raise ValueError(
                "`derive` belongs in the catalog. Add an entry under `rasters` with it, and name that one here"
            )
        given = Driver.kinds[kind].model_validate(given)
    if not isinstance(given, Driver):
        raise ValueError(f"should be a mapping such as {{kind: persistence}}, not {given!r:.60}")
    return given if given._built_in() else UserDriver(driver=given, varying=given.varying)


AnyDriver = Annotated[SerializeAsAny[Driver], BeforeValidator(as_driver)]
