"""CAAP's first application, on a grid, where every cell is a region of its own.

A cell cannot be cut in two, so rule 3 always holds and nothing needs Repair. Rules 1 and 2 are
read off the array, which spares building a tree with a leaf for every cell.
"""

import numpy as np

from shieldgym.arrays import Bools, Ints
from shieldgym.runtime.jit import branching_kernel, piece, spliced
from shieldgym.runtime.progress import Progress
from shieldgym.shields.compaction.partitions import Indices, Regions, indices

_REGIONS_PER_CALL = 1024


def expand_cells(labels: Ints, rng: np.random.Generator, progress: bool = False) -> Regions:
    """Cover a grid of labels with regions, each expanded until every dimension is exhausted."""
    shape = indices(labels.shape)
    strides = np.append(np.cumprod(shape[:0:-1], dtype=np.int64)[::-1], 1)
    flat = labels.reshape(-1)
    flat.flags.writeable = False  # So one compiled version fits any array.
    fixed = np.zeros(len(flat), np.bool_)
    batches, cell, scratch = [], 0, np.zeros((3, len(shape)), np.int64)
    with Progress("Merging cells", len(flat), progress) as bar:
        while cell < len(flat):
            low, high = np.empty((2, _REGIONS_PER_CALL, len(shape)), np.int32)
            count, reached = _expand_from(
                cell, flat, fixed, shape, strides, rng, low, high, scratch
            )
            batches.append((low[:count], high[:count], indices(flat[low[:count] @ strides])))
            bar.advance(reached - cell)
            cell = reached
    return Regions(*(np.concatenate(column) for column in zip(*batches, strict=True)))


@branching_kernel()
def _expand_from(
    cell: int,
    labels: Ints,
    fixed: Bools,
    shape: Indices,
    strides: Ints,
    rng: np.random.Generator,
    lows: Indices,
    highs: Indices,
    scratch: Ints,
) -> tuple[int, int]:
    """Fill ``lows`` and ``highs`` with regions. Return their count, and the cell to go on from."""
    k = len(shape)
    extent, open_axes, counter = scratch[0], scratch[1], scratch[2]
    count = 0
    while cell < len(labels) and count < len(lows):
        if fixed[cell]:
            cell += 1
            continue
        for axis in range(k):
            lows[count, axis] = cell // strides[axis] % shape[axis]
            extent[axis], open_axes[axis] = 1, axis
        n_open = k
        while n_open:
            choice = int(rng.random() * n_open)
            axis = open_axes[choice]
            width = extent[axis]
            extent[axis] = 1  # The slab that the step adds.
            legal = lows[count, axis] + width < shape[axis] and _is_free(
                labels, fixed, labels[cell], cell + width * strides[axis], extent, strides, counter
            )
            extent[axis] = width + legal
            if not legal:
                n_open -= 1
                open_axes[choice] = open_axes[n_open]
        row = cell
        while row >= 0:
            for offset in range(extent[k - 1]):
                fixed[row + offset] = True
            row = _next_row(row, extent, strides, counter)
        for axis in range(k):
            highs[count, axis] = lows[count, axis] + extent[axis]
        count += 1
    return count, cell


@spliced
def _is_free(
    labels: Ints, fixed: Bools, label: int, row: int, extent: Ints, strides: Ints, counter: Ints
) -> bool:
    """Rules 1 and 2: every cell of the box has the label, and none is in a fixed region."""
    while row >= 0:
        for cell in range(row, row + extent[len(extent) - 1]):
            if labels[cell] != label or fixed[cell]:
                for axis in range(len(counter)):
                    counter[axis] = 0
                return False
        row = _next_row(row, extent, strides, counter)
    return True


@piece
def _next_row(row: int, extent: Ints, strides: Ints, counter: Ints) -> int:
    """Step through a box's rows like an odometer, which is back at zero when it returns -1."""
    for axis in range(len(extent) - 2, -1, -1):
        counter[axis] += 1
        if counter[axis] < extent[axis]:
            return int(row + strides[axis])
        row -= (extent[axis] - 1) * strides[axis]
        counter[axis] = 0
    return -1
