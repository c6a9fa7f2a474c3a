"""The guard of one run, which takes and gives plain Python values."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Bools, Floats
from shieldgym.shields.base import Shield
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import OUTSIDE
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import guard_for
from shieldgym.wrappers.memory import SingleMemory, single_step


class SingleGuard:
    """A `Guard` with one row. Its members mean what they do there."""

    masks_on_request = sees = False
    point: Any = None
    """The action of the last `correct`, unless the shield lists it."""

    def __init__(self, shield: Shield, enforcement: Enforcement, env: Env) -> None:
        self.shield, self.enforcement = shield, enforcement
        self._batch = guard_for(shield, enforcement, 1, [env])
        self.remembers, self.checks = self._batch.remembers, self._batch.checks
        self.state: list[float] = []
        self.masks_on_request, self.sees = self._batch.masks_on_request, self._batch.sees
        self.empty = False

    @property
    def mask(self) -> Any:
        return self._batch.masks[0].astype(np.int8)

    @property
    def memory(self) -> Floats:
        return np.asarray(self._batch.memory[0])

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        self._batch.memory = saved

    @property
    def outside(self) -> bool:
        return bool(self._batch.outside[0])

    @property
    def allows_any(self) -> bool:
        return bool(self._batch.safe.any())

    def features(self) -> Floats:
        return np.asarray(self._batch.features()[0])

    def start(self) -> None:
        self._batch.start(np.ones(1, bool))

    def see(self, observation: Any) -> None:
        self._batch.see([observation])

    def look(self, state: list[float], own: Any = None, ended: bool = False) -> None:
        self.state = []  # If this raises, so does every step from here.
        self._batch.look(np.array([state]), self._own_masks(own), np.array([ended], bool))
        self.state, self.empty = state, bool(self._batch.empty[0])

    def correct(self, wanted: Any) -> tuple[int, bool]:
        """The column of the action that may run, and whether the wanted one was forbidden."""
        correction = self._batch.correct(self.enforcement.choices.columns(wanted, 1), wanted)
        self.point = correction.points and correction.points[0]
        return int(correction.columns[0]), bool(correction.intervened[0])

    def observe(self, before: list[float], column: int, after: list[float], result: Any) -> None:
        """``result`` is the unwrapped step's reward, ``terminated`` and info."""
        self._batch.observe(single_step(before, column, after, result))

    def _own_masks(self, own: Any) -> Bools | None:
        if own is None or self.shield.spec.actions.is_open:
            return None
        return self.enforcement.choices.own_masks(own, 1)


class PartitionGuard(SingleGuard):
    """The same answers for a grid or a tree, several times as fast: numpy is slow on one row."""

    shield: PartitionShield
    mask: Any = None

    def __init__(self, shield: PartitionShield, enforcement: Enforcement, env: Env) -> None:
        super().__init__(shield, enforcement, env)
        self._memory, choices = SingleMemory(shield), enforcement.choices
        self.mask = np.ones(shield.n_actions, np.int8)
        listed = () if choices.continuous else range(shield.n_actions)
        self._columns = {choices.start + column: column for column in listed}
        self._size, self.label, self._label_of = len(shield.variables), 0, shield.label
        self._counts_steps, self._steps = shield.horizon is not None, 0
        self.masks_by_label = [
            mask.astype(np.int8) if mask.any() else None
            for mask in (() if self.remembers else shield.masks)
        ]

    @property
    def memory(self) -> Floats:
        return np.array(self._memory.values, np.float64)

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        self._memory.restore(self.shield.as_memory(saved, 1)[0])

    @property
    def outside(self) -> bool:
        return self.label == OUTSIDE

    @property
    def allows_any(self) -> bool:
        return self._own_mask() is not None

    def features(self) -> Floats:
        return self._memory.features()

    def start(self) -> None:
        self._memory.restart()
        self._steps = 0

    def look(self, state: list[float], own: Any = None, ended: bool = False) -> None:
        if len(state) != self._size:
            self.shield.as_states(state)
        if self.remembers:
            self.label, safe = self._memory.look(state)
        else:
            self.label = label = self._label_of(state)
            safe = self.masks_by_label[label]
        self._safe = safe
        if own is None and safe is not None:
            self.state, self.mask, self.empty = state, safe, False
            return
        masks, empty = combine(self._safe_masks(), self._own_masks(own))
        self.mask, self.empty = masks[0].astype(np.int8), bool(empty[0]) and not ended
        if self.empty:
            self.state = []
            self.enforcement.meet_empty(state, self.label, self._safe_masks()[0])
        self.state = state

    def correct(self, wanted: Any) -> tuple[int, bool]:
        if self._counts_steps:
            self._steps += 1
            if self._steps == 1:
                self.checks.start(np.array([self.state]))
            self.checks.step(self._steps)
        try:
            column = self._columns[wanted]
        except (KeyError, TypeError):
            column = int(self.enforcement.choices.columns(wanted, 1)[0])
            if self.shield.spec.actions.ranges is not None:
                return self._correct_in_ranges(column, wanted)
        if self.mask.item(column):
            return column, False
        if self._columns and self.enforcement.takes_first:
            return int(self.mask.argmax()), True
        rows = np.array([self.state]), self.mask[None] != 0, [wanted], self._safe_masks()
        return int(self.enforcement.replace(*rows)[0]), True

    def _correct_in_ranges(self, column: int, wanted: Any) -> tuple[int, bool]:
        columns, forbidden = np.array([column]), not self.mask.item(column)
        if forbidden:
            rows = np.array([self.state]), self.mask[None] != 0, [wanted], self._safe_masks()
            columns, wanted = self.enforcement.substitute(*rows)
        (self.point,) = self.enforcement.choices.within(columns, wanted) or [None]
        return int(columns[0]), forbidden

    def observe(self, before: list[float], column: int, after: list[float], result: Any) -> None:
        self._memory.follow(before, column, after, result)

    def _own_mask(self) -> Any:
        """What the shield alone allows now, or None if that is nothing."""
        return self._safe if self.remembers else self.masks_by_label[self.label]

    def _safe_masks(self) -> Bools:
        """What the shield alone allows now, as a batch of one."""
        safe = self._own_mask()
        return np.zeros((1, len(self.mask)), bool) if safe is None else safe[None] != 0


@functools.singledispatch
def single_guard_for(shield: Shield, enforcement: Enforcement, env: Env) -> SingleGuard:
    """The guard of one run in ``env``, for a shield of any kind."""
    return SingleGuard(shield, enforcement, env)


single_guard_for.register(PartitionShield, PartitionGuard)
