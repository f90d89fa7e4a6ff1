"""The draws of the Bayesian methods, gathered from their findings."""

from collections.abc import Sequence

from ctds_dask.runs.posterior_files import encode_posterior
from ctds_dask.workflow.reduce import Finding


def encode_posteriors(findings: Sequence[Finding], terms: list[str]) -> dict[str, bytes]:
    """The files of a Zarr store for each method that has draws."""
    files: dict[str, bytes] = {}
    for method in dict.fromkeys(finding.method for finding in findings):
        arrays = {found.animal: found.outcome.arrays for found in findings if found.method == method}
        animals = {name: own["draws"] for name, own in arrays.items() if name is not None and "draws" in own}
        if animals:
            files |= encode_posterior(method, animals=animals, population=arrays.get(None, {}), terms=terms)
    return files
