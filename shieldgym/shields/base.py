"""What grid and tree shields have in common."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.files import PathLike
from shieldgym.shields.file import write
from shieldgym.shields.frame import Frame


class Shield(ABC):
    """Says which actions are safe in each state. A shield never changes once it is made.

    Each cell or leaf has a label, which is a row of ``action_sets``.
    """

    def __init__(self, frame: Frame, action_sets: Bools) -> None:
        self.frame = frame
        self.action_sets = np.array(action_sets, dtype=bool)
        self.action_sets.flags.writeable = False
        if self.action_sets.shape[1:] != (len(frame.actions),):
            raise ShieldGymError("The shield's action sets do not match its actions.")

    @property
    def n_actions(self) -> int:
        return len(self.frame.actions)

    @property
    def action_names(self) -> tuple[str, ...]:
        """The actions, in the order of a mask's entries."""
        return self.frame.actions.names

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of a state's entries, in order."""
        return self.frame.names

    @property
    def provenance(self) -> dict[str, Any]:
        """How the shield was made. ``provenance["method"]`` says what it promises."""
        return self.frame.provenance.as_mapping()

    def mask(self, state: ArrayLike) -> Bools:
        """The allowed actions: ``(n_actions,)`` for a state ``(k,)``, or a row each for ``(N, k)``.

        It takes the environment's whole, untransformed state. A NaN allows nothing.
        """
        states = self.as_states(state)
        if states.ndim == 1:
            mask: Bools = self.masks[self.label(states.tolist())].copy()
            return mask
        return self.masks.take(self.labels_at(states), axis=0)

    def save(self, path: PathLike) -> None:
        """Write the shield as JSON. A failed write leaves any earlier file whole."""
        write(self.document(), path)

    @abstractmethod
    def document(self) -> dict[str, Any]:
        """The JSON object of its file. Its ``sha256`` identifies the shield."""

    @cached_property
    def masks(self) -> Bools:
        """The mask of each label. Label -2 is outside the bounds, and -1 is a state with NaN."""
        outside = np.full(self.n_actions, self.frame.outside == "safe")
        return np.vstack([self.action_sets, outside, np.zeros_like(outside)])

    @cached_property
    def allows_any(self) -> Bools:
        """For each label, whether it is in the safe set."""
        return np.asarray(self.masks.any(axis=1))

    def label(self, state: list[float]) -> int:
        """The row of `masks` for one state, in plain Python: a wrapper calls it at each step."""
        if self.frame.transform is not None:
            state = self.frame.extend(np.array([state], dtype=np.float64))[0].tolist()
        total = sum(state)
        if total != total and any(map(math.isnan, state)):
            return -1
        for column, low, high in self._bounds:
            if not low <= state[column] < high:
                return self._label_beyond(list(state))
        return self._label_inside(state)

    def _label_beyond(self, point: list[float]) -> int:
        """The label of a point that is past a bound, unless a periodic axis wraps it back."""
        for column, axis in zip(self.frame.columns, self.frame.grid.axes, strict=True):
            point[column] = axis.wrap(point[column])
        if any(map(math.isnan, point)):
            return -1
        inside = all(low <= point[column] < high for column, low, high in self._bounds)
        return self._label_inside(point) if inside else -2

    @abstractmethod
    def labels_at(self, states: Floats) -> Ints:
        """The row of `masks` for each of ``(N, k)`` states."""

    @abstractmethod
    def _label_inside(self, point: list[float]) -> int:
        """The label within the bounds. ``point`` follows the frame's `coordinate_names`."""

    @cached_property
    def _bounds(self) -> list[tuple[int, float, float]]:
        pairs = zip(self.frame.columns, self.frame.grid.axes, strict=True)
        return [(column, axis.low, axis.high) for column, axis in pairs]

    def _lookup_arguments(self, states: Floats) -> tuple[Floats, Ints, Floats]:
        # One array type means one compiled version of each kernel.
        points = np.require(self.frame.extend(states), np.float64, ["C", "W"])
        return points, np.array(self.frame.columns), self.frame.grid.table

    def as_states(self, state: ArrayLike) -> Floats:
        """One state or a batch as float64, checked for size."""
        try:
            states = np.atleast_1d(np.asarray(state, dtype=np.float64))
        except (TypeError, ValueError):
            raise ShieldGymError(f"A state must be numbers, not {quoted(state)}.") from None
        if states.ndim > 2 or states.shape[-1] != len(self.frame.names):
            size, names = len(self.frame.names), ", ".join(self.frame.names)
            raise ShieldGymError(
                f"This shield reads the whole state ({names}), of shape ({size},) or "
                f"(N, {size}), but got shape {states.shape}."
            )
        return states

    def _check_labels(self, labels: Ints) -> None:
        if labels.min() < 0 or labels.max() >= len(self.action_sets):
            raise ShieldGymError(
                f"The shield has a bad index: a label outside its {len(self.action_sets)} "
                "action sets."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shield":
        return self
