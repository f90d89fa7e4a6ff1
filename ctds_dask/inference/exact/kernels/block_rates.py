"""From the rates of cells to those of blocks (homogenisation), and back from their derivatives.

A fast animal soon shares its time among a block's quarters as it would if it were shut in there. So weighted, their
rates give the block's rates of switching, and its flow across each side. A move from the middle of one block to the
middle of the next also meets half the resistance of each one's inside. The blocks so keep the cells' residence times
and fluxes. With `location` drivers alone this is the homogenisation of Garlick, Powell, Hooten & McFarlane (2011).
"""

from ctds_dask.core.arrays import Bools, Floats, Ints, inner_kernel
from ctds_dask.inference.exact.kernels.lattice import HOURS, ROUSING, SETTLING, SHARE, Blocks, as_index

_ROUSING, _SETTLING, _SHARE, _HOURS = 4 + ROUSING, 4 + SETTLING, 4 + SHARE, 4 + HOURS
# For each quarter, the moves to the next one clockwise and to the one before. The other two leave the block.
_CLOCKWISE, _ANTICLOCKWISE = (0, 3, 2, 1), (3, 2, 1, 0)
_Four = tuple[float, float, float, float]


@inner_kernel
def _ring_rates(table: Floats, quarter: int, place: int) -> tuple[float, float]:
    """Its rates clockwise and back. A closed quarter is given some, so that no time stays in it."""
    if table[quarter, 0] + table[quarter, 1] + table[quarter, 2] + table[quarter, 3] == 0:
        return 1.0, 1.0
    return table[quarter, _CLOCKWISE[place]], table[quarter, _ANTICLOCKWISE[place]]


@inner_kernel
def _ring(table: Floats, first: int) -> tuple[_Four, _Four]:
    on0, back0 = _ring_rates(table, first, 0)
    on1, back1 = _ring_rates(table, first + 1, 1)
    on2, back2 = _ring_rates(table, first + 2, 2)
    on3, back3 = _ring_rates(table, first + 3, 3)
    return (on0, on1, on2, on3), (back0, back1, back2, back3)


@inner_kernel
def _trees(on: _Four, back: _Four, root: int) -> _Four:
    """The products of rates along the ring's four spanning trees into `root`. Its time is as their sum (Kirchhoff).

    In the first, the other three quarters all go clockwise. In the last, none does.
    """
    after, opposite, before = (root + 1) & 3, (root + 2) & 3, (root + 3) & 3
    clockwise, anticlockwise = on[opposite] * on[before], back[after] * back[opposite]
    return (
        on[after] * clockwise,
        back[after] * clockwise,
        anticlockwise * on[before],
        anticlockwise * back[before],
    )


@inner_kernel
def _flows(table: Floats, first: int) -> tuple[_Four, tuple[float, float]]:
    """Out of each side; and the mean of the two ways across the inside, east to west and north to south."""
    nw, ne, se, sw = first, first + 1, first + 2, first + 3
    in_nw, in_ne, in_se, in_sw = table[nw, _SHARE], table[ne, _SHARE], table[se, _SHARE], table[sw, _SHARE]
    outward = (
        in_ne * table[ne, 0] + in_se * table[se, 0],
        in_nw * table[nw, 1] + in_ne * table[ne, 1],
        in_nw * table[nw, 2] + in_sw * table[sw, 2],
        in_se * table[se, 3] + in_sw * table[sw, 3],
    )
    across = in_nw * table[nw, 0] + in_sw * table[sw, 0] + in_ne * table[ne, 2] + in_se * table[se, 2]
    down = in_nw * table[nw, 3] + in_ne * table[ne, 3] + in_se * table[se, 1] + in_sw * table[sw, 1]
    return outward, (across / 2, down / 2)


@inner_kernel
def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0


@inner_kernel
def fill_blocks(blocks: Blocks, level: Ints, filled: Bools, table: Floats, drag: Floats) -> None:
    """Set the rows of a table for a `level` of blocks, from those of their quarters."""
    neighbour = blocks.neighbour
    for block in level:
        first = blocks.tiles + 4 * as_index(block)
        on, back = _ring(table, first)
        total = rousing = settling = 0.0
        for place in range(4):
            trees = _trees(on, back, place)
            table[first + place, _SHARE] = trees[0] + trees[1] + trees[2] + trees[3]
            total += table[first + place, _SHARE]
        unit = _ratio(1.0, total)
        for quarter in range(first, first + 4):
            share = table[quarter, _SHARE] * unit if total > 0 else 0.25
            table[quarter, _SHARE] = share
            rousing += share * table[quarter, _ROUSING]
            settling += share * table[quarter, _SETTLING]
        table[block, _ROUSING], table[block, _SETTLING] = rousing, settling
        outward, inside = _flows(table, first)
        half_resistance = _ratio(0.5, inside[0]), _ratio(0.5, inside[1])
        for d in range(4):
            table[block, d], drag[block, d] = outward[d], outward[d] * half_resistance[d & 1]
    for block in level:
        for d in range(4):
            beyond = neighbour[block, d]
            theirs = drag[beyond, d ^ 2] if beyond >= 0 and filled[beyond] else drag[block, d]
            table[block, d] /= 1 + drag[block, d] + theirs


@inner_kernel
def _by_drag(block: int, d: int, neighbour: Ints, filled: Bools, drag: Floats, derivatives: Floats) -> float:
    """The derivative by the log of a block's drag toward `d`, which slows the moves both ways."""
    beyond, own = neighbour[block, d], drag[block, d]
    if beyond >= 0 and filled[beyond]:
        return -own / (1 + own + drag[beyond, d ^ 2]) * (derivatives[block, d] + derivatives[beyond, d ^ 2])
    return -2 * own / (1 + 2 * own) * derivatives[block, d]


@inner_kernel
def _score_shares(table: Floats, first: int, derivatives: Floats) -> None:
    """Pass the derivatives by four quarters' log shares on to their rates round the ring."""
    on, back = _ring(table, first)
    total = 0.0
    for quarter in range(first, first + 4):
        total += derivatives[quarter, _SHARE]
    for root in range(4):
        trees = _trees(on, back, root)
        own = derivatives[first + root, _SHARE] - table[first + root, _SHARE] * total
        unit = _ratio(own, trees[0] + trees[1] + trees[2] + trees[3])
        # The quarter so far on from the root goes clockwise in the first `steps` trees.
        for steps in range(1, 4):
            place, clockwise, anticlockwise = (root + steps) & 3, 0.0, 0.0
            for tree in range(4):
                if tree < steps:
                    clockwise += trees[tree]
                else:
                    anticlockwise += trees[tree]
            if table[first + place, _SHARE] > 0:
                derivatives[first + place, _CLOCKWISE[place]] += unit * clockwise
                derivatives[first + place, _ANTICLOCKWISE[place]] += unit * anticlockwise


@inner_kernel
def score_blocks(
    blocks: Blocks, level: Ints, filled: Bools, table: Floats, drag: Floats, derivatives: Floats
) -> None:
    """The adjoint of `fill_blocks`: pass a level's `derivatives` and hours on to its quarters."""
    neighbour = blocks.neighbour
    for block in level:
        first = blocks.tiles + 4 * as_index(block)
        east = _by_drag(block, 0, neighbour, filled, drag, derivatives)
        north = _by_drag(block, 1, neighbour, filled, drag, derivatives)
        west = _by_drag(block, 2, neighbour, filled, drag, derivatives)
        south = _by_drag(block, 3, neighbour, filled, drag, derivatives)
        outward, inside = _flows(table, first)
        # These are by the flows themselves, and not by their logs.
        by_outward = (
            _ratio(derivatives[block, 0] + east, outward[0]),
            _ratio(derivatives[block, 1] + north, outward[1]),
            _ratio(derivatives[block, 2] + west, outward[2]),
            _ratio(derivatives[block, 3] + south, outward[3]),
        )
        by_inside = _ratio(-east - west, 2 * inside[0]), _ratio(-north - south, 2 * inside[1])
        by_rousing = _ratio(derivatives[block, _ROUSING], table[block, _ROUSING])
        by_settling = _ratio(derivatives[block, _SETTLING], table[block, _SETTLING])
        for place in range(4):
            quarter = first + place
            share, total = table[quarter, _SHARE], 0.0
            for column in range(6):
                if column >= 4:
                    by_flow = by_rousing if column == _ROUSING else by_settling
                elif column == _CLOCKWISE[place] or column == _ANTICLOCKWISE[place]:
                    by_flow = by_inside[column & 1]
                else:
                    by_flow = by_outward[column]
                own = by_flow * share * table[quarter, column]
                derivatives[quarter, column] += own
                total += own
            derivatives[quarter, _SHARE] += total
            derivatives[quarter, _HOURS] += share * derivatives[block, _HOURS]
        _score_shares(table, first, derivatives)


@inner_kernel
def _rousing_from(quarter: int, resting: Floats, moving: Floats) -> float:
    return moving[quarter, _SHARE] * moving[quarter, _SETTLING] * resting[quarter, _ROUSING]


@inner_kernel
def fill_rousing(blocks: Blocks, level: Ints, resting: Floats, moving: Floats) -> None:
    """Set a level's rates of rousing from rest. The animal rouses where it settled, for at rest it does not mix."""
    for block in level:
        first, total = blocks.tiles + 4 * as_index(block), 0.0
        for quarter in range(first, first + 4):
            total += _rousing_from(quarter, resting, moving)
        resting[block, _ROUSING] = _ratio(total, moving[block, _SETTLING])


@inner_kernel
def score_rousing(blocks: Blocks, level: Ints, factors: Floats, derivatives: Floats) -> None:
    """The adjoint of `fill_rousing`, on the first two of all the tables."""
    resting, moving = factors[0], factors[1]
    for block in level:
        first, own = blocks.tiles + 4 * as_index(block), derivatives[0, block, _ROUSING]
        unit = _ratio(own, resting[block, _ROUSING] * moving[block, _SETTLING])
        for quarter in range(first, first + 4):
            part = unit * _rousing_from(quarter, resting, moving)
            derivatives[0, quarter, _ROUSING] += part
            derivatives[1, quarter, _SETTLING] += part
            derivatives[1, quarter, _SHARE] += part
        derivatives[1, block, _SETTLING] -= own
        derivatives[0, block, _ROUSING] = 0.0
