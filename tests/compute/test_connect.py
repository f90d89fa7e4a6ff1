"""Cluster files, TLS, the preflight and the embedded cluster's sockets."""

import itertools
import socket
import sys
import time
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client, LocalCluster, Security

import ctds_dask
from ctds_dask.compute import preflight
from ctds_dask.compute.cluster_file import load_cluster
from ctds_dask.compute.connect import connect
from ctds_dask.compute.runner import Runner
from ctds_dask.errors import CtdsError, InputError
from tests.compute.clients import LOOPBACK, cluster_file, own_client
from tests.support import ctds, write_study


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cores": 1}, "kind: this key is required"),
        ({"kind": "slrum"}, 'Did you mean "slurm"'),
        ({"kind": "slurm", "waltime": "1h"}, 'Did you mean "walltime"'),
        ({"kind": "slurm", "walltime": "01:00:00"}, "duration with a unit"),
        ({"kind": "slurm", "memory": 4}, "not an amount of memory"),
        ({"kind": "pbs", "walltime": "1h", "lifetime": "1h"}, "90 % of walltime"),
        ({"kind": "lsf", "workers": {"min": 5, "max": 2}}, "above max"),
        ({"kind": "sge", "queue": "short\nrm x"}, "must be one line"),
        ({"kind": "slurm", "interface": "ib0; ls"}, "not the name of a network interface"),
        ({"kind": "slurm", "logs": "s3://lab/logs"}, "cannot serve"),
        ({"kind": "lsf", "format_version": 2}, "format_version"),
        ({"kind": "kubernetes", "manifest": "none.yaml"}, "there is no file"),
        ({"kind": "scheduler", "address": "${CTDS_UNSET}"}, "is not set"),
        ({"kind": "scheduler", "address": "127.0.0.1:1", "tls": {"ca": 1, "cert": 1, "key": 1}}, "tls://"),
    ],
)
def test_a_bad_cluster_file_is_refused_before_anything_is_written(tmp_path, settings, words):
    spec = cluster_file(tmp_path, **settings)
    call = ctds("run", write_study(tmp_path), "--out", tmp_path / "out", "--cluster", spec)
    assert call.code == 2
    assert words in call.err
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match=r"pip install 'ctds-dask\[hpc\]'"):
        load_cluster(cluster_file(tmp_path, kind="sge"))


@pytest.mark.slow
def test_a_study_runs_over_tls_and_another_certificate_is_refused(tmp_path):
    import dask

    def spec(security, address):
        (tmp_path / "cert.pem").write_text(security.tls_client_cert)
        (tmp_path / "key.pem").write_text(security.tls_client_key)
        tls = {"ca": "cert.pem", "cert": "cert.pem", "key": "key.pem"}
        return cluster_file(tmp_path, kind="scheduler", address=address, tls=tls)

    study, security = write_study(tmp_path), Security.temporary()
    with LocalCluster(n_workers=1, processes=False, protocol="tls", security=security, **LOOPBACK) as cluster:
        address = cluster.scheduler_address
        there = ctds_dask.run(study, tmp_path / "there", cluster=spec(security, address))
        assert cluster.workers[0].state.executed_count
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
            other = spec(Security.temporary(), address)
            with pytest.raises(CtdsError, match="Check the files under `tls`"):
                ctds_dask.run(study, tmp_path / "refused", cluster=other)
        with pytest.raises(InputError, match="needs certificates"):
            ctds_dask.run(study, tmp_path / "refused", cluster=address)
    assert there.estimates.equals(ctds_dask.run(study, tmp_path / "here", cluster="sync").estimates)


@pytest.mark.slow
def test_the_embedded_cluster_listens_on_loopback_and_ignores_the_schedulers_variable():
    import dask

    with dask.config.set({"scheduler-address": "tcp://127.0.0.1:1"}), connect("processes") as client:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {s.laddr for p in processes for s in p.net_connections() if s.status == "LISTEN"}
        assert int(client.scheduler.address.rpartition(":")[2]) in {address.port for address in listening}
    assert {address.ip for address in listening} == {"127.0.0.1"}


@pytest.mark.slow
def test_preflight_names_an_unseen_folder_and_other_code_on_a_real_worker(tmp_path):
    def pretend():
        import numpy

        from ctds_dask.compute import preflight

        preflight.source_digest, numpy.__version__ = lambda: "older", "1.0"

    study = write_study(tmp_path)
    with own_client(processes=True) as client:
        # Each process has a memory file system of its own, as each node has a /tmp.
        with pytest.raises(CtdsError, match=r"worker at tcp.* cannot read and write memory://"):
            ctds_dask.run(study, f"memory://{tmp_path.name}", client)
        client.run(pretend)
        with pytest.raises(CtdsError, match=r"worker at tcp.*source older, not \w+; numpy 1.0, not"):
            ctds_dask.run(study, tmp_path / "out", client)
        assert not any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_that_joins_later_with_other_code_computes_nothing(tmp_path, monkeypatch):
    with own_client(workers=0) as client, Runner(client=client, folder=str(tmp_path)) as runner:
        assert runner._client_for(1) is client
        other = preflight.versions() | {"ctds-dask source": "older"}
        monkeypatch.setattr(preflight, "versions", lambda: other)
        client.cluster.scale(1)
        with pytest.raises(CtdsError, match="source older"):
            runner.attempt(type(tmp_path).touch, [tmp_path / "computed"], [1], "touch")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_work_that_never_pickles_the_same_twice_still_runs():
    """As a class from a user's script may not."""
    turns = itertools.count()

    class Fickle:
        def __reduce__(self):
            return partial, (max, -next(turns))

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster) as client,
        Runner(client=client) as runner,
    ):
        assert runner.each(Fickle(), [1, 2], "work") == [1, 2]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()


@pytest.mark.parametrize("named_by", ["file", "variable"])
def test_a_scheduler_that_starts_after_the_run_is_awaited(tmp_path, monkeypatch, named_by):
    host, port = free_address()
    spec = f"tcp://{host}:{port}"
    if named_by == "file":
        spec = cluster_file(tmp_path, kind="scheduler", address=spec)
    else:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", spec)
    with ExitStack() as exits:

        def start_instead_of_pausing(_):
            exits.enter_context(LocalCluster(n_workers=0, scheduler_port=port, protocol="tcp", **LOOPBACK))

        clock = SimpleNamespace(monotonic=time.monotonic, sleep=start_instead_of_pausing)
        monkeypatch.setattr("ctds_dask.compute.connect.time", clock)
        with connect(spec) as client:
            assert client.scheduler_info()["address"] == f"tcp://{host}:{port}"


def test_a_scheduler_that_never_starts_is_given_up_after_wait(tmp_path):
    spec = cluster_file(tmp_path, kind="scheduler", address="{}:{}".format(*free_address()), wait="0.2s")
    with pytest.raises(CtdsError, match=r"no Dask scheduler answers .* raise `wait`"), connect(spec):
        pass
