"""For a worker to preload. It notes each imputation task in the file `TRACE`, and makes it last, using no CPU.

A task also waits for as long as the file `TRACE`.hold exists.
"""

import os
import time
from functools import partial

import ctds_dask.commands.run  # noqa: F401  Imported before the worker's lifetime starts to count.
from ctds_dask.workflow import tasks


def note(event, part):
    with open(os.environ["TRACE"], "a") as trace:
        print(event, os.getpid(), part.animal, file=trace)


def traced(impute, context, part):
    note("start", part)
    time.sleep(float(os.environ["TRACE_SECONDS"]))
    while os.path.exists(os.environ["TRACE"] + ".hold"):
        time.sleep(0.05)
    fits = impute(context, part)
    note("end", part)
    return fits


def dask_setup(worker):
    tasks.impute = partial(traced, tasks.impute)
