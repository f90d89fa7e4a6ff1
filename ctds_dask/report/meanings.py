"""What each term's ratio compares, in words."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ctds_dask.core.formats import round_near

_VERBS = {"location": "Leaves", "destination": "Enters", "selection": "Selects"}
_FAST, _STRONG = "times as fast", "times as strongly"
_AIMS = {
    "gradient": "up the slope of {raster}",
    "vector_field": "with the flow",
    "toward_features": "toward the nearest “{features}”",
    "toward_home": "toward its home",
    "toward_clusters": "toward the nearest cluster of its own fixes",
    "toward_animal": "toward {animal}",
    "toward_nearest_animal": "toward the nearest other animal",
    "memory": "toward where it was before",
}


@dataclass(frozen=True)
class Meaning:
    """The rate ratio exp(`span` β) is put between `before` and `after`. `contrast` says in brief what it compares.

    `zero` says where the driver is zero, unless it is directional.
    """

    span: float
    before: str
    after: str
    contrast: str
    zero: str = ""

    def of_use(self) -> "Meaning":
        """The same comparison of two cells, for the time spent in them."""
        before = f"Uses {self.before.partition(' ')[2]}"
        after = self.after.removeprefix(_FAST).removeprefix(_STRONG)
        return replace(self, before=before, after=f"times as much{after}")


def _times(driver: dict[str, Any]) -> str:
    return _STRONG if driver["kind"] == "selection" else _FAST


def _of_raster(term: str, driver: dict[str, Any], layer: dict[str, Any]) -> Meaning:
    raster, verb, times = driver["raster"], _VERBS[driver["kind"]], _times(driver)
    if layer["classes"]:
        return Meaning(1, "", "", "against the reference", f"in the reference class of {raster}")
    if layer.get("circular"):
        way, opposite = ("east", "west") if "[eastness]" in term else ("north", "south")
        after = f"{times} where {raster} is {way} as where it is {opposite}"
        zero = f"averaged over the directions of {raster}"
        return Meaning(2, f"{verb} a cell", after, f"{way} against {opposite}", zero)
    if driver["standardize"]:
        after = f"{times} for each SD more of {raster}"
        return Meaning(1, f"{verb} a cell", after, "per SD", f"at the mean of {raster}")
    zero = f"where {raster} is 0"
    if (layer["minimum"], layer["maximum"]) == (0, 1):
        after = f"{times} where {raster} is 1 as where it is 0"
        return Meaning(1, f"{verb} a cell", after, "1 against 0", zero)
    span = round_near(layer["sd"])
    after = f"{times} for each {span:g} more of {raster}"
    return Meaning(span, f"{verb} a cell", after, f"per {span:g}", zero)


def _as_factor(driver: dict[str, Any]) -> dict[str, Any]:
    """As a product holds it: straight, and the same at all times."""
    return {key: value for key, value in driver.items() if key not in ("shape", "knots")} | {"varying": None}


def _reads_directions(table_driver: dict[str, Any], manifest: dict[str, Any]) -> bool:
    drivers = manifest["study"]["drivers"]
    names = [name for name, one in drivers.items() if _as_factor(one) == table_driver]
    return any(term["name"] == f"{name}[northness]" for term in manifest["terms"] for name in names)


def _of_driver(term: str, driver: dict[str, Any], manifest: dict[str, Any]) -> Meaning:
    kind = driver["kind"]
    if kind in _VERBS and driver["raster"]:
        return _of_raster(term, driver, manifest["landscape"][driver["raster"]])
    if kind == "persistence":
        return Meaning(
            2, "Goes straight on", "times as often as it turns back", "straight on against turning back"
        )
    if kind in _AIMS and driver["unit_length"]:
        aim = _AIMS[kind].format_map(driver)
        return Meaning(
            2, f"Moves {aim}", "times as often as the opposite way", "that way against the opposite"
        )
    if kind in ("distance_to_features", "selection"):
        after = f"{_times(driver)} for each km farther from {driver['features']}"
        span = 1 if driver["unit"] == "km" else 1000
        return Meaning(
            span, f"{_VERBS.get(kind, 'Leaves')} a cell", after, "per km", f"right at {driver['features']}"
        )
    if kind == "product":
        factors = [_of_driver(term, factor, manifest) for factor in driver["of"]]
        contrast = " × ".join(factor.contrast for factor in factors)
        before, after = "Its factors together have", f"times the effect of them apart ({contrast})"
        return Meaning(math.prod(factor.span for factor in factors), before, after, contrast)
    zero = f"where {driver['driver']['class']} is 0" if kind == "python" else ""
    if kind == "table":
        zero = (
            f"at the mean of {driver['column']}" if driver["standardize"] else f"when {driver['column']} is 0"
        )
        if _reads_directions(driver, manifest):
            zero = f"averaged over the directions of {driver['column']}"
        elif driver["standardize"]:
            return Meaning(
                1, "Makes a move", f"{_FAST} for each SD more of {driver['column']}", "per SD", zero
            )
    return Meaning(1, "Makes a move", f"times as fast for each unit more of {term}", "per unit", zero)


def _factors(driver: dict[str, Any]) -> list[dict[str, Any]]:
    return [one for factor in driver["of"] for one in _factors(factor)] if "of" in driver else [driver]


def _conditions(name: str, manifest: dict[str, Any]) -> list[str]:
    """A driver that is part of a product has its own coefficient only where the other factors are zero."""
    drivers, zeros = manifest["study"]["drivers"], []
    own = _factors(_as_factor(drivers[name]))
    for others in map(_factors, drivers.values()):
        with suppress(ValueError):  # Which means that this is no product of it.
            for factor in own:
                others.remove(factor)
            # `selection` is a difference between neighbours, so like a direction it is zero on average.
            zeros += [_of_driver("", one, manifest).zero for one in others if one["kind"] != "selection"]
    return list(filter(None, dict.fromkeys(zeros)))


def meaning_of(term: str, manifest: dict[str, Any]) -> Meaning:
    name = next(one["driver"] for one in manifest["terms"] if one["name"] == term)
    driver = manifest["study"]["drivers"][name]
    meaning = _of_driver(term, driver, manifest)
    reads_raster = driver["kind"] in _VERBS and driver["raster"]
    if reads_raster and (classes := manifest["landscape"][driver["raster"]]["classes"]):
        labels = {t["name"][len(name) + 1 : -1] for t in manifest["terms"] if t["driver"] == name}
        barriers = (one for one in manifest["study"]["barriers"] if one["raster"] == driver["raster"])
        barred = {name for one in barriers for name in one["classes"]}
        reference = next(v for code, v in classes.items() if v not in labels and not {v, str(code)} & barred)
        before = f"{_VERBS[driver['kind']]} {driver['raster']} “{term[len(name) + 1 : -1]}”"
        meaning = Meaning(1, before, f"{_times(driver)} as “{reference}”", f"against {reference}")
    if conditions := " and ".join(_conditions(name, manifest)):
        return replace(
            meaning, after=f"{meaning.after}, {conditions}", contrast=f"{meaning.contrast}, {conditions}"
        )
    return meaning
