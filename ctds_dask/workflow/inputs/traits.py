"""The animals' traits, read from a table and coded as moderators."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.errors import InputError, listing
from ctds_dask.inference.pooling import supports
from ctds_dask.landscape.value_tables import find_animals, open_table, read_numbers
from ctds_dask.study.landscape import TableSource
from ctds_dask.study.schema import Study
from ctds_dask.table_files.numbers import are_numbers, blank_missing
from ctds_dask.table_files.table import Table


@dataclass(frozen=True)
class Traits:
    """Each trait's value, a number or a label, by animal."""

    values: dict[str, dict[str, Any]]

    def coded(self, animals: Sequence[str]) -> tuple[list[str], Floats]:
        """Names and columns (animals, m). A label has a column unless it sorts first among these animals'."""
        columns: dict[str, list[Any]] = {}
        for trait, by_animal in self.values.items():
            values = [by_animal[animal] for animal in animals]
            if isinstance(values[0], str):
                labels = sorted(set(values))[1:]
                columns |= {f"{trait}[{label}]": [value == label for value in values] for label in labels}
            else:
                columns[trait] = values
        return list(columns), np.array(list(columns.values()), dtype=float).reshape(-1, len(animals)).T


def read_traits(
    study: Study, animals: Sequence[str], tracked: Collection[str]
) -> tuple[Traits | None, dict[str, str], list[str]]:
    """The moderators of `animals`, the file's digest, and notes. `tracked` is all of the telemetry's animals."""
    wanted = study.population
    if wanted.traits is None or not animals:
        return None, {}, []
    source = study.catalog.tables[wanted.traits]
    table = open_table(source, wanted.moderators)
    column = find_animals(table, source, tracked)
    if column is None:
        raise InputError(
            f"{table.url}: no column of animals is known. Set `animal_column` to one of {listing(table.names)}."
        )
    ids = table.text(column).to_pylist()
    unknown = sorted({animal or "(no id)" for animal in ids}.difference(tracked))
    strangers = f"{len(unknown)} of its animals are not in the telemetry ({listing(unknown, 6)})."
    if absent := sorted(set(animals).difference(ids)):
        problem = f"{table.url}: there is no row for {listing(absent)}. Add the rows, or choose the study's `animals`."
        raise InputError(f"{problem} {strangers}" if unknown else problem)
    notes = list(table.notes)
    if unknown:
        notes.append(f"{table.url}: {strangers}")
    analysed = set(animals)
    table = table.filter(np.array([animal in analysed for animal in ids]))
    ids = [animal for animal in ids if animal in analysed]
    traits = Traits(
        {
            name: _read_trait(table, source, name, ids=ids, categorical=name in wanted.categorical)
            for name in wanted.moderators
        }
    )
    _require_distinct(traits, animals, table.url)
    return traits, {source.path: table.digest}, notes


def _read_trait(
    table: Table, source: TableSource, name: str, *, ids: list[str], categorical: bool
) -> dict[str, Any]:
    column = table.require(name)
    remedy = "Fill it in, drop the moderator, or choose the study's `animals`."
    values = blank_missing(table.text(column)).to_pylist()
    if empty := sorted({animal for animal, value in zip(ids, values, strict=True) if value is None}):
        raise InputError(
            f'{table.where(values.index(None))}: "{column}" has no value for {listing(empty)}. {remedy}'
        )
    numeric = are_numbers(table.text(column))
    if numeric.any() and not categorical:
        advice = f"If they are all labels, set `population: {{categorical: [{name}]}}`."
        table.refuse(~numeric, column, f"is not a number, as others are. {advice}")
        numbers = read_numbers(table, column, source)
        table.refuse(np.isnan(numbers), column, f"means no value. {remedy}")
        values = numbers.tolist()
    else:
        spellings: dict[str, str] = {}
        for row, value in enumerate(values):
            if (first := spellings.setdefault(value.casefold(), value)) != value:
                raise table.error(row, column, f'differs from "{first}" only in case. Spell them alike.')
    found: dict[str, Any] = {}
    for row, (animal, value) in enumerate(zip(ids, values, strict=True)):
        if found.setdefault(animal, value) != value:
            raise table.error(row, column, f"contradicts an earlier row of {animal}. Keep one.")
    return found


def _require_distinct(traits: Traits, animals: Sequence[str], url: str) -> None:
    for trait, values in traits.values.items():
        if len(set(values.values())) == 1:
            raise InputError(
                f'{url}: "{trait}" is {values[animals[0]]} for every animal analysed. Drop it from `moderators`.'
            )
    names, columns = traits.coded(animals)
    if len(animals) < len(names) + 2:
        raise InputError(
            f"{url}: the moderators ({listing(names)}) need at least {len(names) + 2} animals, and there are "
            f"{len(animals)}. Drop a moderator, or merge labels."
        )
    for k, name in enumerate(names):
        if not supports(columns[:, : k + 1]):
            others = [names[j] for j in range(k) if supports(np.delete(columns[:, : k + 1], j, axis=1))]
            raise InputError(
                f'{url}: among these animals "{name}" is collinear with {listing(others)}, so their effects '
                "cannot be told apart. Drop one from `moderators`."
            )
