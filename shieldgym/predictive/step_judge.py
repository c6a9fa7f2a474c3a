"""Judges one step at a time. `Safety.judge` does the same, but numpy is slow on one row."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.arrays import Floats
from shieldgym.shields.memory import Step
from shieldgym.spec.expression import NUMPY, Expression
from shieldgym.spec.rules.info import info_number, is_info
from shieldgym.wrappers.memory import as_reward

Value = Callable[[list[float], tuple[Any, ...]], Any]
"""Of the state after a step, and of what ``step`` returned."""

_ON_NUMBERS: Mapping[str, Callable[..., Any]] = {
    **NUMPY,
    **{"and": operator.and_, "or": operator.or_, "not": operator.not_, "abs": abs},
}


class StepJudge:
    """Decides whether steps keep the rule."""

    def __init__(self, safety: Safety, names: Sequence[str]) -> None:
        self.safety = safety
        self.remembers = safety.monitor is not None or bool(safety.totals)
        simple = None if self.remembers else safety.expression
        self._holds = None if simple is None else _compiled(simple, names)
        self.measured = (*names, *safety.info_names)
        """The numbers of a step that a margin can keep clear of the rule's limits."""
        conditions = [] if safety.expression is None else safety.expression.conjuncts()
        self._on_info = [
            condition
            for condition in conditions
            if condition.names <= set(self.measured) and any(map(is_info, condition.names))
        ]

    def reads(self, name: str) -> bool:
        """Whether `are_clear` may depend on one of the `measured` numbers."""
        if self.safety.function is not None:
            return True
        return any(
            c is not None and name in c.names for c in (self.safety.on_states, *self._on_info)
        )

    def are_clear(self, measures: Floats) -> bool:
        """Whether the rule's conditions on states and on the info hold in each column."""
        values = dict(zip(self.measured, measures, strict=True))
        states = measures[: len(measures) - len(self.safety.info_names)]
        on_info = (np.all(condition(values)) for condition in self._on_info)
        return bool(self.safety.of_states(states).all()) and all(on_info)

    def judge(
        self, memory: Floats, before: Floats, column: int, after: Floats, result: tuple[Any, ...]
    ) -> tuple[bool, Floats]:
        """Whether a step of the unwrapped environment is safe, and the rule's memory after it."""
        if self._holds is not None:
            state = after.tolist()
            is_number = not math.isnan(sum(state)) or not np.isnan(after).any()
            return is_number and self._holds(state, result), memory
        parts = before, column, after, as_reward(result[1]), bool(result[2])
        arrays: list[Any] = [np.array([part]) for part in parts]
        unsafe, following = self.safety.judge(
            memory[None], Step(*arrays)._replace(info=[result[4]])
        )
        return not unsafe[0], following[0]


def _compiled(expression: Expression, names: Sequence[str]) -> Value:
    """The expression as nested closures."""
    op, name = expression.op, expression.name
    if op == "name":
        if is_info(name):
            return lambda state, result: info_number(name, result[4])
        if name == "reward":
            return lambda state, result: as_reward(result[1])
        if name == "terminated":
            return lambda state, result: 1.0 if result[2] else 0.0
        index = names.index(name)
        return lambda state, result: state[index]
    if not expression.args:
        constant = expression({})
        return lambda state, result: constant
    first, *others = (_compiled(arg, names) for arg in expression.args)
    if op == "**":  # A whole power is a product, whose last bits differ from those of `pow`.
        power = Expression(op, (Expression("name", name="base"), expression.args[1]))
        return lambda state, result: power({"base": first(state, result)})
    apply = _ON_NUMBERS[op]
    if not others:
        return lambda state, result: apply(first(state, result))
    (second,) = others
    return lambda state, result: apply(first(state, result), second(state, result))
