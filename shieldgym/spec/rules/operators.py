"""The operators with which a rule speaks of the past. Each has one counter, which starts at 0.

To add one, write its class here, and list its name in `OPERATORS` and in `expression.TEMPORAL`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.spec.expression import ACTION, COUNT, Expression

Argument = Literal["condition", "discrete", "steps", "optional steps"]


class Operator(ABC):
    """One use of an operator in a rule."""

    arguments: ClassVar[tuple[Argument, ...]] = ("condition",)
    usage: ClassVar[str] = ""
    """The remedy to show if an argument is missing."""

    def __init__(self, node: Expression, action_names: Sequence[str]) -> None:
        self.node, self.subject, self.action_names = node, node.args[0], action_names
        last = node.args[-1]
        self.window = min(int(last.value), 2**62) if last.op == "number" else 0
        """Its number of steps, or 0 if it has none."""

    @property
    def size(self) -> int:
        """How many values its counter can have."""
        return self.window or 2

    @abstractmethod
    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        """Its truth and its new counter, from the old counter and the truths of its conditions."""

    @abstractmethod
    def describe(self, count: int) -> str:
        """What a counter above 0 remembers, in words."""


class Prev(Operator):
    """``prev(p)``. The counter is 1 if p held in the last step."""

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        return old == 1, now[0]

    def describe(self, count: int) -> str:
        return _happened(self.subject, count)


class Once(Operator):
    """``once(p, k)``. The counter says how long ago p held, for as long as that matters."""

    arguments = "condition", "optional steps"

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        truth = (old > 0) | now[0]
        if not self.window:
            return truth, truth
        age = np.where(now[0], 1, (old + 1) * (old > 0))
        return truth, age * (age < self.window)

    def describe(self, count: int) -> str:
        if self.window:
            return _happened(self.subject, count)
        return f"{_event(self.subject)} at some time"


class Held(Operator):
    """``held(p, k)``. The counter says for how many steps p has held, up to k - 1."""

    arguments, usage = ("condition", "steps"), "Write held(p, k), for the last k steps."

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        return (old == self.window - 1) & now[0], np.minimum(old + 1, self.window - 1) * now[0]

    def describe(self, count: int) -> str:
        more = " or more" * (count == self.window - 1)
        return f"{self.subject} has held for {_steps(count)}{more}"


class Since(Operator):
    """``since(p, q)``. The counter is its own truth in the last step."""

    arguments, usage = ("condition", "condition"), "Write since(p, q)."

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        truth = (old == 1) & now[0] | now[1]
        return truth, truth

    def describe(self, count: int) -> str:
        return f"{self.subject} has held since {self.node.args[1]}"


class Changed(Operator):
    """``changed(x)``. For the action, the counter is the last action plus 1.

    For a variable, the step's letter says whether it changed, and the counter is 1 after step 1.
    """

    arguments = ("discrete",)

    @property
    def size(self) -> int:
        return len(self.action_names) + 1 if self.subject.name == ACTION else 2

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        if self.subject.name == ACTION:
            return (old > 0) & (old != actions + 1), actions + 1
        return (old == 1) & now[0], 1

    def describe(self, count: int) -> str:
        if self.subject.name == ACTION:
            return f"the last action was {self.action_names[count - 1]}"
        return "the first step is over"


class Count(Operator):
    """A bound on a total, which is the counter.

    Its arguments are pairs of a condition and what it adds, and then the greatest sum.
    """

    @property
    def size(self) -> int:
        return self.window + 1

    def step(self, old: Ints, now: list[Any], actions: Ints) -> tuple[Any, Any]:
        amounts = (int(number.value) for number in self.node.args[1:-1:2])
        total = old + sum(amount * holds for amount, holds in zip(amounts, now, strict=True))
        return total <= self.window, np.minimum(total, self.window)

    def describe(self, count: int) -> str:
        return f"{count} spent of {self.node}"


OPERATORS: dict[str, type[Operator]] = {
    "prev": Prev,
    "once": Once,
    "held": Held,
    "since": Since,
    "changed": Changed,
}
"""Those that a rule may name."""
WITH_COUNTERS = OPERATORS | {COUNT: Count}


def _happened(condition: Expression, ago: int) -> str:
    while condition.op == "prev":
        condition, ago = condition.args[0], ago + 1
    return f"{_event(condition)} {_steps(ago)} ago"


def _event(condition: Expression) -> str:
    if condition.op != "changed":
        return f"{condition} held"
    return f"{'the ' * (ACTION in condition.names)}{condition.args[0]} changed"


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"
