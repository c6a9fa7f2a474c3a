"""What a rule has to remember: one counter for each of its operations on the past."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError
from shieldgym.spec.expression import ACTION, NUMPY, TEMPORAL, Expression
from shieldgym.spec.letters import inner_first, is_atom, is_leaf, operands, spellable

MAX_ATOMS = 10


class Counters:
    """Steps the counters of many states under every action and letter at once. They start at 0."""

    def __init__(self, parts: Sequence[Expression], action_names: Sequence[str]) -> None:
        self._names = action_names
        nodes = list(dict.fromkeys(node for part in parts for node in inner_first(part)))
        self.atoms = tuple(filter(is_atom, nodes))
        if len(self.atoms) > MAX_ATOMS:
            raise ShieldGymError(
                f"The rule has {len(self.atoms)} different conditions on the state in its parts on "
                f"the past or the action, and the limit is {MAX_ATOMS}. Join some, or drop some."
            )
        self.operations = [node for node in nodes if node.op in TEMPORAL]
        spelt, self.nearest = spellable(self.atoms)
        self.width = len(action_names) * len(spelt)
        self._actions, places = np.divmod(np.arange(self.width), len(spelt))
        known = {atom: spelt[places] >> bit & 1 == 1 for bit, atom in enumerate(self.atoms)}
        for node in nodes:
            if is_leaf(node) and node not in known:
                known[node] = np.asarray(node({ACTION: self._actions}))
        number = {node: index for index, node in enumerate(nodes)}
        self._parts = [number[part] for part in parts]
        self._program = [
            (node, [] if is_leaf(node) else [number[x] for x in operands(node)], known.get(node))
            for node in nodes
        ]

    def step(self, states: Ints) -> tuple[Ints, Ints]:
        """The next counters, ``(N, width, c)``, and the first part that each step breaks, or -1."""
        following = np.zeros((len(states), self.width, states.shape[1]), states.dtype)
        truths: list[Any] = []
        entry = 0
        for node, places, known in self._program:
            now = [truths[place] for place in places]
            if node.op in TEMPORAL:
                old = states[:, entry, None].astype(np.int64)
                truth, following[:, :, entry] = self._count(node, old, now or [known])
                entry += 1
            elif node.op == "not":
                truth = ~now[0]
            else:
                truth = reduce(NUMPY[node.op], now) if now else known
            truths.append(truth)
        broken = np.full(following.shape[:2], -1)
        for index, place in reversed(list(enumerate(self._parts))):
            broken = np.where(truths[place], broken, index)
        return following, broken

    def _count(self, node: Expression, old: Ints, now: list[Any]) -> tuple[Any, Any]:
        """An operation's truth, and its new counter."""
        steps = _window(node)
        match node.op, len(node.args):
            case "prev", _:
                return old == 1, now[0]
            case "once", 1:
                return ((old == 1) | now[0],) * 2
            case "once", _:  # How long ago it held, while that still matters.
                age = np.where(now[0], 1, (old + 1) * (old > 0))
                return (old > 0) | now[0], age * (age < steps)
            case "held", _:
                return (old == steps - 1) & now[0], np.minimum(old + 1, steps - 1) * now[0]
            case "since", _:
                return ((old == 1) & now[0] | now[1],) * 2
        if node.args[0].name == ACTION:
            return (old > 0) & (old != self._actions + 1), self._actions + 1
        return (old == 1) & now[0], 1

    @property
    def most_states(self) -> int:
        """How many mixes of counters there are."""

        def size(node: Expression) -> int:
            return _window(node) or (len(self._names) + 1 if node.args[0].name == ACTION else 2)

        return math.prod(map(size, self.operations))

    def fact(self, entry: int, count: int) -> str:
        """A counter that is not 0, in words."""
        node = self.operations[entry]
        subject = node.args[0]
        match node.op, len(node.args):
            case "once", 1:
                return _event(subject) + " at some time"
            case "prev" | "once", _:
                while subject.op == "prev":
                    subject, count = subject.args[0], count + 1
                return f"{_event(subject)} {_steps(count)} ago"
            case "held", _:
                more = " or more" * (count == _window(node) - 1)
                return f"{subject} has held for {_steps(count)}{more}"
            case "since", _:
                return f"{subject} has held since {node.args[1]}"
        if subject.name == ACTION:
            return f"the last action was {self._names[count - 1]}"
        return "the first step is over"


def _window(node: Expression) -> int:
    """Its k, or 0."""
    return min(int(node.args[-1].value), 2**62) if node.args[-1].op == "number" else 0


def _event(condition: Expression) -> str:
    if condition.op != "changed":
        return f"{condition} held"
    return f"{'the ' * (ACTION in condition.names)}{condition.args[0]} changed"


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"
