import csv
import os
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ctds_dask
from ctds_dask.core.formats import spreadsheet_csv
from ctds_dask.report import estimate_plots, page, plain_words
from ctds_dask.report.effects import describe_effects
from ctds_dask.report.meanings import meaning_of
from ctds_dask.report.methods_text import describe_methods
from ctds_dask.workflow.methods import METHODS
from tests.support import ctds, make_fixes, require, write_study

pytestmark = pytest.mark.slow

IDS = ["<script>console.error(1)</script>", "$x^$", "=1+1", "_b"]
LABEL = "<img src=x>$a^"
DRIVERS = {
    "cover": {"kind": "location", "raster": "cover", "varying": {"period": "24h", "knots": "8h"}},
    "habitat": {"kind": "location", "raster": "habitat", "reference": "2"},
    LABEL: {"kind": "toward_features", "features": "water"},
    "persistence": {"kind": "persistence"},
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    fixes = pd.concat([make_fixes(IDS), make_fixes(["brief"], 3)])
    study = write_study(
        folder, fixes, drivers=DRIVERS, methods=["rubin", "group_lasso"], report=True, maps=True
    )
    return ctds_dask.run(study, folder / "out", cluster="sync")


def test_a_browser_shows_it_all_with_no_error_and_no_request(results):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    require(chromium, "there is no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    url, requests, errors = f"file://{results.out}/report.html", [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        tab = browser.new_page(viewport={"width": 1000, "height": 800})
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", lambda error: errors.append(str(error)))
        tab.goto(url)
        text = tab.inner_text("body")
        widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
        overflow = tab.evaluate("document.documentElement.scrollWidth - innerWidth")
        scripts = tab.locator("script").count()
        browser.close()
    assert (errors, scripts) == ([], 0)
    assert [request for request in requests if not request.startswith("data:")] == [url]
    assert overflow <= 0
    figures = {"effects", "tracks", "forest", "curves", "lasso", "utilisation", "diagnostics"}
    assert set(os.listdir(f"{results.out}/figures")) == {f"{name}.png" for name in figures}
    assert len(widths) == len(figures)
    assert all(widths)
    assert all(name in text for name in (*IDS, LABEL, "too few fixes", "Hanks EM"))


def test_ratios_follow_from_the_coefficients(results):
    beta = results.estimates.query("level == 'population' and method == 'rubin'").set_index("term")
    effects = {effect.term: effect for effect in describe_effects(results)}
    for term, span in {"cover": 1, "habitat[3]": 1, LABEL: 2, "persistence": 2}.items():
        found = effects[term]
        expected = np.exp(span * beta.loc[term, ["estimate", "lower", "upper"]].to_numpy(dtype=float))
        assert [found.ratio, found.lower, found.upper] == pytest.approx(expected)
        assert found.clear == (
            beta.loc[term, "p_value"] < 0.05 and term != "persistence"
        )  # The fixes are sparse.
    assert (
        effects["habitat[3]"].sentence
        == f"Leaves habitat “3” {effects['habitat[3]'].ratio:.2f} times as fast as “2”."
    )


def test_the_methods_give_the_settings_and_cite_only_what_was_used(results):
    text, references = describe_methods(results)
    assert all(
        part in text
        for part in ("240 fixes of 4 animals", "100 m", "3 paths", "10min", "every 8h", "10-fold")
    )
    cited = {entry.split()[0] for entry in references}
    assert cited == {"Barnard", "Hanks", "Johnson", "Lazarus", "Rubin", "Wilson", "Yuan"}


def test_a_forest_draws_the_estimates_on_the_given_axes(results):
    ax = Figure().add_subplot()
    assert ctds_dask.plots.forest(results, "persistence", ax) is ax
    rows = results.estimates.query("level == 'animal' and method == 'rubin' and term == 'persistence'")
    labels = [label.get_text().replace("\\", "").strip() for label in ax.get_yticklabels()]
    drawn = dict(zip(labels, ax.lines[0].get_xdata(), strict=False))
    assert all(drawn[row.animal] == row.estimate for row in rows.itertuples() if len(row.animal) < 30)
    with pytest.raises(ctds_dask.InputError, match="persistence"):
        ctds_dask.plots.forest(results, "persistance", ax)


def test_a_notebook_gets_the_findings_as_text(results):
    html = results._repr_html_()
    assert "Goes straight on" in html
    assert "&lt;img src=x&gt;" in html
    assert "<img" not in html


def test_a_spreadsheet_finds_no_formula(results):
    with open(f"{results.out}/estimates.csv", encoding="utf-8") as file:
        assert {row["animal"] for row in csv.DictReader(file)} == {"", IDS[0], "$x^$", "'=1+1", "_b"}
    assert "=1+1" in set(results.estimates["animal"])
    table = pd.DataFrame({"id": ["-3", "+A1", "@x", " =1", "a=b"], "value": -1.5})
    assert spreadsheet_csv(table).decode().split("\n")[1:-1] == [
        f"{t},-1.5" for t in ("-3", "'+A1", "'@x", "' =1", "a=b")
    ]


def test_a_failure_to_draw_loses_no_estimate_and_leaves_no_stale_page(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no ink")

    study, out = write_study(tmp_path, report=True, animals=["a"]), tmp_path / "out"
    monkeypatch.setattr(estimate_plots, "effects", fail)
    first = ctds_dask.run(study, out, cluster="sync")
    assert "The effects figure could not be drawn: no ink" in (out / "report.html").read_text(
        encoding="utf-8"
    )
    monkeypatch.setattr(page, "make_report", fail)
    call = ctds("run", study, "--out", out, "--cluster", "sync")
    assert (call.code, "no ink" in call.out) == (0, True)
    assert ctds_dask.open_results(out).estimates.equals(first.estimates)
    assert not (out / "report.html").exists()
    assert not (out / "figures").exists()


def test_a_factor_of_a_product_says_where_its_effect_holds(tmp_path):
    drivers = {
        "cover": {"kind": "location", "raster": "cover", "standardize": True},
        "habitat": {"kind": "location", "raster": "habitat"},
        "ahead": {"kind": "persistence"},
        "both": {"kind": "product", "of": ["cover", "ahead"]},
        "by_class": {"kind": "product", "of": ["habitat", "ahead"]},
    }
    results = ctds_dask.run(
        write_study(tmp_path, make_fixes("a"), drivers=drivers), tmp_path / "out", cluster="sync"
    )
    effects = {effect.term: effect for effect in describe_effects(results)}
    assert effects["ahead"].sentence.endswith("at the mean of cover and in the reference class of habitat.")
    assert effects["cover"].sentence.endswith("for each SD more of cover.")
    squared = results.manifest | {
        "study": {"drivers": (dumped := dict(results.manifest["study"]["drivers"]))}
    }
    dumped["both"] = {"kind": "product", "of": [dumped["cover"]] * 2}
    assert meaning_of("cover", squared).after.endswith("at the mean of cover")
    beta = results.estimates.set_index("term")["estimate"]["both"]
    assert effects["both"].ratio == pytest.approx(np.exp(2 * beta))


def test_tracks_are_drawn_over_classes(tmp_path):
    study = write_study(
        tmp_path, drivers={"habitat": DRIVERS["habitat"]}, grid={"like": "habitat"}, report=True
    )
    results = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert "figures/tracks.png" in results.manifest["files"]
    assert "could not be" not in (tmp_path / "out/report.html").read_text()


def test_an_open_interval_is_an_arrow_that_sets_no_scale():
    ax = Figure().add_subplot()
    estimate_plots.draw_intervals(ax, np.arange(2), np.array([[0, 1], [-np.inf, 0.5], [1, 2]]), False, "k", 1)
    assert (ax.dataLim.intervalx.tolist(), [arrow.xy for arrow in ax.texts]) == ([0, 2], [(0, 0)])


def test_every_method_and_check_is_explained(results):
    assert plain_words.METHODS.keys() == METHODS.keys()
    assert set(plain_words.CHECKS) == set(results.table("diagnostics")["check"])
    text = unescape(Path(results.out, "report.html").read_text(encoding="utf-8"))
    assert all(words in text for words in (*plain_words.CHECKS.values(), *plain_words.GLOSSARY.values()))
    assert [name for name, words in plain_words.METHODS.items() if words in text] == ["rubin", "group_lasso"]


def test_a_message_shows_its_settings_as_code_and_nothing_as_markup():
    assert page._with_code("<b>: set `a<i>`") == "&lt;b&gt;: set <code>a&lt;i&gt;</code>"
