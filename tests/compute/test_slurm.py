"""Studies on a real SLURM."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import ctds_dask
from tests.compute.clients import AWKWARD_NAME, a_task_for_each_animal, cluster_file, traced, tracing
from tests.compute.slurm import output, queue, slurm_in, until
from tests.support import assert_same_results, ctds, make_fixes, require, write_study

pytestmark = pytest.mark.slow
# The package's own numba cache spares each job from compiling.
SETUP = ["unset NUMBA_CACHE_DIR"]
CLUSTER = {"kind": "slurm", "interface": "lo", "logs": "logs", "setup": SETUP, "wait": "2min"}


@pytest.fixture(scope="module", autouse=True)
def slurm():
    require(all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))), "SLURM is not installed")
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        with slurm_in(Path(folder)):
            yield


def arguments(folder, **changes):
    cluster = cluster_file(folder, **CLUSTER | {"workers": {"max": 1}} | changes)
    study = write_study(folder, make_fixes("abc"), imputation={"draws": 20, "step": "10min"})
    return ["run", study, "--out", folder / "out", "--cluster", cluster]


@contextmanager
def started(command):
    with subprocess.Popen(
        ["ctds", *command], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def assert_as_local(folder):
    ctds_dask.run(folder / "study.yaml", folder / "local", cluster="sync", progress=False)
    here, there = (pd.read_csv(folder / name / "estimates.csv") for name in ("local", "out"))
    assert set(here.animal.dropna()) == set("abc")
    pd.testing.assert_frame_equal(there, here, check_exact=True)


def test_the_sbatch_script_runs_a_study_on_workers_that_it_submits(tmp_path):
    _, study, _, out, _, cluster = arguments(tmp_path, workers={"min": 0, "max": 2})
    script, before = Path(__file__).parents[2] / "deploy" / "run.sbatch", queue("all")
    output("sbatch", f"--output={tmp_path}/log", "--export=ALL,NUMBA_CACHE_DIR=", script, study, out, cluster)
    until(lambda: not queue(), 180)
    assert (out / "manifest.json").exists(), (tmp_path / "log").read_text()
    assert len(queue("all")) >= len(before) + 2
    assert_as_local(tmp_path)
    assert not list((tmp_path / "logs").rglob("*key*"))


def test_a_stage_outlasts_many_workers_and_repeats_only_what_was_cut_off(tmp_path):
    lifetime, seconds, animals = 4, 1.5, [f"a{number:02}" for number in range(13)]
    folder, trace = tmp_path / AWKWARD_NAME, tmp_path / "trace"
    folder.mkdir()
    setup = [f"export {name}={shlex.quote(value)}" for name, value in tracing(trace, seconds).items()]
    settings = {"lifetime": f"{lifetime}s", "workers": {"min": 2, "max": 2}, "setup": [*SETUP, *setup]}
    cluster = cluster_file(folder, **CLUSTER | settings)
    study = write_study(tmp_path, make_fixes(animals))
    with a_task_for_each_animal():
        there = ctds_dask.run(study, folder / "out", cluster=cluster)
    assert_same_results(there, ctds_dask.run(study, tmp_path / "local", cluster="sync"))
    assert not [*tmp_path.rglob("ran"), *Path().glob("ran"), *queue()]

    starts = traced(trace, "start")
    last_of = dict(starts)
    assert len(last_of) >= 5
    for place, (worker, animal) in enumerate(starts):
        if animal in [again for _, again in starts[place + 1 :]]:
            assert last_of[worker] == animal, starts


def test_a_job_cancelled_midway_is_replaced(tmp_path):
    with started(arguments(tmp_path)) as run:
        until(lambda: run.poll() is not None or any((tmp_path / "out").glob("work/records/*/*.record")))
        (job,) = queue("running")
        output("scancel", "--full", "--signal=KILL", job)
        assert not (tmp_path / "out" / "manifest.json").exists()
        errors = run.communicate(timeout=180)[1]
    assert run.returncode == 0, errors
    assert max(map(int, queue("all"))) > int(job)
    assert not queue()
    assert_as_local(tmp_path)


@pytest.mark.parametrize(("stop", "partition"), [(signal.SIGINT, "main"), (signal.SIGTERM, "stopped")])
def test_a_signal_leaves_the_queue_empty(tmp_path, stop, partition):
    with started(arguments(tmp_path, queue=partition, workers={"min": 2, "max": 2})) as run:
        until(lambda: len(queue()) == 2)
        os.killpg(run.pid, stop)
        errors = run.communicate(timeout=60)[1]
    assert run.returncode == 130, errors
    assert "Traceback" not in errors
    assert not queue()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"queue": "nowhere"}, ["slurm refused the job", "nowhere"]),
        (
            {"python": "/no/python", "workers": {"min": 3}},
            ["end before their workers connect", "/no/python: No such file"],
        ),
        ({"queue": "stopped", "wait": "1s"}, ["has had no worker"]),
    ],
)
def test_jobs_that_give_no_worker_end_the_run_with_the_reason(tmp_path, changes, words):
    call = ctds(*arguments(tmp_path, **changes))
    assert call.code == 1
    assert all(word in call.err for word in words), call.err
    assert not queue()
