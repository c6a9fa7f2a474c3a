"""The inner loops that turn steps between cells into the edges of `Transitions`.

A step's id holds the number of the cell that it starts in, in the high 32 bits.
"""

import numpy as np

from shieldgym.arrays import Ints, Words
from shieldgym.runtime.jit import inlined, kernel

BLOCK = 64
"""Cells with consecutive numbers that share one machine word."""

INVALID, OUTSIDE, VIOLATION, FINISHED = -1, -2, -3, -4
"""What a successor can be, other than a cell: not a state, out of bounds, unsafe, or a goal."""

SLOTS = 2**13


@inlined
def _merge(
    start: int, mask: np.uint64, first: int, count: int, slots: Ints, starts: Ints, masks: Words
) -> int:
    """Add ``mask`` to the edge from ``first`` on that has this start, or append a new edge.

    ``slots`` remembers the latest edge for each hash. A collision only costs a repeated edge.
    """
    slot = np.uint32(np.uint32(start) * np.uint32(0x9E3779B1)) >> np.uint32(19)
    known = slots[slot]
    starts[count], masks[count] = start, 0
    found = (known >= first) & (starts[known] == start)
    edge = known if found else np.uint32(count)
    masks[edge] |= mask
    slots[slot] = edge
    return count + int(edge == count)


@kernel
def bundle(
    ids: Ints, targets: Ints, first_block: int, outside_is_safe: bool, violating: Words
) -> tuple[Ints, Ints, Words]:
    """Turn samples and their targets into edges: a block, a start and a mask each.

    An edge says that lane i of the block, for each bit i of the mask, reaches the cell
    ``start - BLOCK + i``. Lanes that reach a violation are set in ``violating``, a word a block.
    """
    blocks = np.empty(len(ids) + 1, np.int32)
    starts, masks = np.empty(len(ids) + 1, np.uint32), np.empty(len(ids) + 1, np.uint64)
    slots = np.zeros(SLOTS, np.uint32)
    count = at = 0
    while at < len(ids):
        block, end, first = (ids[at] >> 32) // BLOCK, at + 1, count
        while end < len(ids) and (ids[end] >> 32) // BLOCK == block:
            end += 1
        own = first, count, slots, starts, masks
        count, lanes = gather(ids[at:end], targets[at:end], outside_is_safe, *own)
        violating[block - first_block] |= lanes
        blocks[first:count], at = block - first_block, end
    return blocks[:count].copy(), starts[:count].copy(), masks[:count].copy()


@kernel
def gather(
    ids: Ints,
    targets: Ints,
    outside_is_safe: bool,
    first: int,
    count: int,
    slots: Ints,
    starts: Ints,
    masks: Words,
) -> tuple[int, np.uint64]:
    """Merge one block's samples into its edges. Returns their count, and the violating lanes."""
    violating, at = np.uint64(0), np.uint64(0)
    while at < len(ids):
        lane, target = (ids[at] >> 32) & (BLOCK - 1), targets[at]
        whole = lane == 0 and _moves_as_one(ids, targets, np.int64(at))
        mask = ~np.uint64(0) if whole else np.uint64(1) << np.uint64(lane)
        if target >= 0:
            count = _merge(target - lane + BLOCK, mask, first, count, slots, starts, masks)
        elif target != FINISHED and not (target == OUTSIDE and outside_is_safe):
            violating |= mask
        at += np.uint64(BLOCK if whole else 1)
    return count, violating


@inlined
def _moves_as_one(ids: Ints, targets: Ints, at: np.int64) -> bool:
    """Whether the next `BLOCK` samples are a whole block's lanes, all moved by the same offset."""
    if at + BLOCK > len(ids):
        return False
    own, reached = ids[at : at + BLOCK], targets[at : at + BLOCK]
    slope, different = int(reached[0] >= 0), 0
    for lane in range(BLOCK):
        different |= (own[lane] - (lane << 32)) ^ own[0]
        different |= (reached[lane] - slope * lane) ^ reached[0]
    return different == 0


@kernel
def consolidate(pairs: Ints, starts: Ints, masks: Words, n_pairs: int) -> tuple[Ints, Ints, Words]:
    """Sort edges by their pair of block and action, and merge equal starts.

    Returns the number of edges of each pair, and their starts and masks.
    """
    ends = np.zeros(n_pairs + 1, np.int64)
    for pair in pairs:
        ends[pair + 1] += 1
    ends = np.cumsum(ends)
    order = np.empty(len(pairs), np.uint32)
    for edge, pair in enumerate(pairs):
        order[ends[pair]] = edge
        ends[pair] += 1
    counts = np.empty(n_pairs, np.int32)
    merged_starts = np.empty(len(pairs) + 1, np.uint32)
    merged_masks = np.empty(len(pairs) + 1, np.uint64)
    slots = np.zeros(SLOTS, np.uint32)
    count = at = 0
    for pair in range(n_pairs):
        first = count
        for edge in order[at : ends[pair]]:
            count = _merge(
                starts[edge], masks[edge], first, count, slots, merged_starts, merged_masks
            )
        counts[pair], at = count - first, ends[pair]
    return counts, merged_starts[:count].copy(), merged_masks[:count].copy()
