"""`python -m tests.runs.kills STUDY OUT...` starts a run on each folder and kills it at a seeded moment.

Each is a fork of this warmed-up process, so that no kill is wasted on imports. Every other one is killed by
the clock. The rest are killed just before some change to a file, which reaches the briefest stages too.
"""

import os
import random
import shutil
import signal
import sys
import time

import ctds_dask

study, *folders = sys.argv[1:]
changes, fatal = 0, None


def count(event, _):
    global changes
    if event in ("os.rename", "os.remove", "os.rmdir"):
        changes += 1
        if changes == fatal:
            os.kill(os.getpid(), signal.SIGKILL)


sys.addaudithook(count)
for trial in ("warm", "timed"):
    shutil.copytree(folders[0], f"{folders[0]}-{trial}")
    began, changes = time.monotonic(), 0
    ctds_dask.run(study, f"{folders[0]}-{trial}", cluster="sync", progress=False)
    seconds, total = time.monotonic() - began, changes

for seed, folder in enumerate(folders):
    share = random.Random(seed).uniform(0, 0.95)
    if not (child := os.fork()):
        changes, fatal = 0, int(share * total) + 1 if seed % 2 else None
        if fatal is None:
            signal.setitimer(signal.ITIMER_REAL, share * seconds)  # Unhandled, its signal kills.
        ctds_dask.run(study, folder, cluster="sync", progress=False)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
