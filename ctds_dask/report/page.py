"""The report as one self-contained page, and its opening for notebooks."""

import base64
import re
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd
from markupsafe import Markup, escape

from ctds_dask.core.formats import number, percent
from ctds_dask.report import plain_words
from ctds_dask.report.choices import curved_terms, has_table, leading, main_terms, rows_of, whose
from ctds_dask.report.effects import describe_effects, ratio_text
from ctds_dask.report.methods_text import describe_methods
from ctds_dask.report.rhythms import describe_rhythms, describe_states, rhythm_leads
from ctds_dask.report.use import describe_use
from ctds_dask.runs.reader import RunReader

if TYPE_CHECKING:
    import jinja2


REPORT = "report.html"
_DILUTED = (
    "The paths between fixes were imputed (filled in) by a model that knows nothing of habitat. If an animal crosses "
    "several patches between two fixes, habitat effects come out weaker than they are."
)


def _with_code(text: str) -> Markup:
    """A message as HTML, with what it has between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


@cache
def templates() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.PackageLoader("ctds_dask.report", "templates")
    found = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    found.filters |= {
        "number": number,
        "percent": percent,
        "ratio": lambda ratio: "–" if pd.isna(ratio) else ratio_text(ratio),
        "with_code": _with_code,
        "count": lambda n: "–" if pd.isna(n) else f"{n:,.0f}",
    }
    return found


def _opening(results: RunReader) -> dict[str, Any]:
    rows, study = rows_of(results.estimates), results.manifest["study"]
    cautions = list(results.warnings)
    if failed := int((results.animals["status"] == "failed").sum()):
        cautions.insert(
            0,
            f"{failed:,} of {len(results.animals):,} animals failed, and are left out of the methods concerned.",
        )
    blind = study["imputation"]["model"] in ("ctcrw", "brownian_bridge") and study["methods"] != ["exact"]
    if (
        blind
        and results.manifest.get("headline") != "exact"
        and not any("diluted" in caution for caution in cautions)
    ):
        cautions.append(_DILUTED)
    fitted = results.animals[results.animals["animal"].isin(results.estimates["animal"])]
    effects, rhythms = (describe_effects(results), describe_rhythms(results)) if len(rows) else ([], [])
    uses = describe_use(results) if len(rows) else []
    return {
        "whose": whose(rows) if len(rows) else "",
        "method": leading(results, rows)["method"].iloc[0] if len(rows) else "",
        "reason": results.manifest.get("headline_reason", ""),
        "effects": effects,
        "uses": uses,
        "use_notes": list(dict.fromkeys(use.note for use in uses if use.note)),
        "rhythms": rhythms,
        "rhythm_leads": rhythm_leads(rhythms, effects),
        "resting": describe_states(results),
        "cautions": cautions,
        "statuses": results.animals["status"].value_counts().to_dict(),
        "fixes": fitted["fixes_used"].sum(),
        "days": fitted["hours_tracked"].sum() / 24,
    }


def summary_html(results: RunReader) -> str:
    return templates().get_template("findings.html").render(_opening(results))


def _rows(results: RunReader, table: str) -> pd.DataFrame:
    return results.table(table) if has_table(results, table) else pd.DataFrame()


def _top_rows(results: RunReader, table: str) -> list[dict[Any, Any]]:
    """The population's, or the only animal's."""
    return rows_of(results.table(table)).to_dict("records") if has_table(results, table) else []


def _checks(results: RunReader) -> list[dict[str, Any]]:
    """For each diagnostic, whom it flags and one animal's message."""
    table = _rows(results, "diagnostics")
    checks = []
    for check, rows in table.groupby("check", sort=False) if len(table) else ():
        flagged = rows[rows["flagged"].fillna(False).astype(bool)]
        shown = (flagged if len(flagged) else rows).iloc[0]
        about = {
            "name": str(check).replace("_", " "),
            "question": plain_words.CHECKS[str(check)],
            "of": len(rows),
            "flagged": len(flagged),
        }
        checks.append(about | {"animal": shown["animal"], "message": shown["message"]})
    return checks


def _side_by_side(estimates: pd.DataFrame, terms: list[str]) -> dict[str, dict[str, Any]]:
    """Each method's rows by term, if there are several methods."""
    methods = {
        str(name): rows.set_index("term").reindex(terms)
        for name, rows in estimates.groupby("method", sort=False)
    }
    return {name: rows.to_dict("index") for name, rows in methods.items()} if len(methods) > 1 else {}


def _scenarios(results: RunReader) -> list[list[dict[str, Any]]]:
    """Each calibration's rows for the population or the only animal, the latest first."""
    table = _rows(results, "calibration")
    groups = [rows for _, rows in table.groupby("scenario", sort=False)] if len(table) else []
    return [rows[rows["level"] == rows["level"].iloc[0]].to_dict("records") for rows in groups[::-1]]


def make_report(results: RunReader, drawn: dict[str, tuple[str, bytes]]) -> dict[str, bytes]:
    """The page and its `drawn` figures, by file name."""
    files = {f"figures/{name}.png": png for name, (_, png) in drawn.items() if png}
    figures = {
        name: {"caption": text, "png": base64.b64encode(png).decode()} for name, (text, png) in drawn.items()
    }
    estimates = rows_of(results.estimates)
    squares = [f"{term}:squared" for term in curved_terms(results)]
    shown = {"intercept", *main_terms(results), *squares}
    terms = [term for term in results.terms if term in shown]
    estimates = estimates.sort_values(
        "method", key=lambda names: names != results.manifest.get("headline"), kind="stable"
    )
    moderators, dropped = _rows(results, "moderators"), results.table("dropped")
    dropped = dropped[dropped["animal"].isin([*results.animals["animal"], ""])]
    paragraph, references = describe_methods(results)
    page = (
        templates()
        .get_template("report.html")
        .render(
            _opening(results),
            manifest=results.manifest,
            method_meanings=plain_words.METHODS,
            glossary=plain_words.GLOSSARY,
            figures=figures,
            estimates=estimates[estimates["term"].isin(terms)].to_dict("records"),
            moderators=[row for row in moderators.to_dict("records") if row["term"] in terms],
            map_notes=results.manifest.get("maps", {}).get("notes", []),
            checks=_checks(results),
            terms=terms,
            curve_tests=estimates[estimates[["p_effect", "edf"]].notna().any(axis=1)].to_dict("records"),
            side_by_side=_side_by_side(estimates, terms),
            exact=_rows(results, "exact_fits")[:1].to_dict("records"),
            states=_top_rows(results, "states") if has_table(results, "fix_states") else [],
            state_effects=_top_rows(results, "state_effects"),
            placebo=_rows(results, "placebo").to_dict("records"),
            scenarios=_scenarios(results),
            animals=results.animals.to_dict("records"),
            dropped=dropped.groupby("reason", sort=False)["rows"].sum().to_dict(),
            censored=results.animals["hours_censored"].sum(),
            paragraph=paragraph,
            references=references,
        )
    )
    return files | {REPORT: page.encode()}
