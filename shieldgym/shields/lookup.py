"""Kernels that look up a batch of states.

``points`` has a row a state, ``columns`` says which entry each axis reads, and ``axes`` is
`Grid.table`. A state outside the bounds gets `OUTSIDE`, and one with a NaN gets `INVALID`.
"""

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import inlined, kernel

OUTSIDE, INVALID = -2, -1
_LANES = 256


@inlined
def _project(points: Floats, row: int, columns: Ints, axes: Floats, out: Floats, lane: int) -> int:
    """Write a state's coordinates to ``out[lane]``. Returns 0 if they are within the bounds."""
    status = 0
    for i in range(len(columns)):
        value, low, high = points[row, columns[i]], axes[i, 0], axes[i, 1]
        if not low <= value < high:
            if axes[i, 4]:
                turns = (value - low) / (high - low)
                if not np.isfinite(turns):
                    return INVALID
                value -= (high - low) * np.floor(turns)
                value = value if low <= value < high else low
            else:
                status = OUTSIDE
        out[lane, i] = value
    for i in range(points.shape[1]):
        if np.isnan(points[row, i]):
            return INVALID
    return status


@kernel
def find_cells(points: Floats, columns: Ints, axes: Floats, edges: Floats) -> Ints:
    """The number of each state's cell. ``edges`` holds the axes' edges, one after another."""
    cells = np.empty(len(points), np.int64)
    point = np.empty((1, len(columns)))
    for row in range(len(points)):
        cell = _project(points, row, columns, axes, point, 0)
        if cell == 0:
            first = 0
            for i in range(len(columns)):
                value, count = point[0, i], int(axes[i, 3])
                index = min(int((value - axes[i, 0]) / axes[i, 2]), count - 1) if count > 1 else 0
                index -= value < edges[first + index]
                index += value >= edges[first + index + 1]
                cell = cell * count + index
                first += count + 1
        cells[row] = cell
    return cells


@kernel
def find_leaves(
    points: Floats, columns: Ints, axes: Floats, tests: Ints, thresholds: Floats
) -> Ints:
    """The node at which each state ends.

    A row of ``tests`` is a node's axis and its two children; a leaf leads to itself. Many states
    descend together and without branches, so that their memory reads overlap, and each drops out
    at its leaf.
    """
    leaves = np.empty(len(points), np.int64)
    point = np.zeros((_LANES, len(columns)))
    lanes, nodes = np.zeros(_LANES, np.uint32), np.zeros(_LANES, np.uint32)
    for first in range(0, len(points), _LANES):
        ends, moving = leaves[first:], 0
        for row in range(first, min(first + _LANES, len(points))):
            plain = True  # Most states need no wrapping and no code, and so no call.
            for i in range(len(columns)):
                value = point[row - first, i] = points[row, columns[i]]
                plain &= (axes[i, 0] <= value) & (value < axes[i, 1])
            for i in range(points.shape[1]):
                plain &= points[row, i] == points[row, i]
            leaves[row] = 0
            if not plain:
                leaves[row] = _project(points, row, columns, axes, point, row - first)
            lanes[moving], nodes[moving] = row - first, 0
            moving += leaves[row] == 0
        while moving:
            kept = 0
            for slot in range(moving):
                lane, node = lanes[slot], nodes[slot]
                goes_high = point[lane, tests[node, 0]] >= thresholds[node]
                child = tests[node, np.uint32(1) + np.uint32(goes_high)]
                ends[lane] = nodes[np.uint32(kept)] = child
                lanes[np.uint32(kept)] = lane
                kept += child != node
            moving = kept
    return leaves
