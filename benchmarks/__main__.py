"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, each in a process of its own."""

import os
import subprocess
import sys

NAMES = (
    "imputation",
    "bayes",
    "reading",
    "maps",
    "coverage",
    "report",
    "startup",
    "lasso",
    "herd",
    "scaling",
    "submit",
    "exact",
    "sparse",
    "real.placebo",
    "real.planted",
    "real.states",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark is named {', '.join(unknown)}. Choose from: {', '.join(NAMES)}")
one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
codes = [
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | one_thread).returncode
    for name in sys.argv[1:] or NAMES
]
sys.exit(any(codes))
