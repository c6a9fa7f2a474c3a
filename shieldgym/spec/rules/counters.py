"""Evaluates a rule on one step, given a counter for each of its operators on the past."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError
from shieldgym.spec.expression import ACTION, NUMPY, Expression
from shieldgym.spec.rules.atoms import inner_first, is_atom, is_leaf, operands, spellable
from shieldgym.spec.rules.operators import WITH_COUNTERS

MAX_ATOMS = 10


class Counters:
    """Steps the counters of many states under every action and letter at once. They start at 0."""

    def __init__(self, parts: Sequence[Expression], action_names: Sequence[str]) -> None:
        nodes = list(dict.fromkeys(node for part in parts for node in inner_first(part)))
        self.atoms = tuple(filter(is_atom, nodes))
        if len(self.atoms) > MAX_ATOMS:
            raise ShieldGymError(
                f"The rule has {len(self.atoms)} different conditions on the state in its parts on "
                f"the past or the action, and the limit is {MAX_ATOMS}. Join some, or drop some."
            )
        self.operations = [
            WITH_COUNTERS[x.op](x, action_names) for x in nodes if x.op in WITH_COUNTERS
        ]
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
            if node.op in WITH_COUNTERS:
                old = states[:, entry, None].astype(np.int64)
                operator = self.operations[entry]
                truth, following[:, :, entry] = operator.step(old, now or [known], self._actions)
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

    @property
    def most_states(self) -> int:
        """How many combinations of values the counters have."""
        return math.prod(operator.size for operator in self.operations)
