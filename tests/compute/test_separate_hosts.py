"""A study on hosts that share nothing but an S3 server."""

import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import ctds_dask
from tests.compute.clients import traced
from tests.storage.s3 import isolate_s3
from tests.support import assert_same_results, make_fixes, require, write_study

# Whatever the hosts start ends with this namespace of processes.
APART = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]


@pytest.mark.slow
def test_a_worker_that_is_cut_off_and_comes_back_changes_no_number(tmp_path, monkeypatch):
    possible = shutil.which("ip") and shutil.which("unshare") and not subprocess.call([*APART, "true"])
    require(possible, "making network namespaces needs root, unshare and ip")
    isolate_s3(monkeypatch, "http://127.0.0.1:9000")
    animals = [f"a{number}" for number in range(9)]
    study = write_study(tmp_path / "study", make_fixes(animals), methods=["rubin", "group_lasso"])
    command = [*APART, sys.executable, "-m", "tests.compute.separate_hosts", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    there = ctds_dask.open_results(tmp_path / "results")
    assert_same_results(there, ctds_dask.run(study, tmp_path / "local", cluster="sync"))

    first, second, cut_off = (traced(tmp_path / f"worker{number}.trace", "start") for number in (1, 2, 3))
    assert first
    assert second
    assert len(cut_off) > 2
    starts = Counter(animal for _, animal in first + second + cut_off)
    assert set(starts) == set(animals)
    assert {animal for animal, count in starts.items() if count > 1} <= {cut_off[0][1]}
