"""What pyproject.toml promises, one item a line: `pythons` from the oldest on, or `minimums` as exact pins."""

import re
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]


def pythons() -> list[str]:
    minors = re.findall(r"Python :: 3\.(\d+)", "\n".join(PROJECT["classifiers"]))
    return [f"3.{minor}" for minor in sorted(minors, key=int)]


def minimums() -> list[str]:
    """Of the package and of every extra that is for users."""
    needs = list(PROJECT["dependencies"])
    for extra, more in PROJECT["optional-dependencies"].items():
        if extra != "dev":
            needs += more
    for need in needs:
        if ">=" not in need:
            sys.exit(f"pyproject.toml: {need} has no minimum. Give it one, as in {need}>=1.2.")
    return [need.replace(">=", "==") for need in needs]


if __name__ == "__main__":
    print(*{"pythons": pythons, "minimums": minimums}[sys.argv[1]](), sep="\n")
