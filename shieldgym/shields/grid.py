"""A shield that stores the allowed actions of every cell."""

import base64
import zlib
from bisect import bisect_right
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield
from shieldgym.shields.file import to_document
from shieldgym.shields.frame import Frame


def label_type(n_sets: int) -> np.dtype[np.unsignedinteger]:
    """The smallest type that indexes ``n_sets`` action sets."""
    return np.min_scalar_type(max(n_sets - 1, 0))


class GridShield(Shield):
    """The result of `synthesize`: ``labels`` has the grid's shape, and indexes ``action_sets``."""

    def __init__(self, frame: Frame, action_sets: Bools, labels: Ints) -> None:
        super().__init__(frame, action_sets)
        if labels.shape != frame.grid.shape:
            raise ShieldGymError(
                f"The shield's cells {labels.shape} do not match its grid {frame.grid.shape}."
            )
        self._check_labels(labels)
        self.labels: Ints = np.ascontiguousarray(labels, dtype=label_type(len(action_sets)))

    @property
    def n_cells(self) -> int:
        return self.frame.grid.n_cells

    @property
    def edges(self) -> list[Floats]:
        """The bounds of the cells, one array an axis."""
        return [axis.edges for axis in self.frame.grid.axes]

    def counts(self) -> dict[str, int]:
        """How many cells allow each set of actions."""
        totals = np.zeros(len(self.action_sets), np.int64)
        for part in np.array_split(self._flat, self.n_cells // 2**20 + 1):
            totals += np.bincount(part, minlength=len(totals))
        counts: dict[str, int] = {}
        for allowed, total in zip(self.action_sets, totals.tolist(), strict=True):
            name = self.frame.actions.describe(allowed)
            counts[name] = counts.get(name, 0) + total
        return counts

    def document(self) -> dict[str, Any]:
        cells = self.labels.astype(self.labels.dtype.newbyteorder("<"), copy=False)
        packed = base64.b64encode(zlib.compress(cells.ravel().data)).decode()
        return to_document("grid", self.frame, self.action_sets, {"cells": packed})

    def cells_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        """The number of each state's cell; negative outside the bounds and for NaN."""
        from shieldgym.shields.lookup import find_cells

        return find_cells(*self._lookup_arguments(states, memory), self._all_edges)

    def labels_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        cells = self.cells_at(states, memory)
        return np.where(cells < 0, cells, self._flat.take(cells, mode="clip"))

    def label(self, state: list[float], memory: Floats | None = None) -> int:
        total = sum(state)
        if total != total or self.frame.extends:
            return super().label(state, memory)
        return self._label_inside(state)

    def _label_inside(self, point: list[float]) -> int:
        """Here the search also finds a point that is out of bounds, so `label` need not look."""
        cell = 0
        for column, edges, count in self._searches:
            index = bisect_right(edges, point[column])
            if not 0 < index <= count:
                return self._label_beyond(list(point))
            cell = cell * count + index - 1
        return self.labels.item(cell)

    @property
    def _flat(self) -> Ints:
        return self.labels.ravel()

    @cached_property
    def _all_edges(self) -> Floats:
        return np.concatenate(self.edges)

    @cached_property
    def _searches(self) -> list[tuple[int, list[float], int]]:
        pairs = zip(self.frame.columns, self.edges, strict=True)
        return [(column, edges.tolist(), len(edges) - 1) for column, edges in pairs]

    def __repr__(self) -> str:
        return f"<GridShield of {self.n_cells:,} cells: {self.frame.grid}>"
