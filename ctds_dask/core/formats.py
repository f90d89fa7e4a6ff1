"""Numbers and ids as people read them."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])(?![+-]?\d+\.?\d*$)")


def number(value: float) -> str:
    if pd.isna(value):
        return "–"
    if abs(value) == float("inf"):
        return "∞" if value > 0 else "-∞"
    return f"{value:.3f}" if value == 0 or 0.001 <= abs(value) < 1e4 else f"{value:.2e}"


def round_near(value: float) -> float:
    """The nearest power of ten."""
    return 10.0 ** round(math.log10(value)) if value > 0 else 1.0


def percent(share: float) -> str:
    return "–" if pd.isna(share) else f"{100 * share:.0f} %"


def spreadsheet_csv(table: pd.DataFrame) -> bytes:
    """A CSV in which text that a spreadsheet would run as a formula, such as =1+1, has an apostrophe before it."""
    safe = table.rename(columns=lambda name: _FORMULA.sub("'", str(name)))
    for name in safe.select_dtypes(exclude=["number", "bool", "boolean"]):
        risky = [text for text in safe[name].unique() if isinstance(text, str) and _FORMULA.match(text)]
        if risky:
            safe[name] = safe[name].astype(object).replace({text: f"'{text}" for text in risky})
    return safe.to_csv(index=False, lineterminator="\n").encode()


def counted(count: int, noun: str) -> str:
    """Such as "1 animal" or "1,200 animals"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def tally_text(labels: Iterable[str]) -> str:
    """Such as "6 ok, 2 skipped", the commonest first."""
    return ", ".join(f"{count} {label}" for label, count in Counter(labels).most_common())
