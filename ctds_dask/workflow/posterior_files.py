"""Posterior draws as the files of a Zarr store, laid out as ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctds_dask.workflow.reduce import Finding
from ctds_dask.workflow.store import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr


def posterior_folder(method: str) -> str:
    return f"posterior/{method}.zarr/"


def encode_posteriors(findings: Sequence[Finding], terms: list[str]) -> dict[str, bytes]:
    """A store for each method that has draws, with `beta` (chain, draw, animal, term) in the group `posterior`.

    A population adds `population_mean` and `between_sd` (chain, draw, term).
    """
    drawn = [
        finding for finding in findings if finding.animal is not None and "draws" in finding.outcome.arrays
    ]
    files: dict[str, bytes] = {}
    for method in dict.fromkeys(finding.method for finding in drawn):
        import xarray as xr
        from zarr.storage import MemoryStore

        animals = {f.animal: f.outcome.arrays["draws"] for f in drawn if f.method == method}
        beta = np.stack(list(animals.values()), axis=2)
        coords = {
            "chain": np.arange(beta.shape[0]),
            "draw": np.arange(beta.shape[1]),
            "animal": np.array(list(animals), dtype=object),
            "term": np.array(terms, dtype=object),
        }
        attrs = {"inference_library": "ctds-dask", "method": method, "format_version": FORMAT_VERSION}
        objects: dict[str, Any] = {}
        variables = {"beta": (tuple(coords), beta)}
        for arrays in (f.outcome.arrays for f in findings if f.method == method and f.animal is None):
            variables |= {name: (("chain", "draw", "term"), draws) for name, draws in arrays.items()}
        xr.Dataset(variables, coords, attrs).to_zarr(
            MemoryStore(objects),
            group="posterior",
            zarr_format=3,
            consolidated=False,
            encoding={"beta": {"chunks": (*beta.shape[:2], 1, len(terms))}},
        )
        files |= {posterior_folder(method) + name: data.to_bytes() for name, data in objects.items()}
    return files


def decode_posterior(files: Mapping[str, bytes]) -> "xr.Dataset":
    """From the files of one store, named from its root."""
    import xarray as xr
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    store = MemoryStore({name: Buffer.from_bytes(data) for name, data in files.items()})
    draws = xr.open_zarr(store, group="posterior", consolidated=False, chunks=None).load()
    return draws.assign_coords(
        {name: np.array(draws[name].values.tolist(), dtype=object) for name in ("animal", "term")}
    )
