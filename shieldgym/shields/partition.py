"""What grid and tree shields have in common: regions of a box, each with a set of actions."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield
from shieldgym.shields.spec import GridSpec


class PartitionShield(Shield):
    """Each cell or leaf has a label, which is a row of ``action_sets``."""

    spec: GridSpec

    def mask(self, state: ArrayLike, memory: ArrayLike | None = None) -> Bools:
        states = self.as_states(state)
        if states.ndim == 2 or self.spec.memory:
            return super().mask(states, memory)
        mask: Bools = self.masks[self.label(states.tolist())].copy()
        return mask

    def allowed(self, states: Floats, memory: Floats) -> Bools:
        return self.look(states, memory)[1]

    def look(self, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
        """The labels and the masks of ``(N, k)`` states, each with its row of memory."""
        if len(states) == 1:
            labels: Ints = np.array([self.label(states[0].tolist(), memory)])
        else:
            labels = self.labels_at(states, memory)
        masks = self.masks.take(labels, axis=0)
        for register, values in zip(self.spec.memory, memory.T, strict=True):
            masks = register.allow(values, labels, masks)
        return labels, masks

    def covers_starts(self, states: Floats) -> Bools:
        bounds = (self.spec.provenance.risk or {}).get("starts")
        if not isinstance(bounds, list) or not all(isinstance(x, int) for x in bounds):
            return super().covers_starts(states)
        return np.asarray(np.searchsorted(bounds, self.spec.cells_at(states), "right") % 2 == 1)

    def facts(self) -> dict[str, Any]:
        spec = self.spec
        return {
            "omitted": list(spec.omitted),
            "grid": str(spec.grid),
            "out_of_bounds": spec.outside,
            "transform": spec.transform.text() if spec.transform else None,
        }

    def describe(self) -> list[tuple[str, str]]:
        spec = self.spec
        rows = [*self._size_rows(), ("Grid", str(spec.grid)), ("Outside", spec.outside)]
        formulas = spec.transform.text()["forward"] if spec.transform else {}
        text = ", ".join(f"{name}={formula}" for name, formula in formulas.items())
        return rows + [("Transform", text)] * bool(text)

    @property
    @abstractmethod
    def size(self) -> tuple[int, str]:
        """How many regions it has, and whether they are ``"cells"`` or ``"leaves"``."""

    @abstractmethod
    def with_spec(self, spec: GridSpec) -> "PartitionShield":
        """The same regions and action sets, under another spec with as many axes."""

    @abstractmethod
    def _size_rows(self) -> list[tuple[str, str]]:
        """The first rows of `describe`."""

    @cached_property
    def masks(self) -> Bools:
        """The mask of each label. Label -2 is outside the bounds, and -1 is a state with NaN."""
        outside = np.full(self.n_actions, self.spec.outside == "safe")
        return np.vstack([self.action_sets, outside, np.zeros_like(outside)])

    def masks_with(self, memory: Floats) -> Bools:
        """`masks`, as a run with this memory finds them."""
        labels, masks = np.append(np.arange(len(self.action_sets)), [-2, -1]), self.masks
        for register, value in zip(self.spec.memory, memory, strict=True):
            masks = register.allow(np.full(len(labels), value), labels, masks)
        return masks

    def describe_label(self, label: int) -> list[str]:
        """What each action that a label allows does to the memory, where that depends on it."""
        return [
            f"{self.action_names[action]}: {words}"
            for action in np.flatnonzero(self.action_sets[label]).tolist()
            for register in self.spec.memory
            if (words := register.describe_label(label, action))
        ]

    @cached_property
    def label_keys(self) -> list[bytes]:
        """Equal for two labels only if they allow the same and do the same to the memory."""
        data = [register.label_data for register in self.spec.memory]
        tables = [self.action_sets, *(table for table in data if table is not None)]
        return [b"".join(row.tobytes() for row in rows) for rows in zip(*tables, strict=True)]

    @cached_property
    def allows_any(self) -> Bools:
        """For each label, whether it is in the safe set."""
        return np.asarray(self.masks.any(axis=1))

    def label(self, state: list[float], memory: Floats | None = None) -> int:
        """The row of `masks` for one state, in plain Python: a wrapper calls it at each step."""
        if self.spec.extends:
            state = self.spec.extend(np.array([state], dtype=np.float64), memory)[0].tolist()
        total = sum(state)
        if total != total and any(map(math.isnan, state)):
            return -1
        for column, low, high in self._bounds:
            if not low <= state[column] < high:
                return self._label_beyond(list(state))
        return self._label_inside(state)

    @property
    def labeller(self) -> Callable[[list[float]], int]:
        """`label` for a shield that reads only the state, with as few calls as can be."""
        return self.label

    def _label_beyond(self, point: list[float]) -> int:
        """The label of a point that is past a bound, unless a periodic axis wraps it back."""
        for column, axis in zip(self.spec.columns, self.spec.grid.axes, strict=True):
            point[column] = axis.wrap(point[column])
        if any(map(math.isnan, point)):
            return -1
        inside = all(low <= point[column] < high for column, low, high in self._bounds)
        return self._label_inside(point) if inside else -2

    @abstractmethod
    def labels_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        """The row of `masks` for each of ``(N, k)`` states."""

    @abstractmethod
    def _label_inside(self, point: list[float]) -> int:
        """The label within the bounds. ``point`` follows the spec's `coordinate_names`."""

    @cached_property
    def _bounds(self) -> list[tuple[int, float, float]]:
        pairs = zip(self.spec.columns, self.spec.grid.axes, strict=True)
        return [(column, axis.low, axis.high) for column, axis in pairs]

    def _lookup_arguments(
        self, states: Floats, memory: Floats | None
    ) -> tuple[Floats, Ints, Floats]:
        # One array type means one compiled version of each kernel.
        points = np.require(self.spec.extend(states, memory), np.float64, ["C", "W"])
        return points, np.array(self.spec.columns), self.spec.grid.table

    def _check_labels(self, labels: Ints) -> None:
        if labels.min() < 0 or labels.max() >= len(self.action_sets):
            raise ShieldGymError(
                f"The shield has a bad index: a label outside its {len(self.action_sets)} "
                "action sets."
            )
