"""The order in which states are removed, by nested dissection, and which others each removal touches."""

from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Ints, kernel

_LEAF_HEIGHT = 3


class Fronts(NamedTuple):
    """A front is the line of states that halves a box, with the states round that box. It comes after both halves.

    States go by their rank in `order`. The arrays that end in `_at` say where each front's part of another begins.

    Attributes:
        order: (m,) the states, as they are removed.
        rank: (n,) each state's place in that, or −1 if it is left out.
        own_at: the ranks of the front's own states.
        children: how many earlier fronts hand their flow to each.
        sources: the later states that lead into a front's box.
        targets: the later states to which it leads.
        entries: the moves from a later state into its own, as flat indices of the rates.
        workspace: how many numbers the fronts in hand take up, at most.
    """

    order: Ints
    rank: Ints
    own_at: Ints
    children: Ints
    sources: Ints
    sources_at: Ints
    targets: Ints
    targets_at: Ints
    entries: Ints
    entries_at: Ints
    workspace: int


def _dissect(y: Ints, x: Ints) -> tuple[Ints, Ints, Ints]:
    """The order of removal, where each front starts in it, and the first state under each front."""
    steps = np.arange(max(y.max(), x.max()) + 1)
    spread = np.sum([(steps >> bit & 1) << 2 * bit for bit in range(int(steps[-1]).bit_length())], axis=0)
    lowest = np.log2(np.maximum(steps & -steps, 1)).astype(np.int8)
    height = np.maximum(np.maximum(2 * lowest[y] + 1, 2 * lowest[x]), _LEAF_HEIGHT)
    # Boxes have sides that are powers of two, so each is a run of the Z-order curve. It goes by its last point.
    key = (spread[y] << 1 | spread[x] | (2 << height.astype(np.int64)) - 1) << 6 | height
    order = np.argsort(key, kind="stable")
    key = key[order]
    starts = np.flatnonzero(np.diff(key, prepend=-1, append=-1))
    last, inside = key[starts[:-1]] >> 6, (2 << (key[starts[:-1]] & 63)) - 1
    return order, starts, starts[np.searchsorted(last, last - inside)]


@kernel
def _list_entries(target: Ints, order: Ints, rank: Ints, own_at: Ints, front_of: Ints) -> tuple[Ints, Ints]:
    entries_at, entries = np.zeros(len(own_at) + 1, np.int64), np.empty(0, np.int32)
    for filling in (False, True):  # The first pass counts.
        for source in range(len(order)):
            state = order[source]
            for move in range(target.shape[1]):
                if target[state, move] < 0:
                    continue
                front = front_of[rank[target[state, move]]]
                if front < front_of[source] and filling:
                    entries[entries_at[front + 1]] = state * target.shape[1] + move
                    entries_at[front + 1] += 1
                elif front < front_of[source]:
                    entries_at[front + 2] += 1
        if not filling:
            for front in range(1, len(entries_at)):
                entries_at[front] += entries_at[front - 1]
            entries = np.empty(entries_at[-1], np.int32)
    return entries, entries_at[:-1]


@kernel
def _list_borders(met: Ints, met_at: Ints, own_at: Ints, under: Ints) -> tuple[Ints, Ints, Ints]:
    """For each front, the later states that it has `met` or that its children have; and the count of those children."""
    count = len(under)
    borders, borders_at = np.empty(len(met), np.int32), np.zeros(count + 1, np.int64)
    children, waiting, depth = np.zeros(count, np.int32), np.empty(count, np.int64), 0
    listed_by, size = np.full(own_at[-1], -1, np.int32), 0
    for front in range(count):
        found = met[met_at[front] : met_at[front + 1]]
        while True:
            if size + len(found) > len(borders):
                full, borders = borders, np.empty(2 * (size + len(found)), np.int32)
                for j in range(size):
                    borders[j] = full[j]
            for state in found:
                if state >= own_at[front + 1] and listed_by[state] != front:
                    listed_by[state], borders[size] = front, state
                    size += 1
            if not depth or own_at[waiting[depth - 1]] < under[front]:
                break
            depth -= 1
            children[front] += 1
            found = borders[borders_at[waiting[depth]] : borders_at[waiting[depth] + 1]]
        waiting[depth], borders_at[front + 1] = front, size
        depth += 1
    return borders[:size].copy(), borders_at, children


@kernel
def _workspace(own: Ints, sources: Ints, targets: Ints, children: Ints) -> int:
    ends, depth, most = np.zeros(len(own) + 1, np.int64), 0, 0
    for front in range(len(own)):
        most = max(most, ends[depth] + (own[front] + sources[front]) * (own[front] + targets[front] + 1))
        depth += 1 - children[front]
        ends[depth] = ends[depth - 1] + sources[front] * (targets[front] + 1)
    return most


def plan_fronts(target: Ints, states: Ints, y: Ints, x: Ints) -> Fronts:
    """The plan for `states`, which no move may leave.

    Args:
        target: (n, k) the state that each move leads to, or −1.
        y, x: the place of each of `states`, from 1. No move may jump over an even coordinate.
    """
    within, own_at, under = _dissect(y, x)
    order, moves = states[within].astype(np.int32), target.shape[1]
    rank = np.full(len(target) + 1, -1, np.int32)  # The last is that of a wall.
    rank[order] = np.arange(len(order))
    own = np.diff(own_at)
    entries, entries_at = _list_entries(target, order, rank, own_at, np.arange(len(own)).repeat(own))
    sources, sources_at, children = _list_borders(rank[entries // moves], entries_at, own_at, under)
    targets, targets_at, _ = _list_borders(rank[target[order].ravel()], own_at * moves, own_at, under)
    return Fronts(
        order=order,
        rank=rank[:-1],
        own_at=own_at,
        children=children,
        sources=sources,
        sources_at=sources_at,
        targets=targets,
        targets_at=targets_at,
        entries=entries,
        entries_at=entries_at,
        workspace=_workspace(own, np.diff(sources_at), np.diff(targets_at), children),
    )
