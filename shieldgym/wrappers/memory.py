"""A shield's memory along running episodes: for a batch, and in plain Python for a single one.

Both keep the state that the memory goes with. Meeting another one means that it was set from
outside, which each register is told.
"""

import functools
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.shields.partition import PartitionShield

Rows = Ints | Bools | slice
ALL = slice(None)

_REMEMBERED_ANSWERS = 2**15


def reads(shield: Shield) -> frozenset[str]:
    """The fields of a `Step` that the shield's memory depends on."""
    return frozenset().union(*(register.reads for register in shield.spec.memory))


def features(shield: Shield, values: Floats) -> Floats:
    """``(N, f)``: rows of memory as an agent sees them."""
    parts = [r.features(x) for r, x in zip(shield.spec.memory, values.T, strict=True)]
    return np.hstack([np.empty((len(values), 0)), *parts])


def _after_jump(shield: Shield, values: Floats) -> Floats:
    pairs = zip(shield.spec.memory, values.T, strict=True)
    return np.column_stack([register.after_jump(x) for register, x in pairs])


class BatchMemory:
    """The memory of N episodes. With a plain shield it only looks states up."""

    def __init__(self, shield: Shield, count: int) -> None:
        self.shield, self._remembers = shield, bool(shield.spec.memory)
        self.values: Floats = np.tile(shield.start_memory(), (count, 1))
        self._states = np.zeros((count, len(shield.variables)))
        self._labels = np.zeros(count, np.int64)
        self._begun, self._labelled = np.zeros((2, count), bool)

    def look(self, states: Floats, rows: Rows = ALL) -> tuple[Ints, Bools]:
        """The labels and the masks of the states that some episodes are now in."""
        states = self.shield.as_states(states)
        if not self._remembers:
            return self.shield.look(states, np.empty((len(states), 0)))
        labels, masks = self.shield.look(states, self.meet(states, rows))
        self._labels[rows] = labels
        return labels, masks

    def meet(self, states: Floats, rows: Rows = ALL) -> Floats:
        """The memory that goes with the states, for a caller that looks them up by itself."""
        values, moved = self.values[rows], states != self._states[rows]
        if moved.any() and (jumped := moved.any(axis=1) & self._begun[rows]).any():
            values[jumped] = _after_jump(self.shield, values[jumped])
            self.values[rows] = values
        self._states[rows] = states
        self._begun[rows] = self._labelled[rows] = True
        return values

    def follow(self, step: Step, rows: Rows = ALL) -> None:
        """Take note of a step of some episodes."""
        if not self._remembers or not len(step.actions):
            return
        if not self._labelled[rows].all() or (step.before != self._states[rows]).any():
            self.look(step.before, rows)
        self.values[rows] = self.shield.advance(self.values[rows], self._labels[rows], step)
        self._states[rows], self._labelled[rows] = step.after, False

    def restart(self, which: Bools) -> None:
        if self._remembers and which.any():
            self.values[which] = self.shield.start_memory()
            self._begun[which] = self._labelled[which] = False

    def restore(self, values: Floats) -> None:
        self.values, self._labelled[:] = values, False

    def keep(self, which: Bools) -> None:
        if self._remembers:
            for name in ("values", "_states", "_labels", "_begun", "_labelled"):
                setattr(self, name, getattr(self, name)[which])

    def features(self) -> Floats:
        return features(self.shield, self.values)


class SingleMemory:
    """The memory of one episode under a grid or a tree.

    numpy is slow on one row, so it keeps the registers' answers.
    """

    def __init__(self, shield: PartitionShield) -> None:
        self.shield = shield
        self._start = tuple(shield.start_memory().tolist())
        self._by_action = reads(shield) <= {"actions"}
        self._on_grid = any(r.name in shield.spec.grid.names for r in shield.spec.memory)
        self._keep_answers()
        self.restart()

    def restart(self) -> None:
        self.values: tuple[float, ...] = self._start
        self._state: list[float] | None = None
        self._label: int | None = None

    def restore(self, values: Floats) -> None:
        self.values, self._label = tuple(values.tolist()), None

    def look(self, state: list[float]) -> tuple[int, Any]:
        """The label of the present state, and its int8 mask, or None if it allows nothing."""
        if state != self._state:
            self.shield.as_states(state)
            if self._state is not None:
                self.values = tuple(_after_jump(self.shield, np.array([self.values]))[0].tolist())
        row = np.array([self.values]) if self._on_grid else None
        self._state, self._label = state, self.shield.label(state, row)
        return self._label, self._mask(self.values, self._label)

    def follow(self, before: list[float], action: int, after: list[float], result: Any) -> None:
        """Take note of a step, as `single_step` takes it."""
        label = self._label
        if label is None or before != self._state:
            label = self.look(before)[0]
        if self._by_action:
            self.values = self._next(self.values, label, action)
        else:
            step = single_step(before, action, after, result)
            self.values = self._advance(self.values, label, action, step)
        self._state, self._label = after, None

    def features(self) -> Floats:
        row: Floats = self._features(self.values)
        return row

    def _keep_answers(self) -> None:
        cached = functools.lru_cache(_REMEMBERED_ANSWERS)
        self._mask, self._next = cached(self._allow), cached(self._advance)
        self._features = cached(self._show)

    def _allow(self, values: tuple[float, ...], label: int) -> Any:
        masks = self.shield.masks[[label]]
        for register, value in zip(self.shield.spec.memory, values, strict=True):
            masks = register.allow(np.array([value]), np.array([label]), masks)
        return masks[0].astype(np.int8) if masks.any() else None

    def _advance(
        self, values: tuple[float, ...], label: int, action: int, step: Step | None = None
    ) -> tuple[float, ...]:
        unread = [0.0] * len(self.shield.variables)
        step = step or single_step(unread, action, unread, (0.0, False, {}))
        return tuple(self.shield.advance(np.array([values]), np.array([label]), step)[0].tolist())

    def _show(self, values: tuple[float, ...]) -> Any:
        return features(self.shield, np.array([values]))[0]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_mask", "_next", "_features")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._keep_answers()


def single_step(before: list[float], column: int, after: list[float], result: Any) -> Step:
    """One step as a batch. ``result`` is its reward, ``terminated`` and info."""
    reward, terminated, info = result
    parts: tuple[Any, ...] = before, column, after, as_reward(reward), bool(terminated)
    arrays: list[Any] = [np.array([part]) for part in parts]
    return Step(*arrays)._replace(info=[info])


def as_reward(reward: Any) -> float:
    """A reward as one number. A vector of them is NaN, on which no comparison holds."""
    return float(np.ravel(reward)[0]) if np.size(reward) == 1 else np.nan
