"""What the commands print when they finish."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from ctds_dask.core.formats import number, percent, tally_text
from ctds_dask.design.terms import is_weight
from ctds_dask.logs import printable
from ctds_dask.redaction import redact_url

if TYPE_CHECKING:
    from ctds_dask.commands.results import Results
    from ctds_dask.commands.simulation.simulate import Simulation

MOST_LINES = 20


def _console() -> Console:
    """Ids and labels are the user's text, never markup. In a file, nothing is wrapped."""
    return Console(markup=False, highlight=False, emoji=False, width=None if Console().is_terminal else 200)


def say(text: str, style: str | None = None) -> None:
    _console().print(printable(text), style=style, soft_wrap=True)


def print_table(title: str, columns: Iterable[tuple[str, Sequence[str]]], left: int = 1) -> None:
    """Columns of text, each with its heading, under a title. The first `left` of them are aligned left."""
    headings, cells = zip(*columns, strict=True)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, heading in enumerate(headings):
        table.add_column(printable(heading), justify="left" if i < left else "right", overflow="fold")
    for row in zip(*cells, strict=True):
        table.add_row(*map(printable, row))
    say(f"\n{title}", "bold")
    _console().print(table)


def _numbers(column: pd.Series) -> list[str]:
    return column.map(number).tolist()


def _print_lines(lines: Sequence[str], more: str, style: str | None = None) -> None:
    for line in lines[:MOST_LINES]:
        say(line, style)
    if len(lines) > MOST_LINES:
        say(f"… and {len(lines) - MOST_LINES} more in {more}", style)


def print_animals(
    animals: pd.DataFrame, warnings: Sequence[str], dropped: Mapping[str, int] | None = None
) -> None:
    counts = tally_text(animals["status"])
    reasons = ", ".join(f"{reason.replace('_', ' ')} {n:,}" for reason, n in (dropped or {}).items())
    fixes = f"{animals['fixes_used'].sum():,} usable of {animals['fixes_read'].sum():,}"
    if reasons:
        fixes += f" (dropped: {reasons})"
    say(f"Animals: {counts}. Fixes: {fixes}.")
    unfit = animals[animals["status"] != "ok"].sort_values("status", kind="stable")
    _print_lines([f"  {row.animal} {row.status}, {row.reason}" for row in unfit.itertuples()], "animals.csv")
    _print_lines([f"warning: {warning}" for warning in warnings], "manifest.json", "yellow")


def _print_estimates(title: str, estimates: pd.DataFrame, truth: Mapping[str, float] | None) -> None:
    # The weights of splines mean little alone: curves.csv and responses.csv have what they add up to.
    terms = [term for term in estimates["term"].unique() if not is_weight(term)]
    columns = [("term", terms)]
    if truth:
        columns.append(("truth", [number(truth.get(term, float("nan"))) for term in terms]))
    for method, found in estimates.groupby("method", sort=False):
        rows = found.set_index("term").reindex(terms)
        columns.append((str(method), _numbers(rows["estimate"])))
        if rows["lower"].notna().any():
            bounds = zip(rows["lower"], rows["upper"], strict=True)
            intervals = ["–" if pd.isna(low) else f"{number(low)} to {number(high)}" for low, high in bounds]
            columns += [("se", _numbers(rows["se"])), ("95 % interval", intervals)]
        if rows["between_sd"].notna().any():
            columns.append(("between SD", _numbers(rows["between_sd"])))
        if (rows["n_animals"] < estimates["n_animals"].max()).any():  # Fewer than the title says.
            columns.append(("animals", [f"{count:.0f}" for count in rows["n_animals"].fillna(0)]))
        if rows["p_varies"].notna().any():
            columns.append(("p, varies", _numbers(rows["p_varies"])))
        if rows["p_effect"].notna().any():
            columns += [("p, effect", _numbers(rows["p_effect"])), ("p, curved", _numbers(rows["p_curved"]))]
    print_table(title, columns)


def _print_findings(results: "Results") -> None:
    from ctds_dask.report.choices import rows_of, whose
    from ctds_dask.report.effects import describe_effects
    from ctds_dask.report.rhythms import describe_rhythms, describe_states, rhythm_leads
    from ctds_dask.report.use import describe_use

    manifest, effects, rhythms = results.manifest, describe_effects(results), describe_rhythms(results)
    subject = whose(rows_of(results.estimates))
    say(f"Findings for {subject}, by {manifest['headline']}. {manifest['headline_reason']}", "bold")
    of_terms = [f"  {effect.term}: {effect.sentence} {effect.verdict}" for effect in effects]
    in_time = [f"  {rhythm.sentence} {rhythm.verdict}" for rhythm in rhythms]
    _print_lines(
        in_time + of_terms if rhythm_leads(rhythms, effects) else of_terms + in_time, "estimates.csv"
    )
    if resting := describe_states(results):
        say(f"  {resting}")
    uses = []
    for use in describe_use(results):
        if not use.repeats:
            interval = f"Its 95 % interval is {use.interval}." if use.interval else ""
            basis = "" if use.basis == "exact" else f"It is {use.basis}: see relative_use.csv."
            uses.append(f"  {use.term}: " + " ".join(filter(None, [use.sentence, interval, use.why, basis])))
    if uses:
        say("Relative use in the long run:", "bold")
        _print_lines(uses, "relative_use.csv")


def print_results(results: "Results", truth: Mapping[str, float] | None = None) -> None:
    headline = results.manifest.get("headline")
    estimates = results.estimates.sort_values("method", key=lambda names: names != headline, kind="stable")
    population = estimates[estimates["level"] == "population"]
    if len(population):
        _print_estimates(f"Population of {population['n_animals'].max()} animals", population, truth)
        if "moderators.csv" in results.manifest["files"]:
            effects = results.table("moderators")
            effects = effects[~effects["term"].map(is_weight).astype(bool)]
            shown = {name: effects[name].tolist() for name in ("method", "term", "moderator")}
            shown |= {name: _numbers(effects[name]) for name in ("estimate", "lower", "upper", "p_value")}
            print_table("Moderators", shown.items(), left=3)
    else:
        for animal, rows in estimates.groupby("animal", sort=False):
            _print_estimates(f"Animal {animal}", rows, truth)
    if len(estimates):
        _print_findings(results)
    if "tables/exact_fits.parquet" in results.manifest["files"]:
        fit = results.table("exact_fits").iloc[0]
        say(f"Exact log likelihood: {fit['log_likelihood']:,.2f}. AIC: {fit['aic']:,.2f}.")
    dropped = results.table("dropped")
    dropped = dropped[dropped["animal"].isin([*results.animals["animal"], ""])]
    print_animals(
        results.animals, results.warnings, dropped.groupby("reason", sort=False)["rows"].sum().to_dict()
    )
    if censored := results.animals["hours_censored"].sum():
        say(f"Censored: {censored:,.1f} h of tracked time is off the rasters, on no-data or cut by barriers.")
    if reused := len(results.manifest["animals_reused"]):
        say(f"Reused from the last run: {reused} of {len(results.manifest['design'])} animals.")
    start = ". Start with report.html." if "report.html" in results.manifest["files"] else ""
    say(f"Results are in {redact_url(results.out)}{start}")


def print_calibration(results: "Results") -> None:
    """The latest scenario, for the population or the only animal."""
    table = results.table("calibration")
    rows = table[table["scenario"] == table["scenario"].iloc[-1]]
    rows = rows[rows["level"] == rows["level"].iloc[0]]
    columns = {name: rows[name].tolist() for name in ("method", "term")}
    columns |= {name: _numbers(rows[name]) for name in ("truth", "estimate", "bias", "bias_se")}
    columns |= {name: rows[name].map(percent).tolist() for name in ("coverage", "power")}
    columns["missing"] = rows["missing"].astype(str).tolist()
    first = rows.iloc[0]
    print_table(f"{first['replicates']:,} replicates of {first['scenario']}", columns.items(), left=2)
    say(
        "Coverage is of 95 % intervals. Power is how often the interval excludes zero, or a lasso keeps the term."
    )
    if first["note"]:
        say(f"warning: {first['note']}", "yellow")
    page = " and report.html" if "report.html" in results.manifest["files"] else ""
    say(f"It is in calibration.csv{page}, in {redact_url(results.out)}")


def print_placebo(results: "Results") -> None:
    rows = results.table("placebo")
    columns = {name: rows[name].tolist() for name in ("method", "level", "term")}
    columns["false effects"] = rows["false_rate"].map(percent).tolist()
    columns["95 % interval"] = [f"{percent(row.lower)} to {percent(row.upper)}" for row in rows.itertuples()]
    columns |= {name: rows[name].astype(str).tolist() for name in ("fits", "missing")}
    print_table(
        f"The real fixes over {rows['replicates'].iloc[0]:,} moved landscapes", columns.items(), left=3
    )
    say(
        "Every effect found here is false. A method that can be trusted finds one in about 5 % of fits, or fewer."
    )
    if note := rows["note"].iloc[0]:
        say(f"warning: {note}", "yellow")
    page = " and report.html" if "report.html" in results.manifest["files"] else ""
    say(f"It is in placebo.csv{page}, in {redact_url(results.out)}")


def print_simulation(simulation: "Simulation") -> None:
    truth, walks = simulation.truth, simulation.walks
    if truth.nunique(axis=1).max() == 1:
        truth = truth.iloc[:, :1].set_axis(["value"], axis=1)
    shown = truth.iloc[:, :6]
    columns = [("term", shown.index.tolist()), *((name, _numbers(shown[name])) for name in shown)]
    print_table("Coefficients of the first 6 animals" if truth.shape[1] > 6 else "Coefficients", columns)
    say(
        f"Animals: {walks['animal'].nunique():,}. Replicates: {len(simulation.studies):,}. "
        f"A walk has {walks['moves'].mean():,.0f} moves and {walks['fixes'].mean():,.0f} fixes on average."
    )
    _print_lines([f"warning: {warning}" for warning in simulation.warnings], "simulation.json", "yellow")
    say(f"Each replicate is an ordinary study: ctds run {shlex.quote(str(simulation.studies[0]))}")
