"""`kind: kubernetes`, against a stand-in for the API server with a real scheduler behind it."""

import os
import re
import signal
import socket
import uuid
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
import yaml
from distributed import LocalCluster

import ctds_dask
from ctds_dask.compute.connect import connect
from ctds_dask.compute.hosted import manifest as manifests
from ctds_dask.errors import CtdsError
from tests.compute.clients import LOOPBACK, cluster_file
from tests.compute.hosted.kubernetes_server import kubernetes_server, refusal, write_kubeconfig
from tests.support import assert_same_results, ctds, write_study

pytestmark = pytest.mark.slow
EXAMPLE = Path(__file__).parents[3] / "deploy" / "kubernetes" / "daskcluster.yaml"


@pytest.fixture
def inside(monkeypatch):
    """No name is looked up for real. With `inside.cluster` set, those of services lead to loopback."""
    place, look_up = SimpleNamespace(cluster=False), socket.getaddrinfo

    def getaddrinfo(host, *rest, **named):
        if host in ("127.0.0.1", b"127.0.0.1") or (place.cluster and host.endswith("-scheduler.lab.svc")):
            return look_up("127.0.0.1", *rest, **named)
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return place


@pytest.fixture
def kubernetes(tmp_path, monkeypatch, inside):
    for name in list(os.environ):
        if name.startswith("KUBERNETES_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    unset = {"kubernetes.namespace": None, "kubernetes.port-forward-cluster-ip": None}
    with kubernetes_server() as server, dask.config.set(unset):
        write_kubeconfig(tmp_path / "kubeconfig", server.port)
        yield server


@pytest.fixture(scope="module")
def clusters():
    """Real ones, by their number of workers."""
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as empty,
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as working,
    ):
        yield [empty, working]


@pytest.fixture
def manifest():
    return yaml.safe_load(EXAMPLE.read_text())


@pytest.fixture
def spec(tmp_path, manifest, kubernetes, clusters):
    kubernetes.scheduler_port = clusters[1].scheduler.port

    def write(**keys):
        (tmp_path / "manifest.yaml").write_text(yaml.safe_dump(manifest))
        return cluster_file(tmp_path, kind="kubernetes", manifest="manifest.yaml", **keys)

    return write


def failure(cluster):
    with pytest.raises(CtdsError) as caught, connect(cluster):
        pass
    return str(caught.value)


def waiting(reason, message=None, key="containerStatuses", **container):
    state = {"waiting": {"reason": reason, "message": message}}
    return {key: [{"name": "main", "ready": False, "restartCount": 0, "state": state, **container}]}


def crashing(restarts):
    ended = {"terminated": {"exitCode": 137, "reason": "OOMKilled"}}
    return waiting("CrashLoopBackOff", "back-off 10s", restartCount=restarts, lastState=ended)


UNSCHEDULABLE = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": "0/3 nodes"}
TROUBLES = {
    "image": (waiting("ImagePullBackOff", 'pulling "ctds"'), 'ImagePullBackOff: pulling "ctds"'),
    "init": (waiting("ErrImagePull", "denied", "initContainerStatuses"), "ErrImagePull: denied"),
    "full": ({"conditions": [UNSCHEDULABLE]}, "Unschedulable: 0/3 nodes"),
    "crash": (crashing(1), "exit code 137 (OOMKilled). Its log ends:\n  starting\n  the last words of main"),
    "volume": (waiting("ContainerCreating"), "FailedMount: no such volume"),
    "quota": (None, "FailedCreate: exceeded quota"),
}


def test_a_study_gives_the_embedded_runs_numbers(kubernetes, spec, clusters, tmp_path):
    study, worker = write_study(tmp_path), clusters[1].workers[0]
    before = worker.state.executed_count
    there = ctds_dask.run(study, tmp_path / "there", cluster=spec(workers={"min": 2, "max": 7}))
    assert_same_results(there, ctds_dask.run(study, tmp_path / "here", cluster="sync"))
    assert worker.state.executed_count > before
    assert kubernetes.forwarded
    cluster, autoscaler = kubernetes.created
    assert autoscaler["spec"] == {"cluster": cluster["metadata"]["name"], "minimum": 2, "maximum": 7}
    assert kubernetes.resources == []


def test_each_run_has_a_cluster_of_its_own(kubernetes, spec):
    with connect(spec()) as first:
        kept = list(kubernetes.resources)
        with connect(spec()):
            assert len({cluster["metadata"]["name"] for cluster in kubernetes.all("daskclusters")}) == 2
        assert kubernetes.resources == kept
        assert first.submit(abs, -1).result() == 1
        port = int(first.scheduler.address.removeprefix("tcp://127.0.0.1:"))
    assert kubernetes.resources == []
    socket.create_server(("127.0.0.1", port)).close()  # The forwarded port is free again.


def test_a_cluster_of_the_same_name_is_neither_used_nor_deleted(kubernetes, spec, monkeypatch):
    monkeypatch.setattr(manifests, "uuid", SimpleNamespace(uuid4=lambda: uuid.UUID(int=0)))
    with connect(spec()):
        kept = list(kubernetes.resources)
        assert "already exists" in failure(spec())
        assert kubernetes.resources == kept


@pytest.mark.parametrize("way", ["inside", "NodePort", "LoadBalancer"])
def test_a_service_within_reach_needs_no_forwarding(kubernetes, spec, manifest, inside, way):
    service = manifest["spec"]["scheduler"]["service"]
    inside.cluster = way == "inside"
    service["type"] = "ClusterIP" if inside.cluster else way
    service["ports"][0]["nodePort" if way == "NodePort" else "port"] = kubernetes.scheduler_port
    with connect(spec()) as client:
        assert client.submit(abs, -1).result() == 1
    assert not kubernetes.forwarded


@pytest.mark.parametrize(
    ("ours", "manifests", "expected"), [(None, None, "lab"), (None, "deer", "deer"), ("elk", "deer", "elk")]
)
def test_the_namespace(kubernetes, spec, manifest, ours, manifests, expected):
    manifest["metadata"]["namespace"] = manifests
    with connect(spec(namespace=ours)):
        assert [one["metadata"]["namespace"] for one in kubernetes.created] == [expected, expected]
    assert kubernetes.resources == []


@pytest.mark.parametrize(
    ("component", "trouble"),
    [*(("scheduler", name) for name in TROUBLES), ("worker", "image"), ("worker", "crash")],
)
def test_a_pod_that_cannot_start_gives_its_reason_within_wait(
    kubernetes, spec, clusters, on_pause, caplog, component, trouble
):
    kubernetes.pod_status[component], words = TROUBLES[trouble]
    kubernetes.warning = {"reason": "FailedMount", "message": "no such volume"}
    kubernetes.scheduler_port = clusters[0].scheduler.port
    on_pause(lambda: 500)
    message = failure(spec())
    assert re.search(f"has not started in 900 s.*the {component} pod", message)
    assert message.endswith(words)
    assert words in caplog.text
    assert len(kubernetes.created) > 0
    assert kubernetes.resources == []


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (crashing(3), "the last words of main"),
        (waiting("InvalidImageName", "bad tag"), "InvalidImageName: bad tag"),
    ],
)
def test_a_hopeless_scheduler_is_not_waited_for(kubernetes, spec, on_pause, tmp_path, status, words):
    kubernetes.pod_status["scheduler"] = status
    on_pause(lambda: pytest.fail("it waited"))
    call = ctds("run", write_study(tmp_path), "--out", tmp_path / "out", "--cluster", spec())
    assert call.code == 1
    assert words in call.err
    assert kubernetes.resources == []


def test_trouble_that_passes_is_outlasted(kubernetes, spec, on_pause):
    kubernetes.pod_status["scheduler"] = TROUBLES["full"][0]
    on_pause(lambda: kubernetes.all("pods")[0].update(status=kubernetes.pod_status["worker"]))
    with connect(spec()) as client:
        assert client.nthreads()


def test_the_reason_needs_no_right_to_logs(kubernetes, spec):
    kubernetes.pod_status["scheduler"], kubernetes.forbidden = crashing(3), {"get pods/log"}
    assert failure(spec()).endswith("exit code 137 (OOMKilled).")


@pytest.mark.parametrize(
    ("lacking", "words"),
    [("installed", "must install the Dask operator"), ("operating", "Is the Dask operator running?")],
)
def test_a_missing_operator_is_named(kubernetes, spec, on_pause, lacking, words):
    setattr(kubernetes, lacking, False)
    on_pause(lambda: 500)
    assert words in failure(spec())
    assert kubernetes.resources == []


@pytest.mark.parametrize(
    "right",
    [
        "create daskclusters",
        "delete daskclusters",
        "get pods",
        "create daskautoscalers",
        "get pods/portforward",
    ],
)
def test_a_missing_right_is_named(kubernetes, spec, caplog, right):
    kubernetes.forbidden = {right}
    assert re.search(f"{right.split()[1]}.*right|right.*{right.split()[1]}", failure(spec()))
    assert kubernetes.resources == []
    assert "may still be running" not in caplog.text


def test_what_kubernetes_refuses_is_told_in_its_words(spec, manifest):
    assert failure(spec(namespace="missing")).endswith('namespaces "missing" not found')
    manifest["spec"]["worker"]["spec"]["containers"] = "worker"
    assert "is invalid" in failure(spec())


def test_a_kubernetes_out_of_reach_is_named(kubernetes, spec, tmp_path, closed_port, silent_port):
    write_kubeconfig(tmp_path / "kubeconfig", kubernetes.port, token="wrong")
    assert "(Unauthorized). Check your kubeconfig" in failure(spec())
    write_kubeconfig(tmp_path / "kubeconfig", closed_port)
    assert "no Kubernetes can be reached" in failure(spec())
    write_kubeconfig(tmp_path / "kubeconfig", silent_port)
    assert re.search(r"in 0\.2 s.*does not answer", failure(spec(wait="0.2s")))


@pytest.mark.parametrize("moment", ["creating", "waiting", "working"])
def test_ctrl_c_leaves_nothing(kubernetes, spec, on_pause, moment):
    def ctrl_c(*_):
        os.kill(os.getpid(), signal.SIGINT)

    if moment != "working":
        kubernetes.pod_status["scheduler"] = TROUBLES["image"][0]
    if moment == "creating":
        kubernetes.on_create = ctrl_c
    if moment == "waiting":
        on_pause(ctrl_c)
    with pytest.raises(KeyboardInterrupt), connect(spec()):
        raise KeyboardInterrupt
    assert len(kubernetes.created) == (2 if moment == "working" else 1)
    assert kubernetes.resources == []


def test_a_cluster_that_was_created_despite_an_error_is_deleted(kubernetes, spec):
    kubernetes.on_create = lambda _: refusal(504, "Timeout")
    assert "504" in failure(spec())
    assert len(kubernetes.created) == 1
    assert kubernetes.resources == []


def test_a_cluster_that_cannot_be_deleted_is_named(kubernetes, spec, caplog):
    with connect(spec()):
        kubernetes.forbidden = {"delete daskclusters"}
    name = kubernetes.created[0]["metadata"]["name"]
    assert f"kubectl delete daskcluster {name} --namespace lab" in caplog.text
