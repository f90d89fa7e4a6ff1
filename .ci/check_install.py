"""Check the installed package, and the results that `.ci/wheel` made with it.

check_install.py LOCAL_STUDY REMOTE_RESULTS [OTHER_RESULTS...]
"""

import io
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module, metadata
from pathlib import Path

import pandas as pd
import typer

import ctds_dask
from ctds_dask.cli import main
from ctds_dask.cli.program import app


def check_imports() -> None:
    """Most are imported only when needed, and one built for another NumPy fails only then."""
    for need in metadata.requires("ctds-dask"):
        if "extra ==" not in need:
            name = re.match(r"[\w-]+", need)[0]
            import_module({"pyyaml": "yaml"}.get(name, name.replace("-", "_")))


def call(*arguments: str) -> tuple[int, str]:
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            main(list(arguments))
        except SystemExit as end:
            return end.code or 0, printed.getvalue()
    return 0, printed.getvalue()


def check_usage() -> None:
    commands = typer.main.get_command(app).commands
    assert "run" in commands, commands
    for words in [[], *([name] for name in commands)]:
        code, printed = call(*words, "--help")
        assert code == 0, printed
        assert printed.startswith(" ".join(["Usage: ctds", *words])), printed
    code, printed = call("run")
    assert code == 2, printed
    assert "Missing argument" in printed, printed


def check_results(out: str) -> None:
    results = ctds_dask.open_results(out)
    assert set(results.animals["status"]) == {"ok"}, results.animals
    assert results.estimates["estimate"].notna().all(), results.estimates
    # A run survives a report or a map that cannot be drawn, so its exit code does not vouch for them.
    assert not [text for text in results.warnings if "could not be" in text], results.warnings
    assert "data:image/png" in Path(out, "report.html").read_text()
    assert list(Path(out).glob("maps/*.tif"))


def check_same_as_local(study: str, out: str) -> None:
    local = ctds_dask.run(study, "local-results", cluster="sync")
    pd.testing.assert_frame_equal(ctds_dask.open_results(out).estimates, local.estimates, check_exact=True)


if __name__ == "__main__":
    local_study, *folders = sys.argv[1:]
    check_imports()
    for folder in folders:
        check_results(folder)
    check_same_as_local(local_study, folders[0])
    check_usage()
