"""Turns a shield's bounds and out-of-bounds rule into ordinary tests of its tree."""

import math
from dataclasses import replace

import numpy as np

from shieldgym.shields.tree import Nodes, Rows, TreeShield
from shieldgym.spec.grid import Axis, Grid


def with_bounds_tests(tree: TreeShield) -> TreeShield:
    """An equivalent tree over an unbounded space. Periodic axes stay as they are.

    A bound gets no test if every leaf along it already allows what the outside does. In a shield
    with memory, labels with equal masks may still differ, so the outside gets a new last label.
    """
    axes, outside = tree.spec.grid.axes, tree.masks[-2]
    like_outside = (tree.action_sets == outside).all(axis=1) & (not tree.spec.memory)
    needed: set[tuple[int, float]] = set()
    for lows, highs, label in tree.regions():
        if not like_outside[label]:
            needed.update(enumerate(lows), enumerate(highs))
    # A threshold at or past a bound decides nothing within the bounds, but would beyond them.
    for index, axis in enumerate(axes):
        thresholds = tree.nodes.threshold[tree.nodes.axis == index]
        needed.update([(index, axis.low)] if (thresholds <= axis.low).any() else [])
        needed.update([(index, axis.high)] if (thresholds >= axis.high).any() else [])
    tests = [
        (index, bound, bound == axis.low)
        for index, axis in enumerate(axes)
        for bound in (axis.low, axis.high)
        if (index, bound) in needed and math.isfinite(bound) and not axis.periodic
    ]
    action_sets, label = tree.action_sets, int(like_outside.argmax())
    if tests and not like_outside.any():
        action_sets, label = np.vstack([action_sets, outside]), len(action_sets)
    rows: Rows = []
    for index, bound, outside_is_low in tests:
        leaf, rest = len(rows) + 1, len(rows) + 2
        low, high = (leaf, rest) if outside_is_low else (rest, leaf)
        rows += [(index, bound, low, high, -1), (-1, 0.0, -1, -1, label)]
    inner = tree.nodes._replace(low=tree.nodes.low + len(rows), high=tree.nodes.high + len(rows))
    columns = [
        np.concatenate([np.array([row[i] for row in rows], column.dtype), column])
        for i, column in enumerate(inner)
    ]
    grid = Grid(tuple(a if a.periodic else Axis(a.name, -math.inf, math.inf, 1) for a in axes))
    return TreeShield(replace(tree.spec, grid=grid), action_sets, Nodes(*columns))
