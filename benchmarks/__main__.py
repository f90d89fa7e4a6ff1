"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all, each in a process of its own."""

import compileall
import os
import subprocess
import sys
from pathlib import Path

NAMES = (
    "imputation",
    "bayes",
    "reading",
    "maps",
    "coverage",
    "report",
    "startup",
    "lasso",
    "classes",
    "herd",
    "scaling",
    "submit",
    "exact",
    "sparse",
    "shapes",
    "compare",
    "real.cleaning",
    "real.speed",
    "real.agreement",
    "real.placebo",
    "real.placebo_selection",
    "real.compare_placebo",
    "real.planted",
    "real.states",
    "real.held_out",
    "real.forecasts",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark is named {', '.join(unknown)}. Choose from: {', '.join(NAMES)}")
# An installed package has its bytecode, and this one gets it even where Python is told to write none.
compileall.compile_dir(Path(__file__).parent.parent / "ctds_dask", quiet=1)
one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
codes = [
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | one_thread).returncode
    for name in sys.argv[1:] or NAMES
]
sys.exit(any(codes))
