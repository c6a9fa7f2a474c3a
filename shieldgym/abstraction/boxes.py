"""The cells that ``(2, d, N)`` boxes of coordinates touch."""

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.games.edges import BLOCK
from shieldgym.games.transitions import PartBuilder
from shieldgym.runtime.jit import inlined, kernel
from shieldgym.space.grid import Grid

_EDGES_AT_ONCE = 2**20


def _corners(grid: Grid, boxes: Floats) -> tuple[Ints, Ints]:
    """The number of each box's first cell, and its ``(d, N)`` sizes in cells."""
    pairs = zip(grid.axes, boxes.swapaxes(0, 1), strict=True)
    indices = np.array([np.searchsorted(axis.edges[1:-1], ends, "right") for axis, ends in pairs])
    return np.array(grid.strides) @ indices[:, 0], indices[:, 1] - indices[:, 0] + 1


def touching(grid: Grid, boxes: Floats, cells: Words) -> tuple[Bools, Bools]:
    """Whether each box touches a cell outside a set, and whether it touches one inside."""
    return _touching(*_corners(grid, boxes), np.array(grid.strides), cells)


def add_edges(builder: PartBuilder, action: int, grid: Grid, cells: Ints, boxes: Floats) -> None:
    """Add a transition from each cell to every cell that its box touches."""
    if not len(cells):
        return
    firsts, sizes = _corners(grid, boxes)
    strides = np.array(grid.strides)
    # Lanes of a block whose boxes have the same offset and sizes share their edges.
    blocks, lanes = np.divmod(cells - builder.first_block * BLOCK, BLOCK)
    keys = np.array([strides @ (sizes - 1), blocks << 32 | firsts - lanes + BLOCK])
    order = np.lexsort(keys)
    heads = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
    masks: Words = np.bitwise_or.reduceat(np.uint64(1) << lanes[order].astype(np.uint64), heads)
    blocks, starts = np.divmod(keys[1, order[heads]], 2**32)
    sizes = sizes[:, order[heads]]
    volumes = sizes.prod(axis=0)
    cuts = np.flatnonzero(np.diff(volumes.cumsum() // _EDGES_AT_ONCE)) + 1
    for part in np.split(np.arange(len(heads)), cuts):
        counts = volumes[part]
        spread = _spread(starts[part], sizes.take(part, axis=1), strides, int(counts.sum()))
        owners = blocks[part].astype(np.int32).repeat(counts)
        builder.add_edges(action, owners, spread, masks[part].repeat(counts))


@inlined
def _nth_cell(first: int, sizes: Ints, box: int, strides: Ints, n: int) -> int:
    """The first cell of a box's n-th row, where rows run along the last axis."""
    for axis in range(len(strides) - 2, -1, -1):
        first += n % sizes[axis, box] * strides[axis]
        n //= sizes[axis, box]
    return first


@kernel
def _touching(firsts: Ints, sizes: Ints, strides: Ints, cells: Words) -> tuple[Bools, Bools]:
    outside, inside = np.zeros(len(firsts), np.bool_), np.zeros(len(firsts), np.bool_)
    for box in range(len(firsts)):
        for row in range(sizes[:-1, box].prod()):
            first = _nth_cell(firsts[box], sizes, box, strides, row)
            for cell in range(first, first + sizes[-1, box]):
                member = cells[cell // BLOCK] >> np.uint64(cell % BLOCK) & np.uint64(1) != 0
                inside[box] |= member
                outside[box] |= not member
            if inside[box] and outside[box]:
                break
    return outside, inside


@kernel
def _spread(starts: Ints, sizes: Ints, strides: Ints, total: int) -> Ints:
    """The start of an edge for each cell of each box."""
    out = np.empty(total, np.uint32)
    at = 0
    for box in range(len(starts)):
        for row in range(sizes[:-1, box].prod()):
            first = _nth_cell(starts[box], sizes, box, strides, row)
            for start in range(first, first + sizes[-1, box]):
                out[at] = start
                at += 1
    return out
