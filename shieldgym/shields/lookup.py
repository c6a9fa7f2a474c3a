"""Kernels that look up a batch of states.

``points`` has a row a state, ``columns`` says which entry each axis reads, and ``axes`` is
`Grid.table`. A state outside the bounds gets `OUTSIDE`, and one with a NaN gets `INVALID`.
"""

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import inlined, kernel

OUTSIDE, INVALID = -2, -1
_LANES = 16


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

    A row of ``tests`` is a node's axis and its two children; a leaf leads to itself. Several
    states descend together and without branches, so that their memory reads overlap.
    """
    leaves = np.empty(len(points), np.int64)
    point = np.zeros((_LANES, len(columns)))
    nodes = np.zeros(_LANES, np.uint32)
    for first in range(0, len(points), _LANES):
        lanes = min(_LANES, len(points) - first)
        for lane in range(lanes):
            leaves[first + lane] = _project(points, first + lane, columns, axes, point, lane)
        nodes[:] = 0
        moved = 1
        while moved:
            moved = 0
            for lane in range(lanes):
                node = nodes[lane]
                goes_high = point[lane, tests[node, 0]] >= thresholds[node]
                nodes[lane] = tests[node, np.uint32(1) + np.uint32(goes_high)]
                moved |= nodes[lane] != node
        for lane in range(lanes):
            if leaves[first + lane] == 0:
                leaves[first + lane] = nodes[lane]
    return leaves
