"""Posterior draws as the files of a Zarr store, laid out as ArviZ expects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.runs.folder import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray as xr


def posterior_folder(method: str) -> str:
    return f"posterior/{method}.zarr/"


def encode_posterior(
    method: str, *, animals: Mapping[str, Floats], population: Mapping[str, Floats], terms: list[str]
) -> dict[str, bytes]:
    """The files of one method's store, whose group `posterior` has `beta` (chain, draw, animal, term).

    Args:
        animals: each one's draws (chain, draw, term).
        population: further draws of that shape by name, such as `population_mean`.
    """
    import xarray as xr
    from zarr.storage import MemoryStore

    beta = np.stack(list(animals.values()), axis=2)
    coords = {
        "chain": np.arange(beta.shape[0]),
        "draw": np.arange(beta.shape[1]),
        "animal": np.array(list(animals), dtype=object),
        "term": np.array(terms, dtype=object),
    }
    attrs = {"inference_library": "ctds-dask", "method": method, "format_version": FORMAT_VERSION}
    variables = {"beta": (tuple(coords), beta)}
    variables |= {name: (("chain", "draw", "term"), draws) for name, draws in population.items()}
    objects: dict[str, Any] = {}
    xr.Dataset(variables, coords, attrs).to_zarr(
        MemoryStore(objects),
        group="posterior",
        zarr_format=3,
        consolidated=False,
        encoding={"beta": {"chunks": (*beta.shape[:2], 1, len(terms))}},
    )
    return {posterior_folder(method) + name: data.to_bytes() for name, data in objects.items()}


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
