"""The report of 1,000 animals, beside that of 10."""

import sys
import tempfile
from pathlib import Path

import ctds_dask
from benchmarks.herds import write_herd
from benchmarks.measure import heading, show


def main(keep: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        taken = {}
        for animals in (2, 10, 1000):
            out = Path(keep or folder, str(animals))
            results = ctds_dask.run(write_herd(folder, animals, 100, 2), out, progress=False)
            taken[animals] = results.manifest["timings"]["draw the report"]
            if animals == 2:  # Only to load matplotlib and its fonts.
                continue
            heading(f"The report of {animals:,} animals")
            show("drawing it", taken[animals], "s", f"{taken[animals] / taken[10]:.1f} × that of 10")
            show("report.html", (out / "report.html").stat().st_size / 1e6, "MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
