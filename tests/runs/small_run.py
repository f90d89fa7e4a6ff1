"""The quickest study that has a population, and ways to spoil its folder."""

import json
import random
from pathlib import Path

import ctds_dask
from tests.support import make_fixes, snapshot, write_study


def write_small(folder, **changes):
    settings = {
        "imputation": {"draws": 2, "step": "20min"},
        "drivers": {"cover": {"kind": "location", "raster": "cover"}},
        "intervals": "model",
    }
    return write_study(folder, make_fixes("ab", 30), **settings | changes)


def run(study, out):
    return ctds_dask.run(study, out, cluster="sync", progress=False)


def public_files(folder):
    """What somebody who opens the folder sees of the results."""
    found = snapshot(Path(folder))
    return {name: data for name, data in found.items() if not name.startswith(("work", "landscape"))}


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def flip_after(file, text):
    """Flip the lowest bit of the byte that follows `text`."""
    data = file.read_bytes()
    file.write_bytes(flipped(data, 8 * (data.index(text) + len(text))))


def seeded_bits(start, stop, count):
    """Among the bytes from `start` to `stop`."""
    return random.Random(stop - start).sample(range(8 * start, 8 * stop), count)


def unseal(file):
    """Rewrite a JSON file as the versions before checksums wrote it."""
    content = json.loads(file.read_bytes())
    del content["checksum"]
    file.write_text(json.dumps(content, indent=1) + "\n")
    return content
