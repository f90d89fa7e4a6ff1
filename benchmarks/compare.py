"""How often `compare` picks the model that simulated the fixes, and how often it favours a placebo."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import ctds_dask
from benchmarks.measure import heading
from tests.commands.compare.world import study_of, write_world


def _verdicts(selection: float, seed: int) -> dict[str, bool]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_world(folder, animals="a", fixes=300, selection=selection, seed=seed)
        models = {"placebo": ["placebo"]}
        if selection:
            models |= {"truth": ["food"], "both": ["food", "placebo"]}
        studies = {name: study_of(folder, *rasters) for name, rasters in models.items()}
        found = ctds_dask.compare(studies, folder / "out", folds=3, cluster="sync", progress=False)
    rows = found.table.set_index("model")
    verdicts = {
        "the placebo scores above no habitat": rows["vs_no_habitat"]["placebo"] > 0,
        "and clearly so": rows["vs_no_habitat_lower"]["placebo"] > 0,
    }
    if selection:
        verdicts |= {
            "the truth scores highest": found.best == "truth",
            "it clearly beats no habitat": rows["vs_no_habitat_lower"]["truth"] > 0,
            "the placebo alone scores highest": found.best == "placebo",
            "the truth with the placebo clearly beats the truth": rows["vs_best_upper"]["truth"] < 0,
        }
    return verdicts


def main(replicates: str = "20") -> None:
    for selection in (1.0, 0.0):
        heading(f"300 hourly fixes in 3 folds, with selection of {selection:g} per SD of a raster")
        seeds = range(int(replicates)) if selection else range(1000, 1000 + int(replicates))
        for verdict, count in pd.DataFrame([_verdicts(selection, seed) for seed in seeds]).sum().items():
            print(f"  {verdict:<52}{count:>4} of {replicates}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
