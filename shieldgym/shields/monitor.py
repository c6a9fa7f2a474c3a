"""Rules over time: the register that holds the state of a rule's monitor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.memory import Register, Step, one_hot
from shieldgym.spec.expression import ACTION, Expression
from shieldgym.spec.grid import Axis
from shieldgym.spec.rules.automaton import Automaton
from shieldgym.spec.rules.info import is_info

_MOST_FEATURES = 32


def before(name: str) -> str:
    """The name by which `Monitor.conditions` read a variable's value before the step."""
    return f"@before {name}"


class Monitor(Register):
    """The state of a rule's automaton. It is an axis of the grid, so masks can depend on it."""

    kind = "monitor"

    def __init__(self, automaton: Automaton, variables: Sequence[str]) -> None:
        self.automaton, self._variables = automaton, tuple(variables)
        self.table = automaton.table

    @property
    def axis(self) -> Axis:
        return Axis(self.name, 0, len(self.table), len(self.table), integer=True)

    @property
    def reads(self) -> frozenset[str]:
        fields = {ACTION: "actions", "reward": "reward", "terminated": "terminated"}
        fields |= {before(name): "before" for name in self._variables}
        fields |= {name: "info" for name in self._names if is_info(name)}
        return frozenset(fields.get(name, "after") for name in self._names)

    @cached_property
    def _names(self) -> set[str]:
        return {ACTION}.union(*(condition.names for condition in self.conditions))

    @cached_property
    def conditions(self) -> list[Expression]:
        """For each bit of a letter, a condition on the values of one step."""
        return [
            Expression("!=", (atom.args[0], Expression("name", name=before(atom.args[0].name))))
            if atom.op == "changed"
            else atom
            for atom in self.automaton.atoms
        ]

    def letters(self, step: Step) -> Ints:
        values = step.values(self._variables, self._names) | {ACTION: step.actions}
        values |= zip(map(before, self._variables), step.before.T, strict=True)
        letters = np.zeros(len(step.actions), np.int64)
        for bit, condition in enumerate(self.conditions):
            letters |= np.asarray(condition(values), np.int64) << bit
        return letters

    def outcomes(self, values: Floats, step: Step) -> Ints:
        """The next state of each run. If a step breaks part i of the rule, it is ``-1 - i``."""
        found: Ints = self.table[values.astype(np.intp), step.actions, self.letters(step)]
        return found

    def broken_part(self, outcome: int) -> str:
        return self.automaton.parts[-1 - outcome]

    def holds(self, values: Floats) -> Bools:
        return np.isin(values, np.arange(len(self.table)))

    def allow(self, values: Floats, labels: Ints, masks: Bools) -> Bools:
        """Even outside the bounds, no action is allowed that is certain to break the rule."""
        allowed: Bools = masks & self._possible[values.astype(np.intp)]
        return allowed

    def advance(self, values: Floats, labels: Ints, step: Step) -> Floats:
        """A step that breaks the rule leaves the state as it was."""
        following = self.outcomes(values, step)
        return np.where(following < 0, values, following)

    def features(self, values: Floats) -> Floats:
        count = len(self.table)
        if count <= _MOST_FEATURES:
            return one_hot(values, count)
        digits = values.astype(np.int64)[:, None] >> np.arange(count.bit_length()) & 1
        return np.column_stack([values / count, digits])

    def describe(self, value: float) -> str:
        return self.automaton.words[int(value)]

    def summary(self) -> str:
        return f"the rule's monitor, of {len(self.table)} state{'s' * (len(self.table) > 1)}"

    def record(self) -> dict[str, Any]:
        atoms, table, parts, words = self.automaton
        texts = {"atoms": list(map(str, atoms)), "parts": list(parts), "words": list(words)}
        return {**texts, "table": table.reshape(len(table), -1).tolist()}

    @cached_property
    def _possible(self) -> Bools:
        return np.asarray((self.table >= 0).any(axis=2))
