"""The commands that ask a fitted model what follows from it: `map`, `connect`, `forecast` and `ranges`."""

from typing import TYPE_CHECKING, Annotated

import typer

import ctds_dask
from ctds_dask.cli.options import Cluster, option
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact

if TYPE_CHECKING:
    from ctds_dask.commands.maps.output import Prediction

Run = Annotated[str, typer.Argument(metavar="RUN", help="A finished run's folder.", show_default=False)]
Out = Annotated[str | None, option("DIR", "A new or empty folder.  [default: under RUN/exports]")]
Animal = Annotated[str | None, option("ID", "[default: the population, or the only animal]")]
Method = Annotated[str | None, option("NAME", "[default: the run's headline]")]
At = Annotated[str | None, option("TIME", "When to freeze what changes.  [default: the middle fix]")]
Draws = Annotated[int, typer.Option(metavar="N", help="Of the coefficients, for 95 % limits: 20 or more.")]
Margin = Annotated[float | None, option("METRES", "Around the fixes.  [default: a fifth of their box]")]
Scenario = Annotated[
    str | None, option("FILE", "Changes to the landscape. Writes before, after and the difference.")
]
Crs = Annotated[
    str | None, typer.Option("--crs", metavar="CRS", help="Of the places' files that do not state their own.")
]
_WITHIN = "1d,7d,30d,365d"
_PLACES = "Points, lines or polygons"


def print_prediction(found: "Prediction", *, notes: bool = True) -> None:
    from ctds_dask.cli.printing import MOST_LINES, say

    for sentence in found.findings:
        say(sentence)
    others = [note for note in found.notes if notes and note not in found.findings]
    for note in others[:MOST_LINES]:
        say(note)
    if len(others) > MOST_LINES:
        say(f"… and {len(others) - MOST_LINES} more notes on the page.")
    say(f"Results are in {redact(found.out)}. Start with report.html.")


def map_run(
    run: Run,
    out: Out = None,
    animal: Animal = None,
    method: Method = None,
    at: At = None,
    draws: Draws = 0,
    margin: Margin = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Imputed paths to export for each animal.")] = 5,
    scenario: Scenario = None,
    cluster: Cluster = "local",
) -> None:
    """Map utilisation, residence time, drift and occurrence, and export fixes and paths, for a GIS."""
    maps = ctds_dask.make_maps(
        run,
        out,
        animal=animal,
        method=method,
        at=at,
        draws=draws,
        margin=margin,
        paths=paths,
        scenario=scenario,
        cluster=cluster,
        progress=True,
    )
    for note in maps.notes:
        typer.echo(note, err=maps.rates is None)
    typer.echo(f"Wrote {', '.join(maps.files)} to {redact(maps.out)}")
    if maps.rates is None:
        raise typer.Exit(InputError.exit_code)


def connect(
    run: Run,
    origin: Annotated[str, typer.Option("--from", metavar="FILE", help=f"{_PLACES} to start from.")],
    goal: Annotated[str, typer.Option("--to", metavar="FILE", help=f"{_PLACES} to arrive at.")],
    crs: Crs = None,
    out: Out = None,
    along: Annotated[
        str | None, option("LINES", "A file, or features of the study, whose stretches are ranked.")
    ] = None,
    stretch: Annotated[float | None, option("METRES", "The longest stretch.  [default: five cells]")] = None,
    within: Annotated[
        list[str] | None, option("TIMES", f"For the chance of arriving.  [default: {_WITHIN}]")
    ] = None,
    animal: Animal = None,
    method: Method = None,
    at: At = None,
    draws: Draws = 0,
    margin: Margin = None,
    scenario: Scenario = None,
    cluster: Cluster = "local",
) -> None:
    """Find how long the journey between two places takes, and the corridor by which it is made."""
    found = ctds_dask.connect(
        run,
        origin,
        goal,
        out,
        crs=crs,
        along=along,
        stretch=stretch,
        within=within or _WITHIN,
        animal=animal,
        method=method,
        at=at,
        draws=draws,
        margin=margin,
        scenario=scenario,
        cluster=cluster,
    )
    print_prediction(found)


def forecast(
    run: Run,
    after: Annotated[list[str] | None, option("TIMES", "Such as 12h,2d.  [default: 1d]")] = None,
    origin: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="FILE", help=f"{_PLACES} to start from.  [default: each animal's last fix]"
        ),
    ] = None,
    start: Annotated[str | None, option("TIME", "When those are left.  [default: at the last fix]")] = None,
    areas: Annotated[str | None, option("FILE", "Named places, for the chance of entering each.")] = None,
    crs: Crs = None,
    out: Out = None,
    animal: Annotated[str | None, option("ID", "[default: each one or, with --from, the population]")] = None,
    method: Method = None,
    draws: Draws = 0,
    scenario: Scenario = None,
    cluster: Cluster = "local",
) -> None:
    """Say where animals will be after given times, and the chance that they enter named areas."""
    found = ctds_dask.forecast(
        run,
        out,
        after=after or "1d",
        origin=origin,
        start=start,
        areas=areas,
        crs=crs,
        animal=animal,
        method=method,
        draws=draws,
        scenario=scenario,
        cluster=cluster,
    )
    print_prediction(found)


def ranges(
    run: Run,
    regions: Annotated[str | None, option("FILE", "Named places, for the share of time in each.")] = None,
    crs: Crs = None,
    out: Out = None,
    animal: Annotated[str | None, option("ID", "[default: each one]")] = None,
    method: Method = None,
    at: At = None,
    draws: Draws = 0,
    margin: Margin = None,
    scenario: Scenario = None,
    cluster: Cluster = "local",
) -> None:
    """Outline where each animal would spend 50 % and 95 % of its time, and measure their overlap."""
    found = ctds_dask.ranges(
        run,
        out,
        regions=regions,
        crs=crs,
        animal=animal,
        method=method,
        at=at,
        draws=draws,
        margin=margin,
        scenario=scenario,
        cluster=cluster,
    )
    print_prediction(found)
