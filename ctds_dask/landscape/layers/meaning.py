"""What the slices of one raster hold between them: their classes' labels, and what to say of flags."""

from collections import Counter
from collections.abc import Sequence

from ctds_dask.errors import InputError, listing
from ctds_dask.landscape import directions
from ctds_dask.landscape.placeholders import Storage, all_are_real, refuse_codes
from ctds_dask.landscape.rasters.census import Census
from ctds_dask.landscape.rasters.class_tables import Labels, as_term_label
from ctds_dask.landscape.rasters.labelled_codes import describe_codes
from ctds_dask.landscape.rasters.reading import CIRCULAR_KEY, Reading


def _kind(reading: Reading) -> str:
    if reading.circular:
        return f"directions in {reading.circular}"
    return "classes" if reading.categorical else "amounts"


def require_one_kind(readings: Sequence[Reading]) -> None:
    first = readings[0]
    for other in readings:
        if _kind(other) != _kind(first):
            raise InputError(
                f"A slice of {first.source.path} seems to hold {_kind(first)}, and one of {other.source.path} "
                f"{_kind(other)}. Say which they all hold, with `categorical` or `circular`."
            )


def class_labels(readings: Sequence[Reading], codes: Sequence[int], *, stated: bool) -> Labels:
    """The label of each of the grid's `codes`. A file's own are not merged: a shared one gets its code.

    Where the catalog `stated` that the values are classes and labels none, the codes name the terms, which
    users' programs rely on.
    """
    if readings[0].source.classes:
        return {code: readings[0].source.labels()[code] for code in codes}
    if stated:
        return {code: str(code) for code in codes}
    labels = {}
    for code in codes:
        called = {one.labels[code]: one.source.path for one in readings if code in one.labels}
        if len(called) > 1:
            (one, here), (other, there) = list(called.items())[:2]
            raise InputError(
                f'The code {code} is "{one}" in a slice of {here}, and "{other}" in one of {there}. Recode '
                "them alike or, if they are the same class, label the codes with `classes`."
            )
        labels[code] = as_term_label(next(iter(called), str(code)))
    uses = Counter(labels.values())
    return {code: label if uses[label] == 1 else f"{label} {code}" for code, label in labels.items()}


def check_flags(readings: Sequence[Reading], census: Census) -> None:
    """Refuse codes that nothing declares, and a declared range that is not that of the values."""
    first = readings[0]
    source = first.source
    misses_amounts = census.flagged > census.kept and not census.flags_are_few
    if any(one.range_from_tags for one in readings) and (
        misses_amounts or (census.flagged and not census.kept)
    ):
        raise InputError(
            f"{source.path}: {census.flagged:,} of the {census.flagged + census.kept:,} pixels read lie outside "
            f"the valid range in its tags, from {min(census.flagged_ends):g} to {max(census.flagged_ends):g}. "
            "The range may be in other units. Give that of the stored numbers, as in `valid_range: [0, 100]`."
        )
    if any(one.may_hide_flags for one in readings):
        storage = Storage(
            in_bytes=all(one.storage.in_bytes for one in readings),
            packed=any(one.storage.packed for one in readings),
        )
        refuse_codes(census.suspect_codes(storage), source.nodata, f"{source.path}: the raster")


def reading_notes(
    name: str, readings: Sequence[Reading], census: Census, classes: Labels, stated: bool
) -> list[str]:
    """What was dropped, and what was taken from the file unless the catalog `stated` the kind of value."""
    first, notes = readings[0], []
    if census.flagged:
        codes, labels = sorted(census.flagged_ends), {k: v for one in readings for k, v in one.labels.items()}
        held = describe_codes(codes, labels) if census.flags_are_few else f"{codes[0]:g} to {codes[-1]:g}"
        notes.append(
            f'In the raster "{name}", {census.flagged:,} of the {census.flagged + census.kept:,} pixels read are '
            f"flags, fill or outside the valid range, and count as no data. They hold {held}."
        )
    if first.may_hide_flags and not all_are_real(first.source.nodata) and (apart := census.isolated_values()):
        notes.append(
            f'The raster "{name}" holds {listing(f"{value:g}" for value in apart)}, far from its other values, '
            "and they count as amounts. List any code under `nodata`, or confirm with `nodata: none`."
        )
    if classes and not stated:
        notes.append(
            f'The raster "{name}" is read as the classes that its file names: {listing(classes.values())}. Set '
            "`categorical: false` if they are amounts, or `classes` to merge or rename them."
        )
    if first.circular and not stated:
        notes.append(directions.note(f'The raster "{name}"', first.circular, CIRCULAR_KEY))
    return notes
