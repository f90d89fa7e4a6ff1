"""Drivers for each raster and each set of features, and the few that a first study should use."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctds_dask.commands.init.catalog_entries import Entry, unique_name
from ctds_dask.commands.init.detect_files import DetectedFiles
from ctds_dask.commands.init.judge_rasters import JudgedRaster
from ctds_dask.commands.init.name_hints import suggests
from ctds_dask.core.arrays import Bools, Floats

MOST_TERMS = 6
"""Besides the intercept and persistence. A raster's `location` and `selection` count once."""
_MOST_CORRELATION = 0.8
# A study keeps only the fixes that all its rasters cover. These are shares of all fixes, and of those on the
# raster that covers most.
_LEAST_COVERED, _LEAST_KEPT = 1 / 4, 2 / 3
_KINDS = ("classes", "indicator", "elevation", "features", "amounts", "directions")
_STEERING = {
    "classes": "steering into a class, against the commonest one",
    "indicator": "steering to where it is 1",
    "directions": "steering to where it points north, or east",
}


@dataclass(kw_only=True)
class Proposal:
    """A driver's `keys`, and the `meaning` of a positive coefficient. With a `doubt`, it is only a comment."""

    name: str
    keys: dict[str, Any]
    meaning: str
    doubt: str = ""
    raster: JudgedRaster | None = None

    @property
    def terms(self) -> int:
        return self.raster.columns.shape[1] if self.raster else 1


def _of_raster(raster: JudgedRaster) -> Proposal:
    name = raster.entry.name
    keys: dict[str, Any] = {"kind": "location", "raster": name}
    if raster.kind == "classes":
        meaning = "leaving a class sooner than the commonest one"
    elif raster.kind == "indicator":
        meaning = "leaving sooner where it is 1"
    elif raster.kind == "directions":
        meaning = "leaving sooner where it points north, or east"
    elif raster.kind == "elevation":
        name, keys["kind"], meaning = "uphill", "gradient", "moving uphill"
    else:
        keys["standardize"], meaning = True, "leaving sooner where it is higher, per SD"
    return Proposal(name=name, keys=keys, meaning=meaning, doubt=raster.entry.doubt, raster=raster)


def _of_features(entry: Entry) -> Proposal:
    keys = {"kind": "selection", "features": entry.name, "unit": "km"}
    meaning = "steering away from the nearest, per km"
    return Proposal(name=f"distance_to_{entry.name}", keys=keys, meaning=meaning, doubt=entry.doubt)


def _selection_beside(proposal: Proposal, raster: JudgedRaster) -> Proposal:
    """Relative use needs both: an animal may be found in a habitat because it steers there, or lingers there."""
    keys, doubt = proposal.keys | {"kind": "selection"}, proposal.doubt
    if raster.kind == "elevation":
        keys["standardize"] = True
        doubt = doubt or f"It nearly repeats {proposal.name}. Swap them for the relative use of heights."
    meaning = _STEERING.get(raster.kind, "steering to higher values, per SD")
    return replace(proposal, name=f"select_{raster.entry.name}", keys=keys, meaning=meaning, doubt=doubt)


def _in_turn(proposals: list[Proposal]) -> list[Proposal]:
    """One of each kind, then a second of each, and so on. Whole numbers that may not be classes come last."""
    seen: Counter[str] = Counter()
    places = {}
    for proposal in proposals:
        kind = proposal.raster.kind if proposal.raster else "features"
        named = suggests(proposal.name, "classes") or "cover" in proposal.name.lower()
        places[proposal.name] = (kind == "classes" and not named, seen[kind], _KINDS.index(kind))
        seen[kind] += 1
    return sorted(proposals, key=lambda proposal: places[proposal.name])


def _correlation(columns: Floats, others: Floats) -> float:
    """The closest that a linear mix of `others` (n, q) comes to one of the `columns` (n, p)."""
    columns, others = columns - columns.mean(axis=0), others - others.mean(axis=0)
    others = others / np.maximum(others.std(axis=0), 1e-30)
    fitted = others @ np.linalg.lstsq(others, columns)[0]
    return float(np.sqrt((fitted**2).sum(axis=0) / np.maximum((columns**2).sum(axis=0), 1e-30)).max())


def _repeats(proposal: Proposal, used: list[Proposal], known: Bools) -> str:
    assert proposal.raster is not None
    columns = proposal.raster.columns[known]
    others = {
        other.name: other.raster.columns[known]
        for other in used
        if other.raster and other.keys["kind"] == proposal.keys["kind"]
    }
    if (
        not others
        or (together := _correlation(columns, np.hstack(list(others.values())))) <= _MOST_CORRELATION
    ):
        return ""
    closest = max(others, key=lambda name: _correlation(columns, others[name]))
    if _correlation(columns, others[closest]) <= _MOST_CORRELATION:
        closest = f"a mix of {' and '.join(others)}"
    return f"At the fixes it nearly repeats {closest} (correlation {together:.2f}). Use one or the other."


def _admit(proposals: list[Proposal]) -> None:
    """Give a doubt to each that adds too little to those before it, or costs too much."""
    covers = [proposal.raster.sample.known for proposal in proposals if proposal.raster]
    least = max([_LEAST_COVERED, *(_LEAST_KEPT * cover.mean() for cover in covers)])
    used: list[Proposal] = []
    for proposal in _in_turn(proposals):
        if proposal.raster:
            known = np.all([one.raster.sample.known for one in (*used, proposal) if one.raster], axis=0)
            if known.mean() < least:
                proposal.doubt = f"With this raster, only {known.mean():.0%} of the fixes could be used."
            else:
                proposal.doubt = _repeats(proposal, used, known)
        if not proposal.doubt and sum(one.terms for one in (*used, proposal)) > MOST_TERMS:
            proposal.doubt = (
                f"A first study is kept to {MOST_TERMS} terms for the landscape. Swap in what you need."
            )
        if not proposal.doubt:
            used.append(proposal)


def choose_drivers(found: DetectedFiles) -> list[Proposal]:
    """All but persistence, which depends on the cells."""
    proposals = [_of_raster(raster) for raster in found.rasters if raster.entry.usable]
    proposals += [_of_features(entry) for entry in found.features]
    names = {"persistence"}
    for proposal in proposals:
        proposal.name = unique_name(proposal.name, names)
        names.add(proposal.name)
    _admit([proposal for proposal in proposals if not proposal.doubt])
    paired = []
    for proposal in proposals:
        paired.append(proposal)
        if proposal.raster:
            selection = _selection_beside(proposal, proposal.raster)
            selection.name = unique_name(selection.name, names)
            names.add(selection.name)
            paired.append(selection)
    return paired
