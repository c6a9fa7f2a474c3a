"""A shield that stores the allowed actions of every cell."""

import base64
import zlib
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.file import to_document
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec


def label_type(n_sets: int) -> np.dtype[np.unsignedinteger]:
    """The smallest type that indexes ``n_sets`` action sets."""
    return np.min_scalar_type(max(n_sets - 1, 0))


class GridShield(PartitionShield):
    """The result of `synthesize`: ``labels`` has the grid's shape, and indexes ``action_sets``."""

    def __init__(self, frame: GridSpec, action_sets: Bools, labels: Ints) -> None:
        super().__init__(frame, action_sets)
        if labels.shape != frame.grid.shape:
            raise ShieldGymError(
                f"The shield's cells {labels.shape} do not match its grid {frame.grid.shape}."
            )
        self._check_labels(labels)
        self.labels: Ints = np.ascontiguousarray(labels, dtype=label_type(len(action_sets)))

    @property
    def n_cells(self) -> int:
        return self.spec.grid.n_cells

    @property
    def edges(self) -> list[Floats]:
        """The bounds of the cells, one array per axis."""
        return [axis.edges for axis in self.spec.grid.axes]

    def counts(self) -> dict[str, int]:
        """How many cells allow each set of actions."""
        totals = np.zeros(len(self.action_sets), np.int64)
        for part in np.array_split(self._flat, self.n_cells // 2**20 + 1):
            totals += np.bincount(part, minlength=len(totals))
        counts: dict[str, int] = {}
        for allowed, total in zip(self.action_sets, totals.tolist(), strict=True):
            name = self.spec.actions.describe(allowed)
            counts[name] = counts.get(name, 0) + total
        return counts

    @property
    def size(self) -> tuple[int, str]:
        return self.n_cells, "cells"

    def with_spec(self, spec: GridSpec) -> "GridShield":
        return GridShield(spec, self.action_sets, self.labels)

    def facts(self) -> dict[str, Any]:
        return {"kind": "grid", "n_cells": self.n_cells, "counts": self.counts(), **super().facts()}

    def _size_rows(self) -> list[tuple[str, str]]:
        counts = sorted(self.counts().items(), key=lambda pair: -pair[1])
        rows = [("Shield", f"a grid of {self.n_cells:,} cells")]
        rows += [("", f"{count:>13,} allow {name}") for name, count in counts[:8]]
        return rows + [("", f"and {len(counts) - 8} more sets of actions")] * (len(counts) > 8)

    def document(self) -> dict[str, Any]:
        cells = self.labels.astype(self.labels.dtype.newbyteorder("<"), copy=False)
        packed = base64.b64encode(zlib.compress(cells.ravel().data)).decode()
        return to_document("grid", self.spec, self.action_sets, {"cells": packed})

    def cells_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        """The number of each state's cell; negative outside the bounds and for NaN."""
        from shieldgym.shields.lookup import find_cells, is_worth_compiling

        if not is_worth_compiling(len(states)):
            return self.spec.cells_at(states, memory)
        return find_cells(*self._lookup_arguments(states, memory), self._all_edges)

    def labels_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        cells = self.cells_at(states, memory)
        return np.where(cells < 0, cells, self._flat.take(cells, mode="clip"))

    @property
    def labeller(self) -> Callable[[list[float]], int]:
        searches, labels, slowly = self._searches, self._flat.item, self.label

        def label(state: list[float]) -> int:
            cell = 0
            for column, edges, count in searches:
                index = bisect_right(edges, state[column])
                if not 0 < index <= count:
                    return slowly(state)
                cell = cell * count + index - 1
            return labels(cell) if (total := sum(state)) == total else slowly(state)

        return label

    def _label_inside(self, point: list[float]) -> int:
        cell = 0
        for column, edges, count in self._searches:
            cell = cell * count + bisect_right(edges, point[column]) - 1
        return self.labels.item(cell)

    @property
    def _flat(self) -> Ints:
        return self.labels.ravel()

    @cached_property
    def _all_edges(self) -> Floats:
        return np.concatenate(self.edges)

    @cached_property
    def _searches(self) -> list[tuple[int, list[float], int]]:
        pairs = zip(self.spec.columns, self.edges, strict=True)
        return [(column, edges.tolist(), len(edges) - 1) for column, edges in pairs]

    def __repr__(self) -> str:
        return f"<GridShield of {self.n_cells:,} cells: {self.spec.grid}>"
