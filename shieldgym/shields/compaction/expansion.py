"""One application of CAAP to a tree: the three expansion rules, Repair, and the main loop.

The tree itself answers which regions a candidate meets, so the bounds matrix is never
rasterised. Rule 3 keeps the part of every leaf that is not yet in a fixed region a single box,
its *rest*, and that is all the state there is.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import branching_kernel, piece, spliced
from shieldgym.shields.compaction.partitions import LEAF, Indices, Regions, Tree, node_boxes

LEGAL = 0


class Partitioning(NamedTuple):
    """A tree's nodes with their boxes, and the part of each leaf that is in no fixed region."""

    axis: Indices
    label: Indices
    end: Indices
    parent: Indices
    low: Indices
    high: Indices
    rest_low: Indices
    rest_high: Indices


def partitioning_of(tree: Tree, shape: Indices) -> Partitioning:
    """The partitioning of a tree without unreachable nodes, before any region is fixed."""
    low, high = node_boxes(tree, shape)
    inner = np.flatnonzero(tree.axis != LEAF)
    parent = np.zeros_like(tree.axis)
    parent[inner + 1] = parent[tree.end[inner + 1]] = inner
    return Partitioning(*tree, parent, low, high, low.copy(), high.copy())


def expand_leaves(tree: Tree, shape: Indices, rng: np.random.Generator) -> Regions:
    """Cover the space with at most as many regions as the tree has leaves."""
    low, high = np.empty((2, tree.n_leaves, len(shape)), np.int32)
    label = np.empty(tree.n_leaves, np.int32)
    # A corner's place in lexicographic order is one float. If it lacks the digits, regions are
    # expanded in another order, which is still correct.
    significance = np.cumprod(1.0 / shape, dtype=np.float64)
    part, leaves = partitioning_of(tree, shape), np.flatnonzero(tree.axis == LEAF)
    heights = np.cumsum(part.low[leaves] * significance, axis=1)[:, -1]  # In `_height`'s order.
    order, scratch = heights.argsort(kind="stable"), np.empty((2, len(shape)), np.int32)
    regions = Regions(low, high, label)
    count = _caap(part, significance, heights[order], leaves[order], rng, regions, scratch)
    return Regions(low[:count], high[:count], label[:count])


@spliced
def _has_other_actions(part: Partitioning, leaf: int, label: int) -> bool:
    """Check rule 1: the whole of a region has one action set."""
    return bool(part.label[leaf] != label)


@spliced
def _overlaps_fixed(part: Partitioning, leaf: int, low: Indices, high: Indices) -> bool:
    """Check rule 2: a region does not overlap the part of a leaf that is already fixed."""
    for axis in range(len(low)):
        if max(low[axis], part.low[leaf, axis]) < part.rest_low[leaf, axis]:
            return True
        if min(high[axis], part.high[leaf, axis]) > part.rest_high[leaf, axis]:
            return True
    return False


@spliced
def _cuts_in_two(part: Partitioning, leaf: int, low: Indices, high: Indices) -> bool:
    """Check rule 3: what remains of a leaf must be one box, so it sticks out on one side only."""
    sides = 0
    for axis in range(len(low)):
        sides += part.rest_low[leaf, axis] < low[axis]
        sides += part.rest_high[leaf, axis] > high[axis]
    return sides > 1


@piece
def _enclosing(part: Partitioning, node: int, high: Indices) -> int:
    """The lowest ancestor of a region's first leaf that holds the whole region."""
    for axis in range(len(high)):
        while part.high[node, axis] < high[axis]:
            node = part.parent[node]
    return node


@piece
def _next_leaf(part: Partitioning, node: int, stop: int, low: Indices, high: Indices) -> int:
    """The first leaf from ``node`` on that meets the box, or ``stop``."""
    while node < stop:
        meets = True
        for axis in range(len(low)):
            meets &= (part.low[node, axis] < high[axis]) & (low[axis] < part.high[node, axis])
        if meets and part.axis[node] == LEAF:
            break
        node = node + 1 if meets else part.end[node]
    return node


@spliced
def broken_rule(
    part: Partitioning, first: int, low: Indices, high: Indices, slab: Indices, axis: int
) -> tuple[int, int]:
    """Check the candidate (``low``, ``high``), grown along ``axis`` from the leaf ``first``.

    Only the leaves that meet (``slab``, ``high``), the part added, can newly break a rule.
    Returns the rule broken or LEGAL, and a bound on ``axis``: for rule 3, the largest of any
    broken region; for a legal candidate, how far it can grow before it meets another leaf.
    """
    top = _enclosing(part, first, high)
    stop = part.end[top]
    broken_until, clear_until = 0, part.high[top, axis]
    leaf = _next_leaf(part, top, stop, slab, high)
    while leaf < stop:
        if _has_other_actions(part, leaf, part.label[first]):
            return 1, 0
        if _overlaps_fixed(part, leaf, low, high):
            return 2, 0
        if _cuts_in_two(part, leaf, low, high):
            broken_until = max(broken_until, part.rest_high[leaf, axis])
        if part.rest_high[leaf, axis] >= high[axis]:
            clear_until = min(clear_until, part.rest_high[leaf, axis])
        leaf = _next_leaf(part, leaf + 1, stop, slab, high)
    return (3, broken_until) if broken_until else (LEGAL, clear_until)


@spliced
def repair(
    part: Partitioning,
    first: int,
    low: Indices,
    high: Indices,
    slab: Indices,
    axis: int,
    bound: int,
) -> tuple[int, int]:
    """Repair: go on expanding to the largest bound of any broken region, while that is further.

    Moves ``high`` and returns what ``broken_rule`` says of it; LEGAL means success.
    """
    rule = 3
    while rule == 3 and bound > high[axis]:
        high[axis] = bound
        rule, bound = broken_rule(part, first, low, high, slab, axis)
    return rule, bound


@spliced
def expand(
    part: Partitioning,
    first: int,
    low: Indices,
    high: Indices,
    rng: np.random.Generator,
    scratch: Indices,
) -> None:
    """Raise ``high`` one bound at a time, in random dimensions, until all are exhausted."""
    k = len(low)
    slab, open_axes = scratch[0], scratch[1]
    for axis in range(k):
        slab[axis], open_axes[axis] = low[axis], axis
    # Steps along one axis that stay within the leaves already met need no new look at the tree.
    n_open, clear_axis, clear_until = k, -1, 0
    while n_open:
        choice = int(rng.random() * n_open)
        axis = open_axes[choice]
        before = high[axis]
        if axis == clear_axis and before < clear_until:
            high[axis] += 1
            continue
        rule, bound = 1, 0
        if before < part.high[0, axis]:
            slab[axis] = before
            # The step is Repair's first move, which ends there unless rule 3 is broken.
            rule, bound = repair(part, first, low, high, slab, axis, before + 1)
            slab[axis] = low[axis]
        if rule == LEGAL:
            clear_axis, clear_until = axis, bound
        else:
            high[axis] = before
            n_open -= 1
            open_axes[choice] = open_axes[n_open]


@spliced
def fix(part: Partitioning, first: int, low: Indices, high: Indices) -> None:
    """Add a legal region to the new partitioning, and remove it from the leaves that it meets."""
    top = _enclosing(part, first, high)
    leaf = _next_leaf(part, top, part.end[top], low, high)
    while leaf < part.end[top]:
        covered = True
        for axis in range(len(low)):
            if part.rest_low[leaf, axis] < low[axis]:
                part.rest_high[leaf, axis], covered = low[axis], False
            elif part.rest_high[leaf, axis] > high[axis]:
                part.rest_low[leaf, axis], covered = high[axis], False
        if covered:
            part.rest_high[leaf, 0] = -1
        leaf = _next_leaf(part, leaf + 1, part.end[top], low, high)


@spliced
def _height(part: Partitioning, leaf: int, significance: Floats) -> float:
    height = 0.0
    for axis in range(len(significance)):
        height += part.rest_low[leaf, axis] * significance[axis]
    return height


@spliced
def _sink(heights: Floats, leaves: Ints, size: int, height: float, leaf: int) -> None:
    """Replace the top of a heap with a leaf, and sift it down. Ties go by the leaf's number."""
    place, child = 0, 1
    while child < size:
        right = child + (child + 1 < size)
        child += _is_lower(heights[right], leaves[right], heights[child], leaves[child])
        if _is_lower(height, leaf, heights[child], leaves[child]):
            break
        heights[place], leaves[place] = heights[child], leaves[child]
        place, child = child, 2 * child + 1
    heights[place], leaves[place] = height, leaf


@piece
def _is_lower(height: float, leaf: int, other_height: float, other: int) -> bool:
    return (height < other_height) | ((height == other_height) & (leaf < other))


@branching_kernel()
def _caap(
    part: Partitioning,
    significance: Floats,
    heights: Floats,
    unexplored: Ints,
    rng: np.random.Generator,
    regions: Regions,
    scratch: Indices,
) -> int:
    """Algorithm 1: expand and fix the lowest unexplored region until the space is covered.

    ``unexplored`` is a heap of the leaves, by their ``heights``.
    """
    count, size = 0, len(unexplored)
    while size:
        leaf = unexplored[0]
        height, covered = _height(part, leaf, significance), part.rest_high[leaf, 0] < 0
        if covered:
            size -= 1
            height, leaf = heights[size], unexplored[size]
        if covered or height > heights[0]:  # The leaf has shrunk or gone since it was queued.
            _sink(heights, unexplored, size, height, leaf)
            continue
        low, high = regions.low[count], regions.high[count]
        for axis in range(len(low)):
            low[axis], high[axis] = part.rest_low[leaf, axis], part.rest_high[leaf, axis]
        expand(part, leaf, low, high, rng, scratch)
        fix(part, leaf, low, high)
        regions.label[count] = part.label[leaf]
        count += 1
    return count
