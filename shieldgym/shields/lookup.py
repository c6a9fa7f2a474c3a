"""Kernels that look up a batch of states.

``points`` has a row per state, ``columns`` says which entry each axis reads, and ``axes`` is
`Grid.table`. A state outside the bounds gets `OUTSIDE`, and one with a NaN gets `INVALID`.
"""

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import bare_kernel, spliced
from shieldgym.shields.spec import INVALID, OUTSIDE

_LANES = 256
_ROWS_PER_CALL, _ROWS_BY_NUMPY = 500, 10**6
_rows_so_far = 0


@spliced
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


@spliced
def _project_all(
    points: Floats, first: int, columns: Ints, axes: Floats, out: Floats, codes: Ints
) -> None:
    """Apply `_project` to the states from ``first`` on. Most are in bounds, and skip the call."""
    for lane in range(len(codes)):
        row, plain = first + lane, True
        for i in range(len(columns)):
            value = out[lane, i] = points[row, columns[i]]
            plain &= (axes[i, 0] <= value) & (value < axes[i, 1])
        for i in range(points.shape[1]):
            plain &= points[row, i] == points[row, i]
        codes[lane] = 0
        if not plain:
            codes[lane] = _project(points, row, columns, axes, out, lane)


def is_worth_compiling(rows: int) -> bool:
    """Whether to use `find_cells`. For a few small batches, numpy is quicker than loading it."""
    global _rows_so_far
    _rows_so_far += rows + _ROWS_PER_CALL
    return _rows_so_far > _ROWS_BY_NUMPY or bool(getattr(_find_cells, "overloads", ()))


def find_cells(points: Floats, columns: Ints, axes: Floats, edges: Floats) -> Ints:
    """The number of each state's cell. ``edges`` holds the axes' edges, one after another."""
    cells = np.empty(len(points), np.int64)
    _find_cells(points, columns, axes, edges, np.empty((_LANES, len(columns))), cells)
    return cells


@bare_kernel()
def _find_cells(
    points: Floats, columns: Ints, axes: Floats, edges: Floats, point: Floats, cells: Ints
) -> None:
    for first in range(0, len(points), _LANES):
        own = cells[first : first + _LANES]
        _project_all(points, first, columns, axes, point, own)
        offset = 0
        for i in range(len(columns)):
            start, per_width, count = axes[i, 6], 1 / axes[i, 2], int(axes[i, 3])
            for lane in range(len(own) * (count > 1)):
                if own[lane] >= 0:
                    value = point[lane, i]
                    index = int(min(max((value - start) * per_width, 0.0), count - 1.0))
                    at = np.uint64(offset + index)
                    index += (value >= edges[at + np.uint64(1)]) - (value < edges[at])
                    own[lane] = own[lane] * count + index
            offset += count + 1


def find_leaves(
    points: Floats, columns: Ints, axes: Floats, tests: Ints, thresholds: Floats
) -> Ints:
    """The node at which each state ends.

    A row of ``tests`` is a node's axis and its two children; a leaf leads to itself. Many states
    descend together and without branches, so that their memory reads overlap, and each drops out
    at its leaf.
    """
    leaves = np.empty(len(points), np.int64)
    scratch = np.zeros((_LANES, len(columns))), np.zeros((2, _LANES), np.uint32)
    _find_leaves(points, columns, axes, tests, thresholds, *scratch, leaves)
    return leaves


@bare_kernel()
def _find_leaves(
    points: Floats,
    columns: Ints,
    axes: Floats,
    tests: Ints,
    thresholds: Floats,
    point: Floats,
    slots: Ints,
    leaves: Ints,
) -> None:
    lanes, nodes = slots[0], slots[1]
    for first in range(0, len(points), _LANES):
        ends, moving = leaves[first : first + _LANES], 0
        _project_all(points, first, columns, axes, point, ends)
        for lane in range(len(ends)):
            lanes[moving], nodes[moving] = lane, 0
            moving += ends[lane] == 0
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
