"""`ctds check`: the animals, the columns, the dropped fixes and the size of the work."""

import re
from collections import Counter
from typing import TYPE_CHECKING

import pandas as pd

from ctds_dask.cli.describe_columns import describe_columns
from ctds_dask.cli.printing import MOST_LINES, print_animals, print_table, say
from ctds_dask.core.formats import counted
from ctds_dask.core.times import describe_hours

if TYPE_CHECKING:
    from ctds_dask.commands.check import Check


def _roughly(seconds: int) -> str:
    """A duration in whole units, as befits an estimate."""
    unit = next(size for size in (86_400, 3600, 60, 1) if seconds >= 3 * size or size == 1)
    return describe_hours(round(seconds / unit) * unit / 3600) if unit > 1 else f"{seconds}s"


def _sum_dropped(animals: pd.DataFrame) -> dict[str, int]:
    totals: Counter[str] = Counter()
    for reason, count in re.findall(r"(\w+) (\d+)", "; ".join(animals["fixes_dropped"])):
        totals[reason] += int(count)
    return totals


def _print_dropped_fixes(dropped: pd.DataFrame) -> None:
    spans = dropped.groupby(["animal", "reason"])["time"].agg(["size", "min", "max"]).reset_index()
    shown = spans.sort_values("size", ascending=False, kind="stable").head(MOST_LINES)
    columns = {name: shown[name].tolist() for name in ("animal", "reason")}
    columns["fixes"] = [f"{count:,}" for count in shown["size"]]
    for heading, end in (("from (UTC)", "min"), ("to", "max")):
        columns[heading] = shown[end].dt.strftime("%Y-%m-%d %H:%M").tolist()
    more = f" (the largest {len(shown)} of {len(spans):,} groups)" if len(shown) < len(spans) else ""
    print_table(f"Fixes that are not a living animal's{more}", columns.items(), left=2)


def _list_terms(terms: list[str]) -> str:
    """A smooth's bends mean little alone, so they are only counted."""
    bends = {term: term.rpartition(":b")[0] for term in terms if re.fullmatch(r"[^:\[]+:b\d+", term)}
    counts = Counter(bends.values())
    return ", ".join(
        f"{term} (smooth, with {counted(counts[term], 'bend')})" if term in counts else term
        for term in terms
        if term not in bends
    )


def print_check(check: "Check") -> None:
    import pyproj

    usable = check.animals[check.animals["status"] == "ok"]
    shown = usable.head(MOST_LINES)
    columns = {"animal": shown["animal"].tolist()}
    for name in ("fixes_read", "fixes_used", "fixes_off_raster", "segments"):
        columns[name.replace("_", " ")] = [f"{n:,}" for n in shown[name]]
    columns |= {
        "tracked": shown["hours_tracked"].map(describe_hours).tolist(),
        "step": shown["step_hours"].map(describe_hours).tolist(),
    }
    title = f"Animals to fit (the first {len(shown)})" if len(shown) < len(usable) else "Animals to fit"
    print_table(title, columns.items())
    if len(check.dropped_fixes):
        _print_dropped_fixes(check.dropped_fixes)
    for line in describe_columns(check.columns):
        say(line)
    print_animals(check.animals, check.warnings, _sum_dropped(check.animals))
    grid = check.grid
    crs = pyproj.CRS(grid.crs)
    name = (
        crs.coordinate_operation.method_name
        if crs.name == "unknown" and crs.coordinate_operation
        else crs.name
    )
    say(f"Grid: {grid.rows:,} × {grid.cols:,} cells of {grid.resolution:g} m in {name}.")
    say(f"Terms: {_list_terms(check.terms)}.")
    seconds = max(round(check.core_seconds), 1)
    say(
        f"Roughly {float(f'{check.rows:.2g}'):,.0f} design rows, {max(check.disk_bytes / 1e6, 0.1):,.1f} MB on disk, "
        f"{check.memory_bytes / 1e9:,.1f} GB of memory in one process, and a time of {_roughly(seconds)} on one core."
    )
    say("The study is valid.", "green")
