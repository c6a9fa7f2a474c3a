"""Follows a cell's whole box along every recovery plan: one action i times, then another j times.

A plan's code is ``((first * depth + i - 1) * n_actions + second) * depth + j``. A plan of one
action has that as its second too, and j = 0.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.grids.proofs import box_cells
from shieldgym.grids.proofs.box_cells import Geometry, cell_range
from shieldgym.runtime.jit import branching_kernel, piece
from shieldgym.tracing.programs import box_function, boxes
from shieldgym.tracing.programs.box_function import COUNT_MASK, MAY_BE_BAD, MAY_BE_UNKNOWN
from shieldgym.tracing.programs.boxes import call_bound

NO_CODE = -1
_FAILS, _GOES_ON, _IS_OVER = range(3)
BARRED = 2**30
"""The rank of a plan that is never taken."""


class PlanRules(NamedTuple):
    """The compiled cell program, and the rules by which plans are judged."""

    address: int
    """The address of the cell program's box function."""
    n_actions: int
    depth: int
    outside_is_safe: bool
    starts: Floats
    """Like `Geometry.ends`: the part of each cell from which plans are followed."""
    lost: Ints
    """The summed-area table of the lost cells, flat. A periodic axis is in it twice over."""
    strides: Ints
    ranks: Ints
    """The rank of each code. The valid plan of least rank is taken, and 0 ends the search."""


class PlanScratch(NamedTuple):
    """One thread's memory."""

    boxes: Floats
    """A box along the first action, and one along the second."""
    images: Floats
    span: Ints
    """A box of cells: where its first corner is in the table, and how far it reaches."""
    corners: Ints
    work: Ints
    """One entry: how many boxes it has bounded."""


@branching_kernel(box_cells, box_function, boxes)
def find_plans(
    rules: PlanRules,
    geometry: Geometry,
    own: PlanScratch,
    cells: Ints,
    codes: Ints,
    end: int,
    spans: Ints,
    valid: Ints,
) -> None:
    """Move each cell's code on to its best valid plan below ``end``, or to `NO_CODE`.

    ``spans`` has where each cell's plan ends. While no cell there is lost, the plan stands. A
    span that starts below 0 stands for none. If ``valid`` has rows, it gets every valid plan.
    """
    width = spans.shape[1]
    for i in range(len(cells)):
        if spans[i, 0] >= 0:
            for column in range(width):
                own.span[column] = spans[i, column]
            if not _count_lost(rules, own):
                continue
            codes[i] += 1
        codes[i] = _best_plan(rules, geometry, own, cells[i], codes[i], end, valid, i)
        for column in range(width):
            spans[i, column] = own.span[column]


@piece
def _best_plan(
    rules: PlanRules,
    geometry: Geometry,
    own: PlanScratch,
    cell: int,
    start: int,
    end: int,
    valid: Ints,
    row: int,
) -> int:
    n_actions, depth, best, least = rules.n_actions, rules.depth, NO_CODE, BARRED
    stretch = depth * n_actions * depth
    for first in range(start // stretch, end // stretch):
        _cover(rules, geometry, own, cell)
        for stem in range(first * depth, (first + 1) * depth):
            at_turn = _step(rules, geometry, own, 0, 0, first)
            if at_turn == _FAILS:
                break
            for second in range(n_actions):
                base = (stem * n_actions + second) * depth
                last = 0 if second == first else (first + 1) * depth - 1 - stem
                while last >= 0 and (base + last < start or rules.ranks[base + last] >= least):
                    last -= 1
                status = at_turn
                for j in range(second != first, last + 1):
                    if j and status == _GOES_ON:
                        status = _step(rules, geometry, own, j > 1, 1, second)
                    if status == _FAILS:
                        break
                    code = base + j
                    if code < start or rules.ranks[code] >= least:
                        continue
                    if not _lands(rules, geometry, own, j > 0, status):
                        continue
                    if len(valid):
                        valid[row, code] = 1
                        continue
                    best, least = code, rules.ranks[code]
                    if not least:
                        return best
            if at_turn == _IS_OVER:
                break
    return best


@piece
def _cover(rules: PlanRules, geometry: Geometry, own: PlanScratch, cell: int) -> None:
    for axis in range(len(geometry.axes) - 1, -1, -1):
        count = geometry.offsets[axis + 1] - geometry.offsets[axis]
        at = geometry.offsets[axis] + cell % count
        own.boxes[0, axis, 0], own.boxes[0, axis, 1] = rules.starts[at, 0], rules.starts[at, 1]
        cell //= count


@piece
def _step(
    rules: PlanRules, geometry: Geometry, own: PlanScratch, box: int, into: int, action: int
) -> int:
    """Make one box the hull of another's images."""
    images = own.images
    own.work[0] += 1
    result = call_bound(rules.address, action, own.boxes[np.int64(box)], images)
    if result & (MAY_BE_BAD | MAY_BE_UNKNOWN):
        return _FAILS
    status = _GOES_ON
    for axis in range(len(geometry.axes)):
        low, high = np.inf, -np.inf
        for image in range(result & COUNT_MASK):
            low = images[image, 1 + 2 * axis] if images[image, 1 + 2 * axis] < low else low
            high = images[image, 2 + 2 * axis] if images[image, 2 + 2 * axis] > high else high
        least, end = geometry.axes[axis, 0], geometry.axes[axis, 1]
        if (low < least or high >= end) and not geometry.axes[axis, 3]:
            if not rules.outside_is_safe:
                return _FAILS
            low = least if low < least else low
            high = geometry.ends[geometry.offsets[axis + 1] - 1, 1] if high >= end else high
        status = status if low <= high else _IS_OVER
        own.boxes[into, axis, 0], own.boxes[into, axis, 1] = low, high
    return status


@piece
def _lands(rules: PlanRules, geometry: Geometry, own: PlanScratch, box: int, status: int) -> bool:
    """Whether a box touches no lost cell. The box is stored as the span."""
    own.span[:] = 0
    for axis in range(len(geometry.axes) if status == _GOES_ON else 0):
        low, high = own.boxes[np.int64(box), axis, 0], own.boxes[np.int64(box), axis, 1]
        first, last, _ = cell_range(geometry, axis, low, high)
        own.span[0] += first * rules.strides[axis]
        own.span[axis + 1] = (last + 1 - first) * rules.strides[axis]
    return not _count_lost(rules, own)


@piece
def _count_lost(rules: PlanRules, own: PlanScratch) -> int:
    """The number of lost cells in the span, perhaps negated."""
    corners, count = own.corners, 1
    corners[0] = own.span[0]
    for axis in range(1, len(own.span)):
        for corner in range(count):
            corners[count + corner] = corners[corner] + own.span[axis]
        count *= 2
    total = 0
    for corner in range(count):
        total += corners[count + corner] * rules.lost[np.uint64(corners[corner])]
    return total
