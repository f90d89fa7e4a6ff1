"""Run a study on a scheduler and three workers that share nothing but an S3 server, and cut one worker off.

    python -m tests.compute.separate_hosts FOLDER

It must itself be started in a new network namespace. That holds a bridge, the S3 server and the run, and has no
link to the machine's network. Each host is a further namespace on the bridge, and cannot see FOLDER/study.
"""

import logging
import os
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.compute.clients import a_task_for_each_animal, traced, tracing
from tests.compute.slurm import until

NETWORK = "192.0.2"
SCHEDULER, CUT_OFF = f"tcp://{NETWORK}.2:8786", "worker3"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def start_host(folder, name, number, command):
    """`command` is started again whenever it ends, as a pod or a service would be."""
    script = f"""
        mount -t tmpfs none "$1/study"; mkdir "$1/study/tmp"; export TMPDIR="$1/study/tmp"; cd "$TMPDIR"
        echo apart; read linked; exec >"$1/{name}.log" 2>&1
        ip link set lo up; ip address add {NETWORK}.{number}/24 dev eth0; ip link set eth0 up
        while :; do "$0" -m {command} --host {NETWORK}.{number} --no-dashboard || sleep 1; done
    """
    host = subprocess.Popen(
        ["unshare", "--net", "--mount", "sh", "-ec", script, sys.executable, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | tracing(folder / f"{name}.trace", 0),
    )
    assert host.stdout.readline() == b"apart\n"
    ip(f"link add name {name} type veth peer name eth0 netns {host.pid}")
    ip(f"link set {name} master bridge0 up")
    host.stdin.write(b"linked\n")
    host.stdin.close()


def start_store():
    import fsspec
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    ThreadedMotoServer(f"{NETWORK}.1", 9000, verbose=False).start()
    store = fsspec.filesystem("s3", use_listings_cache=False)
    store.mkdir("lab")
    return store


def cut_off_and_restore(folder, client):
    """In the middle of a task. The other workers are held until it is back and has finished one."""

    def connected():
        return CUT_OFF in client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.aliases))

    trace = folder / f"{CUT_OFF}.trace"
    until(lambda: traced(trace, "start"))
    ip(f"link set {CUT_OFF} down")
    Path(f"{trace}.hold").unlink()
    until(lambda: not connected())
    assert not traced(trace, "end")
    ip(f"link set {CUT_OFF} up")
    until(lambda: len(traced(trace, "start")) > 2)
    for hold in folder.glob("*.hold"):
        hold.unlink()


def main(folder):
    from distributed import Client

    import ctds_dask

    assert not subprocess.check_output(["ip", "route"]), "this is not a new network namespace"
    for command in ("link set lo up", "link add name bridge0 type bridge", "link set bridge0 up"):
        ip(command)
    ip(f"address add {NETWORK}.1/24 dev bridge0")
    os.environ["AWS_ENDPOINT_URL"] = f"http://{NETWORK}.1:9000"
    os.environ["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = (
        "11s"  # The soonest that Dask gives up a silent peer.
    )

    start_host(folder, "scheduler", 2, "distributed.cli.dask_scheduler")
    for number in (1, 2, 3):
        (folder / f"worker{number}.trace.hold").touch()
        worker = f"distributed.cli.dask_worker {SCHEDULER} --name worker{number} --nthreads 1 --no-nanny"
        start_host(folder, f"worker{number}", 10 + number, worker)
    store = start_store()
    store.put(str(folder / "study"), "lab/study", recursive=True)

    with Client(SCHEDULER, timeout=90, set_as_default=False) as client, a_task_for_each_animal():
        client.wait_for_workers(3, timeout=120)
        ThreadPoolExecutor().submit(cut_off_and_restore, folder, client).add_done_callback(stop_if_failed)
        ctds_dask.run("s3://lab/study/study.yaml", "s3://lab/results", cluster=SCHEDULER)
    store.get("lab/results", str(folder / "results"), recursive=True)


def stop_if_failed(future):
    if error := future.exception():
        traceback.print_exception(error)
        os._exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
