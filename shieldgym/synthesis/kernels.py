"""The inner loops of sampling: cells to samples, successors to cells, and cells to edges.

A sample's id holds its cell's number in the high 32 bits, and its place in the cell in the low.
``axes`` is `Grid.table`. Each loop runs along one row of samples, so the compiler vectorises it.
"""

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.runtime.jit import inlined, kernel

BLOCK = 64
"""Cells with consecutive numbers that share one machine word."""

INVALID, OUTSIDE, VIOLATION, FINISHED = -1, -2, -3, -4
"""What a successor can be, other than a cell: not a state, out of bounds, unsafe, or a goal."""

_FAR = 2.0**80
SLOTS = 2**13
_STRIP = 1024
"""Samples that go through all the axes together, so that they stay in the nearest cache."""


@inlined
def _edge(index: float, low: float, high: float, width: float, count: float) -> float:
    return high if index == count else low + index * width


@kernel
def cell_bounds(axes: Floats, cells: Ints) -> Floats:
    """``(2, d, N)``: the least and the greatest float that each cell holds on each axis."""
    bounds = np.empty((2, len(axes), len(cells)))
    rest = cells.astype(np.float64)
    for axis in range(len(axes) - 1, -1, -1):
        low, high, width, count, _, integer = axes[axis]
        least, greatest = bounds[0, axis], bounds[1, axis]
        for i in range(len(cells)):
            outer = np.floor(rest[i] / count)
            index, rest[i] = rest[i] - outer * count, outer
            least[i] = low + index * width
            greatest[i] = least[i] if integer else _edge(index + 1, low, high, width, count)
        if not integer:
            # Stepping a float's bits moves it to its neighbour; 0 has its own.
            bits = greatest.view(np.int64)
            for i in range(len(cells)):
                zero = greatest[i] == 0
                bits[i] = -(2**63) + 1 if zero else bits[i] + (1 if bits[i] < 0 else -1)
    return bounds


@kernel
def place_samples(bounds: Floats, cells: Ints, shares: Floats, rows: Ints, out: Floats) -> Ints:
    """Put a sample at each column of ``(d, Q)`` shares in each cell, and return their ids.

    Axis a goes to ``out[rows[a]]``. The order is block, then share, then cell, so that
    neighbouring samples mostly move by the same number of cells.
    """
    ids = np.empty(out.shape[1], np.int64)
    first = at = 0
    while first < len(cells):
        last = first + 1
        while last < len(cells) and cells[last] // BLOCK == cells[first] // BLOCK:
            last += 1
        size = last - first
        for axis in range(len(rows)):
            least, greatest = bounds[0, axis, first:last], bounds[1, axis, first:last]
            for q in range(shares.shape[1]):
                share, row = shares[axis, q], out[rows[axis], at + q * size : at + (q + 1) * size]
                for i in range(size):
                    row[i] = min(least[i] + share * (greatest[i] - least[i]), greatest[i])
        own = cells[first:last]
        for q in range(shares.shape[1]):
            numbers = ids[at + q * size : at + (q + 1) * size]
            for i in range(size):
                numbers[i] = own[i] << 32 | q
        first, at = last, at + size * shares.shape[1]
    return ids


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def random_noise(
    ids: Ints, seed: int, action: int, repeats: Ints, ranges: Floats, rows: int
) -> Floats:
    """``(m, R * N)`` uniform numbers in ``ranges``, for each repeat and then each sample.

    Each depends on the seed, the sample, the action, the repeat and the row, and nothing else.
    A row whose bit is not set in ``rows`` only gets its least value.
    """
    noise = np.empty((len(ranges), len(repeats) * len(ids)))
    stream = _mix(_mix(np.uint64(seed) + np.uint64(1)) + np.uint64(action))
    for row in range(len(ranges)):
        if not rows >> row & 1:
            noise[row].fill(ranges[row, 0])
            continue
        low, scale = ranges[row, 0], (ranges[row, 1] - ranges[row, 0]) * 2.0**-53
        for r in range(len(repeats)):
            key = _mix(_mix(stream + np.uint64(repeats[r])) + np.uint64(row))
            out = noise[row, r * len(ids) : (r + 1) * len(ids)]
            for i in range(len(ids)):
                bits = _mix(np.uint64(ids[i]) * np.uint64(0x9E3779B97F4A7C15) + key)
                out[i] = low + np.int64(bits >> np.uint64(11)) * scale
    return noise


@inlined
def _add_index(values: Floats, axis: Floats, numbers: Floats) -> None:
    """Fold one more axis into cell numbers. Outside it they turn negative, and NaN stays."""
    low, high, width, count, _, integer = axis
    if integer:
        for i in range(len(numbers)):
            index = values[i] - low if low <= values[i] < high else -_FAR
            numbers[i] = numbers[i] * count + index if values[i] == np.floor(values[i]) else np.nan
        return
    per_width = 1.0 / width
    for i in range(len(numbers)):
        value = values[i]
        # The nearest edge is one of the cell's own two, and the value is above it or below.
        nearest = np.rint((value - low) * per_width)
        index = nearest - 1 if value < low + nearest * width else nearest
        # The last cell ends at `high`, wherever the formula would put that edge.
        index = count - 1 if index > count - 1 else index
        numbers[i] = numbers[i] * count + (-_FAR if value < low or value >= high else index)


@inlined
def _wrap(values: Floats, low: float, high: float) -> Floats:
    wrapped = values.copy()
    for i, value in enumerate(values):
        if not low <= value < high:
            value -= (high - low) * np.floor((value - low) / (high - low))
            wrapped[i] = low if value < low or value >= high else value
    return wrapped


@kernel
def locate(points: Floats, rows: Ints, axes: Floats, safe: Bools, ended: Bools) -> tuple[Ints, int]:
    """Each successor's cell, or its code, and a bit for `INVALID` (1) and `OUTSIDE` (2).

    The bit for outside is set whether or not those successors are also violations.
    ``ended`` is empty if no episode can end well.
    """
    targets, scratch = np.empty(points.shape[1], np.int32), np.empty(min(points.shape[1], _STRIP))
    met = 0
    for first in range(0, len(targets), _STRIP):
        last = min(first + _STRIP, len(targets))
        numbers = scratch[: last - first]
        numbers.fill(0.0)
        for axis in range(len(rows)):
            values = points[rows[axis], first:last]
            if axes[axis, 4]:
                values = _wrap(values, axes[axis, 0], axes[axis, 1])
            _add_index(values, axes[axis], numbers)
        for row in range(len(points) * (len(rows) < len(points))):  # Some are not on the grid.
            values = points[row, first:last]
            for i in range(len(numbers)):
                numbers[i] = numbers[i] if values[i] == values[i] else np.nan
        met |= _encode(numbers, safe[first:last], ended[first:last], targets[first:last])
    return targets, met


@inlined
def _encode(numbers: Floats, safe: Bools, ended: Bools, targets: Ints) -> int:
    for i in range(len(ended)):
        finished = ended[i] & safe[i] & (numbers[i] == numbers[i])
        numbers[i] = float(FINISHED) if finished else numbers[i]
    invalid = outside = False
    for i in range(len(numbers)):
        number = numbers[i]
        beyond = number < FINISHED
        code = (float(OUTSIDE) if beyond else number) if safe[i] else float(VIOLATION)
        targets[i] = np.int32(code if number == number else float(INVALID))
        invalid |= number != number
        outside |= beyond
    return invalid + 2 * outside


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
    ids: Ints, targets: Ints, first_block: int, outside_is_safe: bool, doomed: Words
) -> tuple[Ints, Ints, Words]:
    """Turn samples and their targets into edges: a block, a start and a mask each.

    An edge says that lane i of the block, for each bit i of the mask, reaches the cell
    ``start - BLOCK + i``. Lanes that reach a violation are set in ``doomed``, a word a block.
    """
    blocks = np.empty(len(ids) + 1, np.int32)
    starts, masks = np.empty(len(ids) + 1, np.uint32), np.empty(len(ids) + 1, np.uint64)
    slots = np.zeros(SLOTS, np.uint32)
    count = at = 0
    while at < len(ids):
        block, end, first = (ids[at] >> 32) // BLOCK, at + 1, count
        while end < len(ids) and (ids[end] >> 32) // BLOCK == block:
            end += 1
        edges = first, count, slots, starts, masks
        count, lanes = gather(ids[at:end], targets[at:end], outside_is_safe, *edges)
        doomed[block - first_block] |= lanes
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
    """Merge one block's samples into its edges. Returns their new count, and the doomed lanes."""
    doomed, at = np.uint64(0), np.uint64(0)
    while at < len(ids):
        lane, target = (ids[at] >> 32) & (BLOCK - 1), targets[at]
        whole = lane == 0 and _moves_as_one(ids, targets, np.int64(at))
        mask = ~np.uint64(0) if whole else np.uint64(1) << np.uint64(lane)
        if target >= 0:
            count = _merge(target - lane + BLOCK, mask, first, count, slots, starts, masks)
        elif target != FINISHED and not (target == OUTSIDE and outside_is_safe):
            doomed |= mask
        at += np.uint64(BLOCK if whole else 1)
    return count, doomed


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
