"""Ratios and contrasts in words."""

from types import SimpleNamespace

import pandas as pd
import pytest

from ctds_dask.report.effects import ratio_text
from ctds_dask.report.meanings import meaning_of
from ctds_dask.report.verdicts import Judge


@pytest.mark.parametrize(
    ("ratio", "text"),
    [(0.0057, "0.0057"), (2.729, "2.73"), (24.5, "24"), (99.7, "100"), (175.3, "180"), (12_345, "12,000")],
)
def test_a_large_ratio_is_written_out(ratio, text):
    assert ratio_text(ratio) == text


@pytest.mark.parametrize(("standardize", "words"), [(True, "SD"), (False, "unit")])
def test_a_standardised_table_is_given_per_sd(standardize, words):
    driver = {"kind": "table", "column": "heat", "standardize": standardize, "varying": None}
    manifest = {"study": {"drivers": {"heat": driver}}, "terms": [{"name": "heat", "driver": "heat"}]}
    meaning = meaning_of("heat", manifest)
    assert (meaning.after, meaning.contrast) == (
        f"times as fast for each {words} more of heat",
        f"per {words}",
    )


def test_equal_use_at_two_amounts_of_a_curve_is_not_called_no_effect(monkeypatch):
    for name, answer in {"cannot_tell": False, "is_blind": False, "curved_terms": ["hump"]}.items():
        monkeypatch.setattr(f"ctds_dask.report.verdicts.{name}", lambda *_, answer=answer: answer)
    same = {"method": "exact", "level": "animal", "estimate": 0.0, "lower": -0.7, "upper": 0.7}
    use = pd.DataFrame({"term": ["hump", "line"], **same})
    judge = Judge(SimpleNamespace(manifest={}), "exact", use)
    assert judge.of_use(use.iloc[0]).text.startswith("Not clear between these two amounts.")
    assert judge.of_use(use.iloc[1]).text == "Not clear: there may be no effect."
