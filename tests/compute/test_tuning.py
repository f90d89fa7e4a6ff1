"""A user's graph borrows the threads of their process, and gives them back."""

import os
import subprocess
import sys

from tests.support import require

OVERLAPPING_TASKS = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from ctds_dask.compute.tuning import one_blas_thread

def show():
    print(max(pool["num_threads"] for pool in threadpool_info()))

first, second = one_blas_thread(), one_blas_thread()
with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
    show()
    one.submit(first.__enter__).result()
    other.submit(second.__enter__).result()
    one.submit(first.__exit__, None, None, None).result()
    show()
    other.submit(second.__exit__, None, None, None).result()
    show()
"""


def test_the_limit_holds_until_the_last_task_ends_whichever_thread_that_is_in():
    # In a process of its own, since other tests' workers limit this one for good.
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", OVERLAPPING_TASKS], env=settings, text=True)
    before, during, after = printed.split()
    require(before == "2", "BLAS has only one thread here")
    assert (during, after) == ("1", "2")
