"""A corridor's flow, with its loops taken out.

Drivers seldom balance, so a walk that lingers somewhere also circles there. Those eddies are part of the net flow, and
can be far stronger than the one crossing that passes through them. What is left without them is the potential flow with
the same sources and sinks, where a link conducts as the logarithmic mean of its flows each way (the excess flow of
Yoshimura, Kolchinsky, Dechant & Ito 2023). For a reversible walk that is the whole net flow.
"""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.grid import NO_MOVE
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import Chain, highest_of_each, neighbours

_NEGLIGIBLE, _MOST_UNEVEN = 1e-100, 1e30


def outflow(flow: Floats) -> Floats:
    """(rows, cols) what each cell loses to a `flow` (2, rows, cols) over the east and north edges."""
    found = flow[0] + flow[1]
    found[:, 1:] -= flow[0, :, :-1]
    found[:-1] -= flow[1, 1:]
    return found


def through_flow(flow: Floats) -> Floats:
    """(rows, cols) the flow that passes through each cell."""
    east, north = np.abs(flow)
    through = (
        east + north + np.abs(outflow(np.nan_to_num(flow)))
    )  # What begins or ends in a cell counts whole.
    through[:, 1:] += np.nan_to_num(east[:, :-1])
    through[:-1] += np.nan_to_num(north[1:])
    return through / 2


def logarithmic_mean(one: Floats, other: Floats) -> Floats:
    larger = np.maximum(one, other)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratio = np.clip(np.log(larger / np.minimum(one, other)), 1e-12, np.log(_MOST_UNEVEN))
        return np.where(larger > _NEGLIGIBLE, larger * -np.expm1(-log_ratio) / log_ratio, 0.0)


def _network(links: Floats) -> Chain:
    """The walk whose rates are the conductances of the `links` (2, rows, cols) to the east and north."""
    box = Box(0, 0, *links.shape[1:])
    around = np.zeros((box.rows, box.cols, 4))
    around[..., 0], around[..., 1] = links
    around[:, 1:, 2], around[:-1, :, 3] = links[0, :, :-1], links[1, 1:]
    cells = np.flatnonzero(around.any(axis=2)).astype(np.int32)
    rates = around.reshape(-1, 4)[cells]
    target = np.where(rates > 0, neighbours(box, cells), np.int32(-1))
    return Chain(box, cells, np.full(len(cells), NO_MOVE, np.int8), rates, target, {})


def _potential(network: Chain, current: Floats) -> Floats | None:
    """It is measured from the busiest cell of each patch, where its differences are the smallest."""
    system, grounded = network.system(), np.zeros(len(network.cell), bool)
    grounded[highest_of_each(system.total, network.patch)] = True
    return system.potential(grounded, current)


def without_loops(net: Floats, links: Floats, ends: Bools) -> Floats | None:
    """From the `net` flow and the conductances of its `links`. That out of and into the `ends` is kept as it is."""
    kept = np.array([ends | np.roll(ends, -1, axis=1), ends | np.roll(ends, 1, axis=0)])
    potential = np.zeros(ends.shape)
    if links[~kept].any():
        network = _network(links * ~kept)
        found = _potential(network, -outflow(np.nan_to_num(net) * kept).ravel()[network.cell])
        if found is None:
            return None
        potential.flat[network.cell] = found
    falls = np.array([potential - np.roll(potential, -1, axis=1), potential - np.roll(potential, 1, axis=0)])
    return np.where(kept, np.nan_to_num(net), links * falls)
