"""The normal numbers that a generator would give, in half its time.

Most of a path's cost is its normal numbers. NumPy makes them by Marsaglia & Tsang's (2000) ziggurat, and branches on
each one's sign, which no processor can foresee. This is the same method on the same bits of the PCG64 generator
(O'Neill 2014), without that branch or a call for each number.
"""

import math

import numpy as np

from ctds_dask.core.arrays import Floats, kernel

_LAYERS = 256
# Where the tail begins, if the layers are to have equal areas.
_TAIL = 3.6541528853610088
# A word holds a layer in its lowest 8 bits, then a sign, then a place within the layer.
_PLACES = 2**52
# For fewer, setting up costs more than it saves.
_FEWEST = 1000
# The generator's 128-bit state is multiplied by this, in a high and a low word.
_TIMES_HIGH, _TIMES_LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)

Pair = tuple[np.uint64, np.uint64]
"""A number of 128 bits, as its high and its low word."""


def _layer_edges() -> Floats:
    """Each layer's right edge. They widen from layer 1, at the top; layer 0 is the base, with the tail's area added."""

    def density(x: float) -> float:
        return math.exp(-x * x / 2)

    area = _TAIL * density(_TAIL) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = np.empty(_LAYERS)
    edges[0], edges[-1] = area / density(_TAIL), _TAIL
    for layer in range(_LAYERS - 2, 0, -1):
        below = edges[layer + 1]
        edges[layer] = math.sqrt(-2 * math.log(area / below + density(below)))
    return edges


_EDGES = _layer_edges()
# Up to here, a layer lies wholly under the curve.
_INNER_EDGES = np.concatenate([[_TAIL, 0.0], _EDGES[1:-1]])
_INNER_PLACES = (_INNER_EDGES / _EDGES * _PLACES).astype(np.int64)
_SIGNED_WIDTHS = np.concatenate([_EDGES, -_EDGES]) / _PLACES
_TOPS, _BOTTOMS = np.exp(-(_INNER_EDGES**2) / 2), np.exp(-(_EDGES**2) / 2)


@kernel
def _next_word(state: Pair, increment: Pair) -> tuple[Pair, np.int64]:
    """The generator's next state, and the 64 random bits that it gives."""
    high, low = state
    a, b, c, d = low >> _HALF, low & _LOW_HALF, _TIMES_LOW >> _HALF, _TIMES_LOW & _LOW_HALF
    middle = a * d + ((b * d) >> _HALF)
    overflow = a * c + (middle >> _HALF) + ((b * c + (middle & _LOW_HALF)) >> _HALF)
    next_low = low * _TIMES_LOW + increment[1]
    carry = np.uint64(next_low < increment[1])
    next_high = high * _TIMES_LOW + (low * _TIMES_HIGH + overflow + increment[0] + carry)
    mixed, turn = next_high ^ next_low, next_high >> np.uint64(58)
    word = (mixed >> turn) | (mixed << ((np.uint64(64) - turn) & np.uint64(63)))
    return (next_high, next_low), np.int64(word)


@kernel
def _next_uniform(state: Pair, increment: Pair) -> tuple[Pair, float]:
    state, word = _next_word(state, increment)
    return state, ((word >> 11) & (2**53 - 1)) / 2**53


@kernel
def _fill(state: Pair, increment: Pair, normals: Floats) -> Pair:
    """Gives the state afterwards."""
    for i in range(len(normals)):
        while True:
            state, word = _next_word(state, increment)
            layer, place = word & (_LAYERS - 1), (word >> 9) & (_PLACES - 1)
            value = place * _SIGNED_WIDTHS[word & (2 * _LAYERS - 1)]
            if place < _INNER_PLACES[layer]:
                break
            if layer == 0:
                beyond = spare = 0.0
                while 2 * spare <= beyond * beyond:
                    state, first = _next_uniform(state, increment)
                    state, second = _next_uniform(state, increment)
                    beyond, spare = -math.log1p(-first) / _TAIL, -math.log1p(-second)
                value = -(_TAIL + beyond) if (place >> 8) & 1 else _TAIL + beyond
                break
            state, up = _next_uniform(state, increment)
            if _BOTTOMS[layer] + up * (_TOPS[layer] - _BOTTOMS[layer]) < math.exp(-value * value / 2):
                break
        normals[i] = value
    return state


def _as_pair(number: int) -> Pair:
    return np.uint64(number >> 64), np.uint64(number & (2**64 - 1))


def standard_normals(rng: np.random.Generator, count: int) -> Floats:
    """`rng.standard_normal(count)` to rounding, which leaves `rng` at the same place in its stream."""
    bits = rng.bit_generator
    if count < _FEWEST or not isinstance(bits, np.random.PCG64):
        return rng.standard_normal(count)
    normals, saved = np.empty(count), bits.state
    high, low = _fill(_as_pair(saved["state"]["state"]), _as_pair(saved["state"]["inc"]), normals)
    saved["state"]["state"] = int(high) << 64 | int(low)
    bits.state = saved
    return normals
