"""The tiles that windows reach, and the blocks of cells within them."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.inference.exact.emission import boxed_cells
from ctds_dask.inference.exact.kernels.lattice import CLOSED, DIVIDED, WHOLE, Blocks

_ROW = 1 << 32
_QUARTER_ROW, _QUARTER_COL = np.array([0, 0, 1, 1], np.int32), np.array([0, 1, 1, 0], np.int32)
_QUARTER_AT = np.array([[0, 1], [3, 2]])
# For each quarter and move, the quarter that it leads to, and whether that is one of the next block.
_NEXT_ROW, _NEXT_COL = _QUARTER_ROW[:, None] + MOVE_ROW, _QUARTER_COL[:, None] + MOVE_COL
_NEXT = _QUARTER_AT[_NEXT_ROW % 2, _NEXT_COL % 2].astype(np.int32)
_LEAVES = (_NEXT_ROW // 2 != 0) | (_NEXT_COL // 2 != 0)


@dataclass(frozen=True)
class Tiles:
    """Squares of `side` cells, by their sorted `keys`."""

    side: int
    keys: Ints

    @classmethod
    def within(cls, boxes: Ints, side: int) -> tuple["Tiles", Ints]:
        """Those of some `boxes` of tiles, and which of them each box has, one box after another."""
        _, row, col = boxed_cells(boxes)
        keys, which = np.unique(row * _ROW + col, return_inverse=True)
        return cls(side, keys), which.astype(np.uint32)

    def _find(self, row: Ints, col: Ints) -> Ints:
        """The number of the tile in each row and column of tiles, or −1."""
        keys = row.astype(np.int64) * _ROW + col
        number = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -(_ROW**2) // 4)[number] == keys, number, -1)

    def cell_at(self, row: Ints, col: Ints) -> Ints:
        """The number of each cell among the blocks, or −1."""
        tile = self._find(row // self.side, col // self.side)
        block, half = tile, self.side // 2
        while half:
            block = len(self.keys) + 4 * block + _QUARTER_AT[row // half % 2, col // half % 2]
            half //= 2
        return np.where(tile >= 0, block, -1)

    def blocks(self) -> Blocks:
        """All of them `WHOLE`."""
        count, (row, col) = len(self.keys), np.array(np.divmod(self.keys, _ROW), np.int32)
        rows, cols, sizes, first = [row * self.side], [col * self.side], [self.side], 0
        neighbours = [self._find(row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL).astype(np.int32)]
        while sizes[-1] > 1:
            sizes.append(sizes[-1] // 2)
            own = np.arange(first, first + len(rows[-1]), dtype=np.int32)
            first += len(own)
            holder = np.where(_LEAVES, neighbours[-1][:, None], own[:, None, None])
            neighbours.append(np.where(holder >= 0, count + 4 * holder + _NEXT, -1).reshape(-1, 4))
            rows.append((rows[-1][:, None] + sizes[-1] * _QUARTER_ROW).ravel())
            cols.append((cols[-1][:, None] + sizes[-1] * _QUARTER_COL).ravel())
        size = np.array(sizes, np.int32).repeat([len(own) for own in rows])
        return Blocks(
            tiles=count,
            first_cell=first,
            row=np.concatenate(rows),
            col=np.concatenate(cols),
            size=size,
            neighbour=np.concatenate(neighbours),
            status=np.full(len(size), WHOLE, np.uint8),
        )


def block_status(tiles: int, habitable: Bools, is_open: Bools) -> Ints:
    """Of every block, given which cells are `habitable` and which of their moves are open (cells, 4)."""
    levels = [np.where(habitable, WHOLE, CLOSED)]
    while len(levels[0]) > tiles:
        quarters, is_open = levels[0].reshape(-1, 4), is_open.reshape(-1, 4, 4)
        # Quarters in a ring hang together if there is at most one more of them than of ways between them.
        present, ways = (quarters != CLOSED).sum(axis=1), is_open[:, ~_LEAVES].sum(axis=1) // 2
        divided = (present > ways + 1) | (quarters == DIVIDED).any(axis=1)
        levels.insert(0, np.where(divided, DIVIDED, np.where(present > 0, WHOLE, CLOSED)))
        is_open = (is_open & _LEAVES).any(axis=1)
    return np.concatenate(levels).astype(np.uint8)
