"""The inner loops of sampling: cells to samples, and successors to cells.

A sample's id holds its cell's number in the high 32 bits, and its place in the cell in the low.
``axes`` is `Grid.table`. Each loop runs along one row of samples, so the compiler vectorises it.
"""

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.games.edges import BLOCK, FINISHED, INVALID, OUTSIDE, VIOLATION
from shieldgym.runtime.jit import inlined, kernel

_FAR = 2.0**80
_STRIP = 1024
"""Samples that go through all the axes together, so that they stay in the nearest cache."""


@inlined
def _edge(index: float, low: float, high: float, width: float, count: float) -> float:
    return high if index == count else low + index * width


@kernel
def cell_bounds(axes: Floats, cells: Ints) -> Floats:
    """``(2, d, N)``: the least and the greatest float that each cell holds on each axis.

    An open cell is cut off as in `Axis.sampled_edges`. The cells of an open integer axis are
    given as intervals, whose points have to be rounded down.
    """
    bounds = np.empty((2, len(axes), len(cells)))
    rest = cells.astype(np.float64)
    for axis in range(len(axes) - 1, -1, -1):
        low, high, width, count, _, integer, start, end = axes[axis]
        first = start - (end - start) if low < start else start
        last = end + (end - start) if high > end else end
        integer = integer if first == start and last == end else 0.0
        least, greatest = bounds[0, axis], bounds[1, axis]
        for i in range(len(cells)):
            outer = np.floor(rest[i] / count)
            index, rest[i] = rest[i] - outer * count, outer
            least[i] = start + index * width if index else first
            greatest[i] = least[i] if integer else _edge(index + 1, start, last, width, count)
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
def _within(index: float, count: float) -> float:
    """The outer cells end at the bounds, wherever the formula would put those edges."""
    index = 0.0 if index < 0 else index
    return count - 1 if index > count - 1 else index


@inlined
def _add_index(values: Floats, axis: Floats, numbers: Floats) -> None:
    """Fold one more axis into cell numbers. Outside it they turn negative, and NaN stays."""
    low, high, width, count, _, integer, start, _ = axis
    if integer:
        for i in range(len(numbers)):
            index = _within(values[i] - start, count) if low <= values[i] < high else -_FAR
            numbers[i] = numbers[i] * count + index if values[i] == np.floor(values[i]) else np.nan
        return
    per_width = 1.0 / width
    for i in range(len(numbers)):
        value = values[i]
        # The nearest edge is one of the cell's own two, and the value is above it or below.
        nearest = np.rint((value - start) * per_width)
        index = _within(nearest - 1 if value < start + nearest * width else nearest, count)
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
