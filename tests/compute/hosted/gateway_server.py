"""A real Dask Gateway on loopback, whose clusters are processes of this machine."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import requests

ROOT = Path(__file__).parents[3]
USER, PASSWORD = "ecologist", "correct-horse"
# These choose the processor's routines, which round differently. The workers must have the same as the tests.
NUMERICS = ("NUMBA_", "NPY_", "OPENBLAS_")

# The option `site` stands for the ways in which a gateway may be set up.
CONFIG = """
from dask_gateway_server.options import Integer, Options, Select

NO_NANNY = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
SITES = {{
    "image": {{"worker_cmd": ["dask-worker", *NO_NANNY]}},
    "plain": {{"scheduler_cmd": ["{folder}/plain/dask-scheduler"]}},
    "half-set": {{"scheduler_cmd": ["dask", "scheduler"], "worker_cmd": ["{folder}/plain/dask-worker"]}},
    "busy": {{"scheduler_cmd": ["sh", "-c", "exec sleep 600"]}},
}}
c.DaskGateway.address = "127.0.0.1:{api_port}"
c.Proxy.address = "127.0.0.1:{port}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.SimpleAuthenticator.password = "{password}"
c.LocalBackend.clusters_directory = "{folder}"
c.LocalBackend.inherited_environment = list({inherited})
c.LocalBackend.cluster_start_timeout = c.LocalBackend.worker_start_timeout = 300
c.LocalBackend.cluster_heartbeat_timeout = 300
c.LocalBackend.cluster_heartbeat_period = 1
c.ClusterConfig.cluster_max_workers = 1
c.Backend.cluster_options = Options(
    Select("site", list(SITES)),
    Integer("worker_cores", default=1, min=1, max=2),
    handler=lambda options: SITES[options.site],
)
"""


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the gateway did not get there"
        time.sleep(0.05)


def image_commands(recipe):
    """The line with which an image's recipe adds the commands that a gateway runs."""
    return re.search(r"for role in .*", (ROOT / "deploy" / recipe).read_text())[0]


@dataclass(frozen=True)
class Server:
    address: str
    process: psutil.Popen
    log: Path

    def clusters(self):
        """The status of each, by name."""
        url = f"{self.address}/api/v1/clusters/?status=pending,running,stopping,stopped,failed"
        with requests.Session() as session:
            session.trust_env = False
            response = session.get(url, auth=(USER, PASSWORD), timeout=60)
        response.raise_for_status()
        return {name: cluster["status"] for name, cluster in response.json().items()}

    def answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(requests.RequestException):
            return self.clusters() == {}
        return False

    def processes(self):
        return [self.process, *self.process.children(recursive=True)]


def _free_ports(count):
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def gateway_server(folder):
    (folder / "bin").mkdir()
    commands = image_commands("Dockerfile").replace("/usr/local/bin", "bin")
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True)
    programs = Path(sys.executable).parent
    inherited = {
        "PATH": os.pathsep.join([str(folder / "bin"), str(programs), os.defpath]),
        "PYTHONPATH": os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]),
        **{name: value for name, value in os.environ.items() if name == "HOME" or name.startswith(NUMERICS)},
    }
    port, api_port = _free_ports(2)
    settings = {"port": port, "api_port": api_port, "password": PASSWORD, "inherited": tuple(inherited)}
    (folder / "config.py").write_text(CONFIG.format(folder=folder, **settings))
    command = [programs / "dask-gateway-server", "--config", folder / "config.py"]
    with (folder / "gateway.log").open("w") as log:
        process = psutil.Popen(command, env=inherited, cwd=folder, stdout=log, stderr=log)
    server = Server(f"http://127.0.0.1:{port}", process, folder / "gateway.log")
    try:
        eventually(server.answers)
        yield server
    finally:
        started = server.processes() if process.poll() is None else []
        for one in started:
            with suppress(psutil.NoSuchProcess):
                one.kill()
        process.wait()
