"""Stages on workers that leave, or lose their storage, and a scheduler that is lost."""

import errno
import random
import subprocess
import sys
import threading
import time
from functools import partial, reduce
from operator import add

import pytest
from distributed import get_worker
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.compute.batches import OrderedSum
from ctds_dask.compute.gather import LOST
from ctds_dask.compute.lifetimes import OverlongTasks
from ctds_dask.compute.runner import Runner
from ctds_dask.errors import CtdsError
from ctds_dask.runs.folder import RunFolder
from ctds_dask.workflow.work import Work
from tests.compute.clients import own_client
from tests.compute.slurm import until
from tests.support import write_study

pytestmark = pytest.mark.slow
# The workers are threads of this process, so their tasks can reach these.
calls, gate = [], threading.Semaphore(0)


@pytest.fixture(autouse=True)
def _no_calls_yet():
    calls.clear()
    yield
    while gate.acquire(blocking=False):
        pass


def gated(item, *_):
    calls.append(item)
    assert gate.acquire(timeout=60)
    return item


def in_background(function):
    """Returns a function that waits for the result."""
    found = []
    thread = threading.Thread(target=lambda: found.append(function()), daemon=True)
    thread.start()
    return lambda: thread.join(60) or found[0]


def replace_worker(client):
    """The only worker retires with nobody to hand results to. The item that it is at goes on to its end."""
    (worker,) = client.cluster.workers.values()
    closed = in_background(partial(client.sync, worker.close_gracefully))
    until(lambda: worker.status.name == "closing")
    gate.release()
    closed()
    client.cluster.scale(0)
    until(lambda: not client.cluster.workers)
    client.cluster.scale(1)


@pytest.mark.parametrize("stage", ["map", "total"])
def test_a_stage_that_outlasts_its_worker_repeats_only_the_item_that_was_cut_off(stage):
    items = list(range(10))
    with own_client() as client, Runner(client=client) as runner:
        if stage == "map":
            result = in_background(lambda: sum(runner.map(gated, items, [1] * 10, "work")))
        else:
            result = in_background(lambda: runner.total(gated, items, None, seconds=[1] * 10, label="work"))
        gate.release(6)
        until(lambda: len(calls) == 7 and len(client.cluster.scheduler.tasks) == 4, 20)
        cut_off = calls[-1]
        replace_worker(client)
        gate.release(20)
        assert result() == 45
    assert sorted(calls) == sorted([*items, cut_off])


def store(folder, key):
    folder.put(key, gated(key))
    return key


def test_a_task_that_runs_again_returns_what_it_stored_and_a_retiring_worker_starts_no_more(tmp_path):
    folder, keys = RunFolder(str(tmp_path)), [f"{number:024}" for number in range(4)]
    with own_client() as client, Runner(client=client) as runner:
        obtain = partial(Work(folder, runner).obtain, seconds=lambda _: 0, label="one batch")
        result = in_background(lambda: obtain(partial(store, folder), {key: key for key in keys}))
        gate.release()
        until(lambda: len(calls) == 2)
        replace_worker(client)
        gate.release(20)
        assert result() == {key: key for key in keys}
    assert calls == keys


def test_a_record_that_the_client_rejected_is_computed_again(tmp_path):
    folder, key = RunFolder(str(tmp_path)), "0" * 24
    folder.put(key, "vouches for a file that is gone")
    work = Work(folder, Runner("sync"))
    gate.release()
    assert work.obtain(partial(store, folder), {key: key}, seconds=lambda _: 0, label="", found={}) == {
        key: key
    }


def test_a_task_that_fills_three_workers_lives_fails_alone():
    def work(item):
        return gated(item) if item == "long" else item

    with own_client() as client, Runner(client=client) as runner:
        overlong = OverlongTasks(client, lifetime=0.012)
        result = in_background(lambda: runner.attempt(work, ["long", "short"], [1, 1], "work"))
        for lives in (1, 2, 3):
            until(lambda lives=lives: len(calls) == lives, 20)
            until(lambda: overlong.review() or any(overlong._long_by_worker.values()), 20)
            replace_worker(client)
        overlong.review()
        gate.release()
        long, short = result()
    assert short == "short"
    assert "longer than a worker's lifetime of 0.0002 min. Raise `walltime`" in long.reason


def stale_on(names, item):
    calls.append(get_worker().name)
    if get_worker().name in names:
        raise OSError(errno.ESTALE, "Stale file handle")
    time.sleep(0.01)
    return item


def test_work_moves_off_a_worker_that_lost_its_storage_but_stops_if_all_have(monkeypatch):
    monkeypatch.setattr("ctds_dask.storage.retries._WAITS", ())
    items = list(range(12))
    with own_client(workers=2) as client, Runner(client=client) as runner:
        assert runner.attempt(partial(stale_on, {0}), items, [1] * 12, "work") == items
        assert (calls.count(0) > 0, calls.count(1)) == (True, 12)
        calls.clear()
        with pytest.raises(OSError, match="Stale file handle"):
            runner.attempt(partial(stale_on, {0, 1}), [1], [1], "work")
        assert len(calls) == 3


@given(st.integers(1, 600), st.randoms())
def test_a_sum_is_the_same_tree_in_whatever_order_its_parts_arrive(count, shuffler):
    numbers = random.Random(count)
    level = parts = [numbers.lognormvariate(0, 9) for _ in range(count)]
    while len(level) > 1:
        level = [reduce(add, level[i : i + 8]) for i in range(0, len(level), 8)]
    running = OrderedSum(count)
    for place in random.Random(shuffler.random()).sample(range(count), count):
        running.add(place, parts[place])
    assert running.total == level[0]


def test_work_cancelled_on_the_scheduler_gives_one_message(monkeypatch):
    with own_client(workers=0) as client:
        submit = client.get

        def submit_and_cancel(*arguments, **options):
            client.cancel(futures := submit(*arguments, **options))
            return futures

        monkeypatch.setattr(client, "get", submit_and_cancel)
        with pytest.raises(CtdsError, match="scheduler was lost"):
            Runner(client=client).map(abs, [1], [1], "work")


SCHEDULER_THAT_DIES = """
import asyncio, os
from distributed import Scheduler, SchedulerPlugin

class Die(SchedulerPlugin):
    def update_graph(self, *_, **__):
        asyncio.get_running_loop().call_later(0.6, os._exit, 1)

async def serve():
    async with Scheduler(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0", plugins=[Die()]) as it:
        print(it.address, flush=True)
        await it.finished()

asyncio.run(serve())
"""


def test_a_lost_scheduler_gives_one_message_and_no_traceback(tmp_path):
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER_THAT_DIES], **quiet) as scheduler:
        try:
            where = ["--out", tmp_path / "out", "--cluster", scheduler.stdout.readline().strip()]
            command = [sys.executable, "-m", "ctds_dask", "run", write_study(tmp_path), *where]
            run = subprocess.run(command, capture_output=True, text=True, timeout=120)
        finally:
            scheduler.kill()
    assert run.returncode == 1
    said = [line for line in run.stderr.splitlines() if " done in " not in line]
    assert said == [f"error: {LOST}"], run.stderr
