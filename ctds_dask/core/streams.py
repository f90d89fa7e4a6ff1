"""Random streams keyed by what they are for, so that no result depends on order or batching."""

import hashlib

import numpy as np


def stream(seed: int, animal: str, index: int = 0, purpose: str = "path") -> np.random.Generator:
    """The generator for one (seed, animal, imputation). Different keys give independent streams."""
    key = hashlib.sha256(repr((int(seed), str(animal), int(index), purpose)).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(key)))
