"""Recovery plans: the register that remembers the rest of a sequence of actions."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.memory import Register, Step, one_hot

NO_PLAN = 0


class Plans(Register):
    """The recovery plan that a run is following, by its number.

    Plan p takes ``actions[p]``, and continues as the earlier plan ``rests[p]``. Plan 0 is empty,
    and its action is -1. If a label allows an action a, then a followed by the plan
    ``follow_ups[label, a]`` is safe from the whole cell, and ends in a cell that allows something.
    So a run can always either continue its plan, or start one from its present cell. Where the
    label does not allow the action, the follow-up is -1.
    """

    kind = "plans"

    def __init__(self, actions: Ints, rests: Ints, follow_ups: Ints, names: Sequence[str]) -> None:
        self.actions, self.rests, self.follow_ups, self._names = actions, rests, follow_ups, names

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"actions"})

    @property
    def label_data(self) -> Ints:
        return self.follow_ups

    def describe_label(self, label: int, action: int) -> str:
        plan = self.follow_ups[label, action]
        return f"then {self.describe(plan)}" if plan > NO_PLAN else ""

    def holds(self, values: Floats) -> Bools:
        return np.isin(values, np.arange(len(self.actions)))

    def allow(self, values: Floats, labels: Ints, masks: Bools) -> Bools:
        planned = np.where(labels == -1, -1, self.actions[values.astype(np.intp)])
        allowed: Bools = masks | np.equal.outer(planned, np.arange(masks.shape[1]))
        return allowed

    def advance(self, values: Floats, labels: Ints, step: Step) -> Floats:
        held = values.astype(np.intp)
        going_on = np.where(self.actions[held] == step.actions, self.rests[held], NO_PLAN)
        fresh = np.where(labels < 0, -1, self.follow_ups[np.maximum(labels, 0), step.actions])
        return np.where(fresh < 0, going_on, fresh).astype(np.float64)

    def after_jump(self, values: Floats) -> Floats:
        return np.full_like(values, NO_PLAN)

    def features(self, values: Floats) -> Floats:
        return one_hot(self.actions[values.astype(np.intp)], len(self._names))

    def sequence(self, plan: int) -> list[int]:
        """A plan's actions, in order."""
        actions = []
        while plan != NO_PLAN:
            actions.append(int(self.actions[plan]))
            plan = int(self.rests[plan])
        return actions

    def describe(self, value: float) -> str:
        runs = itertools.groupby(self.sequence(int(value)))
        stretches = [f"{len(list(run))} x action {self._names[action]}" for action, run in runs]
        return f"the plan {', then '.join(stretches)}" if stretches else "no plan"

    @cached_property
    def longest(self) -> int:
        """The steps of the longest plan, with the action that starts it."""
        return 1 + max(len(self.sequence(plan)) for plan in range(len(self.actions)))

    def summary(self) -> str:
        return f"a recovery plan of up to {self.longest} steps"

    def record(self) -> dict[str, Any]:
        arrays = {"actions": self.actions, "rests": self.rests, "follow_ups": self.follow_ups}
        return {key: array.tolist() for key, array in arrays.items()}
