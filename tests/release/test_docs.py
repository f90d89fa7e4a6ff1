"""The manual's commands and examples run, its YAML is valid, and its links resolve.

A page's blocks run in order, in a folder that holds a `ctds demo` and a user's own files. A YAML block whose
first line is `# NAME.yaml` is saved under that name. `<!-- not run: REASON -->` before a block leaves it out.
"""

import glob
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
import typer
import yaml

import ctds_dask
from ctds_dask.cli import app
from ctds_dask.compute.cluster_file import load_cluster
from ctds_dask.config.validation import validate
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.design.drivers import Driver
from ctds_dask.errors import InputError
from ctds_dask.study.scenario import Scenario
from ctds_dask.study.schema import Catalog, Study
from tests.release.pages import PAGES, ROOT, blocks, broken_links, prose
from tests.support import CELLS, CRS, ctds, make_fixes, write_raster

RUNNABLE = ("sh", "python")
LEAST_STUDY = {"catalog": {}, "telemetry": "herd", "grid": {"resolution": 100}}
LEAST_STUDY |= {"drivers": {"persistence": {"kind": "persistence"}}}


def pages_with(*languages):
    pages = [p for p in PAGES if not languages or any(b.language in languages for b in blocks(p))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="session")
def desk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    call = ctds("demo", "--out", folder / "ctds-demo")
    assert call.code == 0, call.err

    fixes = make_fixes(("F01", "F02", "M01"), 120)
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(fixes.x, fixes.y)
    fixes = fixes[["animal", "time"]].assign(longitude=lon, latitude=lat)
    fixes.to_csv(folder / "fixes.csv", index=False)
    (folder / "collars").mkdir()
    for animal, own in fixes.rename(columns={"animal": "Name"}).groupby("Name"):
        own.to_csv(folder / "collars" / f"{animal}.csv", index=False, date_format="%d/%m/%Y %H:%M")
    rng = np.random.default_rng(0)
    write_raster(folder / "landuse.tif", rng.integers(1, 4, (CELLS, CELLS)))
    write_raster(folder / "elevation.tif", rng.normal(2000, 20, (CELLS, CELLS)))
    return folder


def run_shell(block):
    """Plain `ctds` lines run in this process, which spares the imports. Any other block goes to bash."""
    lines = [shlex.split(line, comments=True) for line in block.code.replace("\\\n", " ").splitlines()]
    lines = [words for words in lines if words]
    if not all(words[0] == "ctds" and not re.search(r"[$|;&<]", " ".join(words)) for words in lines):
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        command = ["bash", "-euo", "pipefail", "-c", block.code]
        done = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True)
        assert done.returncode == 0, f"{block.where}: {done.stderr}"
        return
    for _, *words in lines:
        words, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
        call = ctds(*(name for word in words for name in sorted(glob.glob(word)) or [word]))
        assert call.code == 0, f"{block.where}: ctds {shlex.join(words)}: {call.err}"
        if target:
            Path(target).write_text(call.out, encoding="utf-8")


@pytest.mark.slow
@pages_with(*RUNNABLE)
def test_the_examples_run(page, desk, tmp_path, monkeypatch, request):
    kept = [block for block in blocks(page) if not block.reason]
    monkeypatch.chdir(shutil.copytree(desk, tmp_path / "desk"))
    if any(block.language in RUNNABLE and "workflows/" in block.code for block in kept):
        monkeypatch.setenv("CTDS_DATA", str(request.getfixturevalue("data")))
        shutil.copytree(ROOT / "workflows", "workflows")
        shutil.copy(ROOT / "data_catalog.yaml", ".")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(Driver, "kinds", dict(Driver.kinds))  # An example may register a kind.
    names = {"__name__": "example"}
    for block in kept:
        if block.language == "sh":
            run_shell(block)
        elif block.language == "python":
            exec(compile(block.code, block.where, "exec"), names)
        elif block.language == "yaml" and (named := re.match(r"# ([-\w]+\.yaml)\n", block.code)):
            Path(named[1]).write_text(block.code, encoding="utf-8")


def validate_yaml(text, folder):
    """As a cluster file, a scenario, a catalog, or some keys of a study, whichever it looks like."""
    if yaml.safe_load(text) is None:  # Only comments.
        return
    (file := folder / "block.yaml").write_text(text, encoding="utf-8")
    content = read_yaml(str(file))
    if "kind" in content:
        load_cluster(str(file))
    elif "add_barriers" in content or {"grid", "rasters"} <= content.keys():
        validate(Scenario, content, "scenario")
    elif content.keys() <= Catalog.model_fields.keys() and not isinstance(content.get("telemetry"), str):
        validate(Catalog, content, "catalog")
    else:
        elsewhere = {"catalog": {}} if isinstance(content.get("catalog"), str) else {}
        validate(Study, LEAST_STUDY | content | elsewhere, "study")


@pages_with("yaml")
def test_the_yaml_is_valid(page, tmp_path):
    for block in blocks(page):
        if block.language == "yaml" and not block.reason:
            validate_yaml(block.code, tmp_path)


def unknown_words(text):
    """The commands and flags in a piece of shell that the command line lacks."""
    program = typer.main.get_command(app)
    for call in re.findall(r"(?<![-\w./])ctds +([^\n#|;&]+)", text.replace("\\\n", " ")):
        command = program
        for word in call.split():
            if re.match(r"--\w", word):
                if word.partition("=")[0] not in ["--help", *(o for p in command.params for o in p.opts)]:
                    yield word
            elif command is program and re.fullmatch(r"[a-z]+", word):
                if word not in program.commands:
                    yield word
                    break
                command = program.commands[word]


@pages_with()
def test_every_command_flag_and_language_is_known_even_where_nothing_runs(page):
    shell = [block.code for block in blocks(page) if block.language == "sh"]
    assert not list(unknown_words("\n".join(shell + re.findall(r"`(ctds [^`]+)`", prose(page)))))
    for block in blocks(page):
        assert block.language in (*RUNNABLE, "yaml", "csv", "json", "r", "text", ""), block.where
        if block.language == "python":
            compile(block.code, block.where, "exec")


@pages_with()
def test_the_links_resolve(page):
    assert not list(broken_links(page))


def test_the_readme_lists_every_page_and_the_api_reference_every_name():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {page.relative_to(ROOT).as_posix() for page in PAGES} - {"README.md", "docs/index.md"}
    assert set(re.findall(r"\((docs/\S+\.md)\)", readme.partition("## Manual")[2])) == pages
    reference = (ROOT / "docs/reference/api.rst").read_text(encoding="utf-8")
    assert set(re.findall(r":: ctds_dask\.(\w+)(?:\(\))?$", reference, re.MULTILINE)) == set(
        ctds_dask.__all__
    )


def test_the_checks_notice_faults(tmp_path):
    assert list(unknown_words("ctds --debug run a.yaml --outt b\nctds fly --out c")) == ["--outt", "fly"]
    for text in ("imputation: {drawz: 5}", "rasters: {a: {pth: a.tif}}", "{kind: slurm, cors: 2}"):
        with pytest.raises(InputError, match="unknown key"):
            validate_yaml(text, tmp_path)
    page = tmp_path / "page.md"
    page.write_text("# A, b\n[1](#a-b) [2](#c) [3](gone.md)\n\n```sh\nctds run gone.yaml\n```\n")
    assert list(broken_links(page)) == ["#c", "gone.md"]
    with pytest.raises(AssertionError, match=r"page\.md:4"):
        run_shell(next(blocks(page)))
