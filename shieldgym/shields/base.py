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
from shieldgym.shields.memory import Step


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

    @property
    def risk(self) -> float | None:
        """The bound on the chance of an unsafe episode, if the shield was made with ``risk=``."""
        bound = (self.frame.provenance.risk or {}).get("bound")
        return float(bound) if isinstance(bound, int | float) else None

    def mask(self, state: ArrayLike, memory: ArrayLike | None = None) -> Bools:
        """The allowed actions: ``(n_actions,)`` for a state ``(k,)``, or a row each for ``(N, k)``.

        It takes the environment's whole, untransformed state. A NaN allows nothing. With no
        ``memory``, a shield that has one answers for the start of an episode.
        """
        states = self.as_states(state)
        if states.ndim == 1 and not self.frame.memory:
            mask: Bools = self.masks[self.label(states.tolist())].copy()
            return mask
        rows = np.atleast_2d(states)
        masks = self.look(rows, self._as_memory(memory, len(rows)))[1]
        return masks if states.ndim == 2 else masks.reshape(-1)

    def start_memory(self) -> Floats:
        """What the shield remembers at the start of an episode. For most shields it is empty."""
        return np.array([register.start for register in self.frame.memory], np.float64)

    def next_memory(
        self,
        memory: ArrayLike,
        state: ArrayLike,
        action: ArrayLike,
        successor: ArrayLike,
        reward: ArrayLike = 0.0,
        terminated: ArrayLike = False,
    ) -> Floats:
        """The memory after a step, or after a batch of them. ``action`` is an index into a mask."""
        states = self.as_states(state)
        before, after = np.atleast_2d(states), np.atleast_2d(self.as_states(successor))
        try:
            rest = [np.broadcast_to(x, len(before)) for x in (action, reward, terminated)]
            if after.shape != before.shape or not np.isin(rest[0], range(self.n_actions)).all():
                raise ValueError
            step = Step(before, rest[0].astype(np.intp), after, rest[1] * 1.0, rest[2] != 0)
        except (TypeError, ValueError):
            raise ShieldGymError(
                f"Give each state a successor, and an action from 0 to {self.n_actions - 1}."
            ) from None
        rows = self._as_memory(memory, len(before))
        following = self.advance(rows, self.look(before, rows)[0], step)
        return following if states.ndim == 2 else following.reshape(-1)

    def look(self, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
        """The labels and the masks of ``(N, k)`` states, each with its row of memory."""
        if len(states) == 1:
            labels: Ints = np.array([self.label(states[0].tolist(), memory)])
        else:
            labels = self.labels_at(states, memory)
        masks = self.masks.take(labels, axis=0)
        for register, values in zip(self.frame.memory, memory.T, strict=True):
            masks = register.allow(values, labels, masks)
        return labels, masks

    def advance(self, memory: Floats, labels: Ints, step: Step) -> Floats:
        """`next_memory` for checked batches, with the labels that `look` gave before the step."""
        following = np.empty_like(memory)
        for entry, register in enumerate(self.frame.memory):
            following[:, entry] = register.advance(memory[:, entry], labels, step)
        return following

    def _as_memory(self, memory: ArrayLike | None, count: int) -> Floats:
        given = self.start_memory() if memory is None else memory
        try:
            rows = np.broadcast_to(np.asarray(given, np.float64), (count, len(self.frame.memory)))
            if all(r.holds(x).all() for r, x in zip(self.frame.memory, rows.T, strict=True)):
                return rows.copy()
        except (TypeError, ValueError):
            pass
        raise ShieldGymError(
            f"{quoted(memory)} is not a memory of this shield. Take one from start_memory() or "
            "next_memory(), with a row for each state."
        )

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

    def masks_with(self, memory: Floats) -> Bools:
        """`masks`, as a run with this memory finds them."""
        labels, masks = np.append(np.arange(len(self.action_sets)), [-2, -1]), self.masks
        for register, value in zip(self.frame.memory, memory, strict=True):
            masks = register.allow(np.full(len(labels), value), labels, masks)
        return masks

    def describe_label(self, label: int) -> list[str]:
        """What each action that a label allows does to the memory, where that depends on it."""
        return [
            f"{self.action_names[action]}: {words}"
            for action in np.flatnonzero(self.action_sets[label]).tolist()
            for register in self.frame.memory
            if (words := register.describe_label(label, action))
        ]

    @cached_property
    def label_keys(self) -> list[bytes]:
        """Equal for two labels only if they allow the same and do the same to the memory."""
        data = [register.label_data for register in self.frame.memory]
        tables = [self.action_sets, *(table for table in data if table is not None)]
        return [b"".join(row.tobytes() for row in rows) for rows in zip(*tables, strict=True)]

    @cached_property
    def allows_any(self) -> Bools:
        """For each label, whether it is in the safe set."""
        return np.asarray(self.masks.any(axis=1))

    def label(self, state: list[float], memory: Floats | None = None) -> int:
        """The row of `masks` for one state, in plain Python: a wrapper calls it at each step."""
        if self.frame.extends:
            state = self.frame.extend(np.array([state], dtype=np.float64), memory)[0].tolist()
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
    def labels_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        """The row of `masks` for each of ``(N, k)`` states."""

    @abstractmethod
    def _label_inside(self, point: list[float]) -> int:
        """The label within the bounds. ``point`` follows the frame's `coordinate_names`."""

    @cached_property
    def _bounds(self) -> list[tuple[int, float, float]]:
        pairs = zip(self.frame.columns, self.frame.grid.axes, strict=True)
        return [(column, axis.low, axis.high) for column, axis in pairs]

    def _lookup_arguments(
        self, states: Floats, memory: Floats | None
    ) -> tuple[Floats, Ints, Floats]:
        # One array type means one compiled version of each kernel.
        points = np.require(self.frame.extend(states, memory), np.float64, ["C", "W"])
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
