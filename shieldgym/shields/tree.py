"""A shield as a decision tree (section 4.1 of the paper)."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.file import to_document
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec

MAX_DEPTH = 100_000

Rows = list[tuple[int, float, int, int, int]]


class Nodes(NamedTuple):
    """A tree as parallel arrays. Node 0 is the root, and children come after their parent.

    An inner node goes to ``low`` when the coordinate on ``axis`` is below ``threshold``, and to
    ``high`` otherwise. A leaf has axis -1, and only its ``label`` counts.
    """

    axis: Ints
    threshold: Floats
    low: Ints
    high: Ints
    label: Ints

    def rows(self) -> Rows:
        """A tuple of Python numbers for each node, which a Python loop reads fastest."""
        return list(zip(*(column.tolist() for column in self), strict=True))


class TreeShield(PartitionShield):
    """The result of `compact`. The spec holds the bounds, so no node tests them."""

    def __init__(self, frame: GridSpec, action_sets: Bools, nodes: Nodes) -> None:
        super().__init__(frame, action_sets)
        _check_shape(nodes, len(frame.grid.axes))
        leaf = nodes.axis < 0
        self._check_labels(nodes.label[leaf])
        self.nodes = Nodes(
            nodes.axis.astype(np.int32),
            np.where(leaf, 0.0, nodes.threshold),
            np.where(leaf, -1, nodes.low).astype(np.int32),
            np.where(leaf, -1, nodes.high).astype(np.int32),
            np.where(leaf, nodes.label, -1).astype(np.int32),
        )
        self.n_leaves = int(leaf.sum())
        self.depth = _depth(self.nodes)
        """The most tests between the root and a leaf."""

    def regions(self) -> Iterator[tuple[list[float], list[float], int]]:
        """Each leaf that some state reaches: its lower corner, upper corner and label."""
        axes = self.spec.grid.axes
        pending = [(0, [axis.low for axis in axes], [axis.high for axis in axes])]
        while pending:
            node, lows, highs = pending.pop()
            axis, threshold, low, high, label = self._rows[node]
            if axis < 0:
                yield lows, highs, label
                continue
            if threshold < highs[axis]:
                above = [*lows[:axis], max(threshold, lows[axis]), *lows[axis + 1 :]]
                pending.append((high, above, highs))
            if threshold > lows[axis]:
                below = [*highs[:axis], min(threshold, highs[axis]), *highs[axis + 1 :]]
                pending.append((low, lows, below))

    @property
    def size(self) -> tuple[int, str]:
        return self.n_leaves, "leaves"

    def with_spec(self, spec: GridSpec) -> "TreeShield":
        return TreeShield(spec, self.action_sets, self.nodes)

    def facts(self) -> dict[str, Any]:
        return {"kind": "tree", "n_leaves": self.n_leaves, "depth": self.depth, **super().facts()}

    def _size_rows(self) -> list[tuple[str, str]]:
        return [("Shield", f"a tree of {self.n_leaves:,} leaves, depth {self.depth}")]

    def document(self) -> dict[str, Any]:
        nodes = [list(row[:4]) if row[0] >= 0 else row[4] for row in self._rows]
        return to_document("tree", self.spec, self.action_sets, {"nodes": nodes})

    def labels_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        from shieldgym.shields.lookup import find_leaves

        leaves = find_leaves(
            *self._lookup_arguments(states, memory), self._tests, self.nodes.threshold
        )
        return self._labels_and_codes.take(leaves)

    @property
    def labeller(self) -> Callable[[list[float]], int]:
        bounds, root, slowly = self._bounds, self._linked(), self.label

        def label(state: list[float]) -> int:
            for column, low, high in bounds:
                if not low <= state[column] < high:
                    return slowly(state)
            column, threshold, below, above = root
            while below:
                column, threshold, below, above = below if state[column] < threshold else above
            return above if (total := sum(state)) == total else slowly(state)

        return label

    def _linked(self) -> Any:
        """The root as a list of its column, threshold and children. A leaf ends in its label."""
        nodes: list[list[Any]] = [[0, 0.0, None, row[4]] for row in self._descent]
        for node, (column, threshold, low, high, label) in zip(nodes, self._descent, strict=True):
            if label < 0:
                node[:] = column, threshold, nodes[low], nodes[high]
        return nodes[0]

    def _label_inside(self, point: list[float]) -> int:
        rows = self._descent
        column, threshold, low, high, label = rows[0]
        while label < 0:
            column, threshold, low, high, label = rows[low if point[column] < threshold else high]
        return label

    @cached_property
    def _descent(self) -> Rows:
        """`_rows`, with each axis as its place among the coordinates."""
        return [(self.spec.columns[row[0]], *row[1:]) for row in self._rows]

    @cached_property
    def _rows(self) -> Rows:
        return self.nodes.rows()

    @cached_property
    def _tests(self) -> Ints:
        axis, _, low, high, _ = self.nodes
        itself = np.arange(len(axis))
        children = [np.where(axis < 0, itself, child) for child in (low, high)]
        return np.column_stack([np.maximum(axis, 0), *children]).astype(np.uint32)

    @cached_property
    def _labels_and_codes(self) -> Ints:
        return np.append(self.nodes.label, [-2, -1])

    def __repr__(self) -> str:
        return f"<TreeShield of {self.n_leaves:,} leaves, depth {self.depth}: {self.spec.grid}>"


def _check_shape(nodes: Nodes, n_axes: int) -> None:
    count = len(nodes.axis)
    if not count or any(array.shape != (count,) for array in nodes):
        raise ShieldGymError("The tree has no nodes, or its arrays differ in length.")
    if nodes.axis.min() < -1 or nodes.axis.max() >= n_axes:
        raise ShieldGymError(f"The tree has a bad index: an axis outside the grid's {n_axes}.")
    inner = np.flatnonzero(nodes.axis >= 0)
    children = np.stack([nodes.low[inner], nodes.high[inner]])
    if ((children < 0) | (children >= count)).any():
        raise ShieldGymError(f"The tree has a bad index: a child outside its {count} nodes.")
    if (children <= inner).any():
        raise ShieldGymError("The tree has a cycle: a child that does not come after its parent.")
    if (np.bincount(children.ravel(), minlength=count)[1:] != 1).any():
        raise ShieldGymError("The tree has a bad index: a node with no parent, or with several.")
    if not np.isfinite(nodes.threshold[inner]).all():
        raise ShieldGymError("The tree has a threshold that is NaN or infinite.")


def _depth(nodes: Nodes) -> int:
    level, depth = np.zeros(1, np.int32), 0
    while (inner := level[nodes.axis[level] >= 0]).size:
        level, depth = np.concatenate([nodes.low[inner], nodes.high[inner]]), depth + 1
        if depth > MAX_DEPTH:
            raise ShieldGymError(f"The tree is deeper than the limit of {MAX_DEPTH:,}.")
    return depth
