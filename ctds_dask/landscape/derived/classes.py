"""Which pixels are in the class that a share or a distance is of."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.rasters.class_tables import as_term_label
from ctds_dask.landscape.rasters.reading import Reading
from ctds_dask.landscape.rasters.source import Raster
from ctds_dask.study.derived import DerivedRaster

_CODE = re.compile(r"-?\d{1,8}(\.0*)?")


@dataclass
class Sightings:
    """Which of the class's `codes` were among the pixels read, and whether any `others` were."""

    codes: set[int] = field(default_factory=set)
    others: bool = False

    @classmethod
    def from_json(cls, saved: list[Any]) -> Self:
        return cls(set(saved[0]), saved[1])

    def to_json(self) -> list[Any]:
        return [sorted(self.codes), self.others]

    def add(self, other: "Sightings") -> None:
        self.codes |= other.codes
        self.others |= other.others


def class_codes(name: str, entry: DerivedRaster, readings: Sequence[Reading]) -> list[dict[str, list[int]]]:
    """For each slice's reading, the codes that it gives each of the entry's classes. A label comes before a code."""
    labels = [one.source.labels() or (one.labels if one.categorical else {}) for one in readings]
    known = {label for own in labels for label in own.values()}
    codes: list[dict[str, list[int]]] = [{} for _ in readings]
    for wanted in entry.classes or ("1",):
        same = {label for label in known if wanted in (label, as_term_label(label))}
        if not same and not _CODE.fullmatch(wanted):
            hint = (
                suggest(wanted, sorted(known))
                if known
                else "Give its code, or label the codes with `classes`."
            )
            raise InputError(f'rasters.{name}: "{entry.origin}" has no class "{wanted}". {hint}')
        for found, own, reading in zip(codes, labels, readings, strict=True):
            if same:
                found[wanted] = [code for code, label in own.items() if label in same]
            else:
                found[wanted] = [_code_as_read(name, entry, int(float(wanted)), reading)]
    return codes


def _code_as_read(name: str, entry: DerivedRaster, code: int, reading: Reading) -> int:
    """Codes that share a label are read as one, so some of them cannot be told from the rest."""
    classes = reading.source.classes
    if not classes:
        return code
    labels = {label: first for first, label in reading.source.labels().items()}
    if (label := classes.get(code)) is None:
        raise InputError(
            f'rasters.{name}: the code {code} has no label of its own in "{entry.origin}". Give it one under '
            f"`classes`, or set `class` to one of: {listing(labels)}."
        )
    wanted = {int(float(one)) for one in entry.classes or () if _CODE.fullmatch(one)} | {code}
    if others := [str(one) for one in classes if classes[one] == label and one not in wanted]:
        raise InputError(
            f'rasters.{name}: "{entry.origin}" merges the code {code} with {listing(others)} as "{label}". Write '
            f"`class: {label}` for them all, or derive from an entry that labels them apart."
        )
    return labels[label]


@dataclass(frozen=True)
class Membership:
    """Gives 1 in the class, 0 outside and NaN where that is unknown. A threshold takes the place of `codes`."""

    name: str
    entry: DerivedRaster
    codes: list[int]
    raster: Raster
    sightings: Sightings

    def __call__(self, rows: range, cols: range) -> Floats:
        values = self.raster.read(rows.start, cols.start, len(rows), len(cols))
        unknown = np.isnan(values)
        inside = self._between(values) if self.entry.has_threshold else self._among_codes(values, unknown)
        return np.where(unknown & (self.entry.nodata is None), np.float32(np.nan), inside)

    def _between(self, values: Floats) -> Bools:
        # Rounded as the values are, so that a stored 0.3 is not above 0.3.
        with np.errstate(over="ignore"):
            above = np.float32(-np.inf if self.entry.above is None else self.entry.above)
            below = np.float32(np.inf if self.entry.below is None else self.entry.below)
        return (values > above) & (values < below)

    def _among_codes(self, values: Floats, unknown: Bools) -> Bools:
        self._require_codes(values[~unknown])
        inside = np.zeros(values.shape, dtype=bool)
        for code in self.codes:
            if (found := values == code).any():
                inside |= found
                self.sightings.codes.add(code)
        self.sightings.others |= not (inside if self.entry.nodata else inside | unknown).all()
        return inside

    def _require_codes(self, values: Floats) -> None:
        where = f'rasters.{self.name}: "{self.entry.origin}" holds'
        if self.entry.classes is None and (wrong := values[(values != 0) & (values != 1)]).size:
            raise InputError(
                f"{where} {wrong[0]:g}, so it is not a mask of 0 and 1. Say which pixels count: `class`, "
                "`above` or `below`."
            )
        if (wrong := values[values != np.rint(values)]).size:
            raise InputError(
                f"{where} amounts such as {wrong[0]:g}, not classes. Replace `class` with `above` or `below`, "
                "or derive the `mean`."
            )
