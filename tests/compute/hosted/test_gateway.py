"""Runs on a real Dask Gateway, and the ways in which their start can fail."""

import logging
import os
import signal
import threading

import dask
import dask_gateway
import pytest

import ctds_dask
from ctds_dask.compute.connect import connect
from ctds_dask.compute.runner import Runner
from ctds_dask.errors import CtdsError, InputError
from tests.compute.clients import cluster_file
from tests.compute.hosted.gateway_server import PASSWORD, USER, eventually, gateway_server
from tests.support import assert_same_results, ctds, write_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with gateway_server(tmp_path_factory.mktemp("gateway")) as server:
        yield server


@pytest.fixture(autouse=True)
def login():
    auth = {"type": "basic", "kwargs": {"username": USER, "password": PASSWORD}}
    own = {"auth": auth, "address": None, "proxy-address": None, "http-client.proxy": False}
    with dask.config.set({f"gateway.{key}": value for key, value in own.items()}):
        yield


@pytest.fixture
def spec(server, tmp_path):
    return lambda **keys: cluster_file(tmp_path, **{"kind": "gateway", "address": server.address} | keys)


@pytest.fixture
def ended(server):
    """Waits until only the gateway and its proxy are left, and gives the status of this test's clusters."""
    before = server.clusters()

    def statuses():
        eventually(lambda: set(server.clusters().values()) <= {"STOPPED", "FAILED"})
        eventually(lambda: len(server.processes()) == 2)
        return [status for name, status in server.clusters().items() if name not in before]

    return statuses


def test_a_study_gives_the_embedded_runs_numbers(server, spec, ended, tmp_path, monkeypatch, caplog):
    """With the gateway's default commands, as the images supply them, and fewer workers than asked for."""
    seen, leave = {}, Runner.__exit__

    def look_and_leave(runner, *error):
        if runner._client:
            seen["tasks"] = runner._client.run(lambda dask_worker: dask_worker.state.executed_count)
            sockets = [one for process in server.processes() for one in process.net_connections()]
            seen["hosts"] = {one.laddr.ip for one in sockets if one.status == "LISTEN"}
        leave(runner, *error)

    monkeypatch.setattr(Runner, "__exit__", look_and_leave)
    study = write_study(tmp_path)
    here = ctds_dask.run(study, tmp_path / "here", cluster="sync")
    there = ctds_dask.run(study, tmp_path / "there", cluster=spec(workers={"max": 3}))
    assert_same_results(there, here)
    assert [count > 0 for count in seen["tasks"].values()] == [True]
    assert seen["hosts"] == {"127.0.0.1"}
    assert "the gateway allows fewer workers than `workers.max`" in caplog.text
    assert "limit of 1 workers" in caplog.text
    assert ended() == ["STOPPED"]


@pytest.mark.parametrize(("site", "role"), [("plain", "scheduler"), ("half-set", "worker")])
def test_a_missing_command_is_named_with_its_setting(spec, ended, tmp_path, site, role):
    cluster = spec(options={"site": site})
    call = ctds("run", write_study(tmp_path), "--out", tmp_path / "out", "--cluster", cluster)
    assert call.code == 1
    assert f"could not start a {role}" in call.err
    assert f'c.ClusterConfig.{role}_cmd = ["dask", "{role}"]' in call.err
    assert "Traceback" not in call.err
    assert ended() == ["FAILED"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"worker_core": 2}, 'no option "worker_core". Did you mean "worker_cores"'),
        ({"worker_cores": 9}, "refused the cluster file's `options`: worker_cores must be <= 2"),
    ],
)
def test_a_bad_option_is_refused(spec, ended, options, words):
    with pytest.raises(InputError, match=words), connect(spec(options=options)):
        pass
    assert ended() == []


def test_a_wrong_password_is_named_but_not_shown(spec, ended):
    with (
        dask.config.set({"gateway.auth.kwargs.password": "battery-staple"}),
        pytest.raises(CtdsError, match=r"refused the login .*`gateway\.auth`") as caught,
        connect(spec()),
    ):
        pass
    assert "battery-staple" not in str(caught.value)
    assert ended() == []


def test_a_wrong_address_is_named(server, spec, closed_port, silent_port):
    for keys, words in [
        ({"address": None}, "no gateway is named"),
        ({"address": f"127.0.0.1:{closed_port}"}, "is not an address such as https://"),
        (
            {"address": f"http://127.0.0.1:{closed_port}"},
            f"nothing answers at http://127.0.0.1:{closed_port}",
        ),
        ({"address": f"http://127.0.0.1:{silent_port}", "wait": "0.2s"}, "in 0.2 s.*does not answer"),
        ({"address": f"{server.address}/hub"}, "is not a Dask Gateway"),
    ]:
        with pytest.raises(CtdsError, match=words), connect(spec(**keys)):
            pass


def test_wait_bounds_the_start(spec, ended, on_pause, caplog):
    on_pause(lambda: 400)
    with (
        pytest.raises(CtdsError, match=r"not started in 900 s.*not yet started a scheduler"),
        connect(spec(options={"site": "busy"})),
    ):
        pass
    assert [record.levelno for record in caplog.records if "waiting" in record.message] == [logging.WARNING]
    assert ended() == ["STOPPED"]


def test_ctrl_c_while_the_scheduler_starts_stops_the_cluster(spec, ended, on_pause):
    on_pause(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), connect(spec(options={"site": "busy"})):
        pass
    assert ended() == ["STOPPED"]


def test_ctrl_c_before_the_gateway_has_named_the_cluster_stops_it_too(spec, ended, monkeypatch):
    submit, interrupted = dask_gateway.Gateway.submit, threading.Event()

    def interrupt(*_):
        interrupted.set()
        raise KeyboardInterrupt

    async def submit_after_ctrl_c(gateway, **options):
        os.kill(os.getpid(), signal.SIGINT)
        assert interrupted.wait(120)
        return await submit(gateway, **options)

    monkeypatch.setattr(dask_gateway.Gateway, "submit", submit_after_ctrl_c)
    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt), connect(spec(options={"site": "busy"})):
            pass
    finally:
        signal.signal(signal.SIGINT, before)
    assert ended() == ["STOPPED"]
