"""The chunks that this process has read most recently, laid out for a compiled look-up."""

import threading

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.layers import zarr_store
from ctds_dask.landscape.layers.zarr_store import CHUNK, CHUNK_BITS

_ABSENT = -1
# No layer holds an infinity, so it can mark the cells whose chunk is still to be read.
_UNREAD = np.inf


@kernel
def _gather(
    pool: Floats, used: Ints, now: int, slots: Ints, rows: int, cols: int, row: Ints, col: Ints, out: Floats
) -> int:
    """Fill `out` from the cached chunks, stamp those as used `now`, and count the cells left unread."""
    unread = 0
    for k in range(len(out)):
        r, c = row[k], col[k]
        if r < 0 or r >= rows or c < 0 or c >= cols:
            out[k] = np.nan
            continue
        slot = slots[r >> CHUNK_BITS, c >> CHUNK_BITS]
        if slot == _ABSENT:
            out[k] = _UNREAD
            unread += 1
        else:
            out[k] = pool[slot, r & (CHUNK - 1), c & (CHUNK - 1)]
            used[slot] = now
    return unread


class ChunkCache:
    """A thread-safe pool of chunks, shared by all layers, that drops the least recently used.

    A store's URL names its content, so a cached chunk never goes stale.
    """

    def __init__(self, size: int = 256 << 20) -> None:
        count = max(size // (4 * CHUNK * CHUNK), 1)
        # The system supplies the pool's memory only as chunks are written into it.
        self._pool = np.empty((count, CHUNK, CHUNK), dtype=np.float32)
        self._used = np.zeros(count, dtype=np.int64)
        self._owners: dict[int, tuple[Ints, int, int]] = {}
        self._slots: dict[str, Ints] = {}
        self._now = 0
        self._lock = threading.Lock()

    def values(self, url: str, grid: Grid, row: Ints, col: Ints) -> Floats:
        """(n,) float64 values of the store's cells at (n,) int64 rows and columns; NaN off the grid."""
        out = np.empty(len(row))
        with self._lock:
            slots = self._slots.get(url)
            if slots is None:
                slots = self._slots[url] = np.full(zarr_store.chunk_counts(grid), _ABSENT, dtype=np.int32)
            self._now += 1
            unread = _gather(self._pool, self._used, self._now, slots, grid.rows, grid.cols, row, col, out)
        if unread:
            self._read_rest(url, slots, row, col, out)
        return out

    def _read_rest(self, url: str, slots: Ints, row: Ints, col: Ints, out: Floats) -> None:
        """Fill the unread cells one chunk at a time, so that a call may touch more chunks than fit."""
        cells = np.flatnonzero(out == _UNREAD)
        chunks = (row[cells] >> CHUNK_BITS) * slots.shape[1] + (col[cells] >> CHUNK_BITS)
        order = np.argsort(chunks, kind="stable")
        for group in np.split(cells[order], np.flatnonzero(np.diff(chunks[order])) + 1):
            chunk_row, chunk_col = int(row[group[0]]) // CHUNK, int(col[group[0]]) // CHUNK
            chunk = zarr_store.read_chunk(url, chunk_row, chunk_col)
            out[group] = chunk[row[group] % CHUNK, col[group] % CHUNK]
            self._keep(slots, chunk_row, chunk_col, chunk)

    def _keep(self, slots: Ints, row: int, col: int, chunk: Floats) -> None:
        with self._lock:
            if slots[row, col] != _ABSENT:  # Another thread read it meanwhile.
                return
            slot = int(self._used.argmin())
            if slot in self._owners:
                old_slots, old_row, old_col = self._owners[slot]
                old_slots[old_row, old_col] = _ABSENT
            self._now += 1
            self._pool[slot], self._used[slot], self._owners[slot] = chunk, self._now, (slots, row, col)
            slots[row, col] = slot


CACHE = ChunkCache()
