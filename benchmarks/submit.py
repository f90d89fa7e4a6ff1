"""Building and submitting 10,000 animals × 100 imputations, to a scheduler that has no workers.

Nothing is computed, so every animal is given the first one's fitted movement.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from distributed import Client

from benchmarks.measure import heading, show
from benchmarks.workers import peak_memory
from ctds_dask.compute.runner import Runner
from ctds_dask.runs.folder import RunFolder
from ctds_dask.study.load import load_study
from ctds_dask.workflow.analysis import admit_animals, analyse
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.work import Work

ANIMALS, FIXES, DRAWS = 10_000, 1000, 100


class SubmittedError(Exception):
    """The imputations' graph is with the scheduler."""


class Submitter(Runner):
    def attempt(self, function: Any, items: Any, seconds: Any, label: str) -> Any:
        try:
            return super().attempt(function, items, seconds, label)
        except SubmittedError:
            if label != "fit movement":
                raise
            return [function(items[0])] * len(items)

    def _compute(self, graph: Any, done: Any) -> Any:
        client, before = self._client, self.futures
        self.futures = before + client.get(graph, list(graph), sync=False)
        while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) < len(self.futures):
            time.sleep(0.2)
        raise SubmittedError


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, so that its memory does not count.
        herd = f"h.write_herd({folder!r}, {ANIMALS}, {FIXES}, {DRAWS})"
        make = f"import json, benchmarks.herds as h; print(json.dumps({herd}))"
        study, file = Path(folder, "study.yaml"), f"{folder}/scheduler.json"
        study.write_bytes(
            subprocess.run([sys.executable, "-c", make], check=True, stdout=subprocess.PIPE).stdout
        )
        where = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", "scheduler", *where, "--scheduler-file", file]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
            try:
                with Client(scheduler_file=file) as client, peak_memory(children=False) as peak:
                    began = time.perf_counter()
                    inputs = read_inputs(load_study(study), f"{folder}/landscape")
                    read, runner = time.perf_counter() - began, Submitter(client=client)
                    runner.futures = []
                    try:
                        analyse(inputs, admit_animals(inputs)[0], Work(RunFolder(f"{folder}/out"), runner))
                    except SubmittedError:
                        heading(f"{ANIMALS:,} animals × {FIXES:,} fixes × {DRAWS} imputations")
                        show("reading the inputs", read, "s")
                        tasks = f"{len(runner.futures):,} tasks"
                        show(
                            "screening, storing tracks, building and submitting",
                            time.perf_counter() - began - read,
                            "s",
                            tasks,
                        )
                        show("the client's peak", peak[0], "GB")
            finally:
                scheduler.kill()
