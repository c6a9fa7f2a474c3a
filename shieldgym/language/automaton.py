"""Compiles a rule over time to its smallest deterministic monitor.

Each operation on the past needs one counter. The mixes of counters that some run reaches are the
states, and Moore's algorithm then merges those that no future can tell apart.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.language.expression import ACTION, NUMPY, TEMPORAL, Expression, all_of

MAX_STATES = 1024
MAX_ATOMS = 10
_MAX_EXPLORED = 16 * MAX_STATES
_MAX_ENTRIES = 2**24


class Automaton(NamedTuple):
    """A step's *letter* has bit i set if ``atoms[i]`` holds. State 0 is the start."""

    atoms: tuple[Expression, ...]
    """The conditions on one step. ``changed(x)`` stands for x differing across the step."""
    table: Ints
    """``[state, action, letter]`` is the next state, or ``-1 - i`` if that breaks ``parts[i]``."""
    parts: tuple[str, ...]
    words: tuple[str, ...]
    """What each state remembers."""


def compile_rule(rule: Expression, action_names: Sequence[str]) -> Automaton:
    """The monitor of a rule, which is judged after each step."""
    counters = _Counters(rule, action_names)
    reached, table = _explore(counters)
    classes = _merge(table)
    kept = np.unique(classes, return_index=True)[1]
    if len(kept) > MAX_STATES:
        raise counters.too_many(f"{len(kept):,}")
    table = np.where(table[kept] < 0, table[kept], classes[np.maximum(table[kept], 0)])
    return Automaton(
        tuple(counters.atoms),
        table.reshape(len(kept), len(action_names), -1).astype(np.int32),
        tuple(map(str, rule.conjuncts())),
        tuple(counters.describe(reached[state]) for state in kept),
    )


class _Counters:
    """Steps the counters of many states under every action and letter at once."""

    def __init__(self, rule: Expression, action_names: Sequence[str]) -> None:
        self._rule, self._names = rule, action_names
        self.atoms: list[Expression] = []
        self.operations: list[Expression] = []
        for part in rule.conjuncts():
            self._collect(part)
        if len(self.atoms) > MAX_ATOMS:
            raise ShieldGymError(
                f"The rule has {len(self.atoms)} different conditions in its parts on the past "
                f"or the action, and the limit is {MAX_ATOMS}. Join some, or drop some."
            )
        self.width = len(action_names) << len(self.atoms)
        self._actions, self._letters = np.divmod(np.arange(self.width), 1 << len(self.atoms))

    def _collect(self, node: Expression) -> None:
        if node.op == "not":
            self._collect(node.args[0])
        elif node.is_temporal:
            for arg in node.args:
                if arg.is_condition:
                    self._collect(arg)
            if node.op in TEMPORAL and node not in self.operations:
                self.operations.append(node)
        elif node.op in ("and", "or") and ACTION in node.names:
            for arg in node.args:
                self._collect(arg)
        is_atom = node.op == "changed" or not (node.is_temporal or node.op == "not")
        joins_action = node.op in ("and", "or") and ACTION in node.names
        if is_atom and not joins_action and node.names - {ACTION} and node not in self.atoms:
            self.atoms.append(node)

    def step(self, states: Ints) -> tuple[Ints, Ints]:
        """The next counters, ``(N, width, c)``, and the first part that each step breaks, or -1."""
        following = np.empty((len(states), self.width, len(self.operations)), np.int64)

        def holds(node: Expression) -> Any:
            if node.op in TEMPORAL:
                entry = self.operations.index(node)
                now = [holds(arg) for arg in node.args if arg.is_condition]
                result, following[:, :, entry] = self._count(node, states[:, entry, None], now)
                return result
            if node in self.atoms:
                return self._atom(node)
            if node.op in ("and", "or", "not"):
                return NUMPY[node.op](*map(holds, node.args))
            return node({ACTION: self._actions})

        broken = np.full(following.shape[:2], -1)
        for index, part in reversed(list(enumerate(self._rule.conjuncts()))):
            broken = np.where(holds(part), broken, index)
        return following, broken

    def _atom(self, node: Expression) -> Bools:
        return np.asarray(self._letters >> self.atoms.index(node) & 1 == 1)

    def _count(self, node: Expression, old: Ints, now: list[Any]) -> tuple[Any, Any]:
        """An operation's truth, and its new counter. Every counter starts at 0."""
        steps = min(int(node.args[-1].value), 2**62)
        match node.op, len(node.args):
            case "prev", _:
                return old == 1, now[0]
            case "once", 1:
                return ((old == 1) | now[0],) * 2
            case "once", _:  # The further steps for which it stays true.
                return (old > 0) | now[0], np.where(now[0], steps - 1, np.maximum(old - 1, 0))
            case "held", _:
                return (old == steps - 1) & now[0], np.minimum(old + 1, steps - 1) * now[0]
            case "since", _:
                return ((old == 1) & now[0] | now[1],) * 2
        if node.args[0].name == ACTION:
            return (old > 0) & (old != self._actions + 1), self._actions + 1
        return (old == 1) & self._atom(node), 1

    def describe(self, state: tuple[int, ...]) -> str:
        facts = [self._fact(*pair) for pair in zip(self.operations, state, strict=True) if pair[1]]
        return "; ".join(dict.fromkeys(facts)) or "nothing to remember"

    def _fact(self, node: Expression, count: int) -> str:
        subject, steps = node.args[0], int(node.args[-1].value)
        match node.op, len(node.args):
            case "prev", _:
                return f"{subject} held in the last step"
            case "once", 1:
                return f"{subject} has held"
            case "once", _:
                return f"{subject} held {_steps(steps - count)} ago"
            case "held", _:
                return f"{subject} has held for {'at least ' * (count == steps - 1)}{_steps(count)}"
            case "since", _:
                return f"{subject} has held since {node.args[1]}"
        if subject.name == ACTION:
            return f"the last action was {self._names[count - 1]}"
        return "the first step is over"

    def too_many(self, count: str | None = None) -> ShieldGymError:
        def size(node: Expression) -> int:
            if node.args[-1].op == "number":
                return int(node.args[-1].value)
            return len(self._names) + 1 if node.args[0].name == ACTION else 2

        count = count or f"up to {min(math.prod(map(size, self.operations)), 10**18):,}"
        return ShieldGymError(
            f"The rule {quoted(str(self._rule))} needs {count} monitor states, and the limit is "
            f"{MAX_STATES:,}. Use shorter windows, or fewer of them."
        )


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"


def _explore(counters: _Counters) -> tuple[list[tuple[int, ...]], Ints]:
    """The counters that a run can reach without breaking the rule, and the table between them."""
    numbers = {(0,) * len(counters.operations): 0}
    reached, rows, done = list(numbers), [], 0
    while done < len(reached):
        too_large = len(reached) * counters.width * len(counters.operations) > _MAX_ENTRIES
        if len(reached) > _MAX_EXPLORED or len(rows) > 2 * MAX_STATES or too_large:
            raise counters.too_many()
        states, done = np.array(reached[done:], np.int64), len(reached)
        following, broken = counters.step(states)
        row = -1 - broken
        keys = list(map(tuple, following[broken < 0].tolist()))
        reached += [key for key in dict.fromkeys(keys) if key not in numbers]
        numbers.update((key, number) for number, key in enumerate(reached[done:], done))
        row[broken < 0] = [numbers[key] for key in keys]
        rows.append(row)
    return reached, np.concatenate(rows)


def _merge(table: Ints) -> Ints:
    """A class for each state, numbered in the order in which they first occur."""
    columns = np.unique(np.maximum(table, -1), axis=1)
    classes: Ints = np.zeros(len(table), np.int64)
    while True:
        futures = np.append(classes, -1)[columns]
        seen: dict[bytes, int] = {}
        rows = map(bytes, np.ascontiguousarray(futures))
        finer = np.array([seen.setdefault(row, len(seen)) for row in rows])
        if finer.max() == classes.max():
            return finer
        classes = finer


def split_rule(rule: Expression) -> tuple[Expression, Expression | None]:
    """The part that one step's result decides alone, and the part that needs a monitor, if any."""
    if not rule.needs_monitor:
        return rule, None
    parts = rule.conjuncts()
    return (
        all_of([part for part in parts if not part.needs_monitor]),
        all_of([part for part in parts if part.needs_monitor]),
    )
