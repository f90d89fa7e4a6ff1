"""The scripts that each queue gets, run by bash, and the queue's answers."""

import asyncio
import os
import signal
import subprocess
import sys

import pytest

from ctds_dask.compute.cluster_file import load_cluster
from ctds_dask.compute.job_script import job_class, job_options, refusal_in, write_keys
from tests.compute.clients import AWKWARD_NAME, cluster_file

KINDS = ("slurm", "pbs", "sge", "lsf")


def make_job(tmp_path, kind, logs="logs", **settings):
    folder = tmp_path / logs
    options = job_options(load_cluster(cluster_file(tmp_path, kind=kind, **settings)), folder)
    return job_class(kind)("tls://127.0.0.1:1", name="w", security=write_keys(folder / "keys"), **options)


def write_program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH -A deer", "#SBATCH -t 01:40:00", "#SBATCH --mem=2G"]),
        ("pbs", ["#PBS -q short", "#PBS -A deer", "#PBS -l walltime=01:40:00", "ncpus=1:mem=2048MB"]),
        ("sge", ["#$ -q short", "#$ -P deer", "#$ -l h_rt=01:40:00", "#$ -l mem_free=2048M"]),
        ("lsf", ["#BSUB -q short", '#BSUB -P "deer"', "#BSUB -W 01:40\n", "#BSUB -M "]),
    ],
)
def test_job_scripts(tmp_path, kind, lines):
    settings = {"queue": "short", "account": "deer", "walltime": "100min", "memory": "2GiB"}
    handler = signal.getsignal(signal.SIGINT)
    script = make_job(tmp_path, kind, setup=["module load x"], **settings).job_script()
    assert signal.getsignal(signal.SIGINT) is handler
    for line in [*lines, "module load x\n", "--lifetime 5400s --lifetime-stagger 270s", "NUMBA_CACHE_DIR"]:
        assert line in script
    assert f" -o {tmp_path}/logs/" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_folders_name_reaches_the_worker_whole_and_is_never_run(tmp_path, monkeypatch, kind):
    folder = tmp_path / AWKWARD_NAME
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    job = make_job(tmp_path, kind, logs=AWKWARD_NAME)
    write_program(folder / "python", 'printf "%s\\n" "$@"')
    job.log_to(folder / "log")
    settings = os.environ | {"TMPDIR": str(folder)}
    subprocess.run(["bash"], input=job.job_script(), text=True, check=True, cwd=tmp_path, env=settings)
    arguments = (folder / "log").read_text().splitlines()
    for flag, file in (("--tls-ca-file", "cert.pem"), ("--tls-cert", "cert.pem"), ("--tls-key", "key.pem")):
        assert arguments[arguments.index(flag) + 1] == str(folder / "keys" / file)
    assert (folder / "log.ended").exists()
    assert {path.name for path in tmp_path.iterdir()} == {AWKWARD_NAME, "cluster.yaml"}
    assert str(tmp_path) not in job.job_header
    assert (folder / "keys/key.pem").stat().st_mode & 0o077 == 0


@pytest.fixture
def queue_command(tmp_path, monkeypatch):
    """Where to write a stand-in for a queue's command."""
    (tmp_path / "my bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "my bin"), prepend=os.pathsep)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "my bin"))
    return lambda job: tmp_path / "my bin" / job.submit_command


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stream", [1, 2])
def test_the_reason_for_a_refusal_is_kept(tmp_path, queue_command, kind, stream):
    job = make_job(tmp_path, kind)
    write_program(queue_command(job), f"echo 'short: No such queue. Job not submitted.' >&{stream}; exit 255")
    with pytest.raises(RuntimeError) as raised:
        asyncio.run(job.start())
    assert refusal_in(raised.value) == "short: No such queue. Job not submitted."


def test_lsf_gets_the_script_on_stdin_and_a_sites_remarks_are_not_taken_for_the_id(tmp_path, queue_command):
    job = make_job(tmp_path, "lsf")
    answer = "Memory reservation is (MB): 4000\nJob <77> is submitted to queue <short>."
    write_program(queue_command(job), f"cat > '{tmp_path}/got'; echo '{answer}'")
    asyncio.run(job.start())
    assert (job.job_id, (tmp_path / "got").read_text()) == ("77", job.job_script())
