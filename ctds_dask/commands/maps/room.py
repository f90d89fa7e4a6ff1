"""How much memory a prediction takes."""

import numpy as np
import psutil

from ctds_dask.commands.maps.world import World
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import Box

# The solver numbers the moves of all states with 32 bits.
_MOST_STATES = 300_000_000


def machine_bytes() -> int:
    return int(psutil.virtual_memory().total)


def bytes_needed(world: World, box: Box) -> int:
    """To solve on the `box`, after `benchmarks/maps.py`. Behavioural states widen every front of the solver."""
    for_states, for_factors = (1000, 60) if world.turning else (400, 16)
    count = world.behaviours
    return int(box.size * (for_states * count + for_factors * count**2 * np.log2(box.size)))


def require_room(world: World, box: Box, remedy: str) -> int:
    """`bytes_needed`, if the machine has them."""
    size, states = bytes_needed(world, box), box.size * world.behaviours * (4 if world.turning else 1)
    if size > machine_bytes() or states > _MOST_STATES:
        raise InputError(
            f"the map would have {box.size:,} cells, which take about {size / 1e9:,.1f} GB of memory, and this "
            f"machine has {machine_bytes() / 1e9:,.1f} GB. {remedy}"
        )
    return size
