"""Conditions of a program as ordered binary decision diagrams.

Equal conditions get the same diagram, however the code computed them. So one can tell whether the
end of an episode is an ``or`` over the parts, be it by `any`, by a flag or by a count.
"""

import itertools
from collections.abc import Callable

from shieldgym.tracing.programs.folding import folded
from shieldgym.tracing.programs.program import COMPARISONS, Graph, NotTraceable

FALSE, TRUE = 0, 1
_MOST_CHOICES, _MOST_VALUES = 500_000, 256


class Decisions:
    """A diagram is a number. Its *atoms* are the comparisons of a graph that it asks.

    ``parts(node)`` are the parts that a node reads. One that reads several is taken apart, if that
    can be done. The atoms of a part are asked together, which keeps an ``or`` over parts small.
    """

    def __init__(self, graph: Graph, parts: Callable[[int], set[int]]) -> None:
        self._graph, self._parts, self._order = graph, parts, dict[int, int]()
        self._forks: list[tuple[int, int, int]] = [(-1, FALSE, FALSE), (-1, TRUE, TRUE)]
        """For each diagram, its first atom, and the diagrams where that holds and fails."""
        self._numbers: dict[tuple[int, int, int], int] = {}
        self._ranks: dict[int, tuple[int, int]] = {}
        self._choices: dict[tuple[int, int, int], int] = {}
        self._cases: dict[int, dict[int, int]] = {}
        self._listed: list[bool] = []

    def nonzero(self, node: int) -> int:
        """The diagram of ``node != 0``."""
        return self.choice(self._compared("==", node, self._graph.number(0)), FALSE, TRUE)

    def either(self, one: int, other: int) -> int:
        return self.choice(one, TRUE, other)

    def both(self, one: int, other: int) -> int:
        return self.choice(one, other, FALSE)

    def choice(self, test: int, holds: int, fails: int) -> int:
        """``holds if test else fails``."""
        if test <= TRUE or holds == fails:
            return holds if test else fails
        if (key := (test, holds, fails)) not in self._choices:
            if len(self._choices) > _MOST_CHOICES:
                raise NotTraceable("a condition on several parts is too intricate to take apart")
            forks = [self._forks[own] for own in key]
            atom = min((fork[0] for fork in forks if fork[0] >= 0), key=self._ranks.__getitem__)
            sides = (
                [
                    fork[side] if fork[0] == atom else own
                    for own, fork in zip(key, forks, strict=True)
                ]
                for side in (1, 2)
            )
            self._choices[key] = self._fork(atom, *(self.choice(*side) for side in sides))
        return self._choices[key]

    def atoms(self, diagram: int) -> set[int]:
        return {self._forks[own][0] for own in self._within(diagram)}

    def whatever(self, diagram: int, is_free: Callable[[int], bool]) -> int:
        """The condition under which a diagram holds for all answers to the free atoms."""
        new = {FALSE: FALSE, TRUE: TRUE}
        for own in self._within(diagram):
            atom, holds, fails = self._forks[own]
            sides = new[holds], new[fails]
            new[own] = self.both(*sides) if is_free(atom) else self._fork(atom, *sides)
        return new[diagram]

    def as_node(self, diagram: int) -> int:
        """A node that is 1 where a diagram holds, and 0 elsewhere."""
        nodes = {own: self._graph.number(own) for own in (FALSE, TRUE)}
        for own in self._within(diagram):
            atom, holds, fails = self._forks[own]
            nodes[own] = folded(self._graph, "select", atom, nodes[holds], nodes[fails])
        return nodes[diagram]

    def _within(self, diagram: int) -> list[int]:
        """A diagram's forks, each after those that it leads to."""
        found, pending = set(), [diagram]
        while pending:
            if (own := pending.pop()) > TRUE and own not in found:
                found.add(own)
                pending += self._forks[own][1:]
        return sorted(found)

    def _fork(self, atom: int, holds: int, fails: int) -> int:
        if holds == fails:
            return holds
        if (fork := (atom, holds, fails)) not in self._numbers:
            if atom not in self._ranks:
                part = min(self._parts(atom), default=-1)
                self._ranks[atom] = self._order.setdefault(part, len(self._order)), atom
            self._numbers[fork] = len(self._forks)
            self._forks.append(fork)
        return self._numbers[fork]

    def _compared(self, op: str, left: int, right: int) -> int:
        graph = self._graph
        for side, node in enumerate((left, right)):
            extreme, args, _ = graph.nodes[node]
            if op != "==" and extreme in ("min", "max") and self._is_mixed(node):
                pairs = (((arg, right), (left, arg))[side] for arg in args)
                join = self.both if (extreme == "max") == (side == 0) else self.either
                return join(*(self._compared(op, *pair) for pair in pairs))
        result = FALSE
        cases = itertools.product(self._values(left).items(), self._values(right).items())
        for (a, when), (b, also) in cases:
            known = graph.constant(atom := folded(graph, op, a, b))
            holds = self._fork(atom, TRUE, FALSE) if known is None else int(known)
            result = self.either(result, self.both(self.both(when, also), holds))
        return result

    def _values(self, node: int) -> dict[int, int]:
        """The nodes that a node may come to, each with the condition under which it does."""
        if node not in self._cases:
            cases: dict[int, int] = {}
            for value, when in self._alternatives(node):
                if when != FALSE:
                    cases[value] = self.either(cases.get(value, FALSE), when)
            self._cases[node] = cases if len(cases) <= _MOST_VALUES else {node: TRUE}
        return self._cases[node]

    def _alternatives(self, node: int) -> list[tuple[int, int]]:
        graph = self._graph
        op, args, limit = graph.nodes[node]
        if op in COMPARISONS:
            test = self._compared(op, *args)
            return [(graph.number(1), test), (graph.number(0), self.choice(test, FALSE, TRUE))]
        if op == "select" and (self._is_listed(node) or self._is_mixed(node)):
            test = self.nonzero(args[0])
            holds, fails = map(self._values, args[1:])
            return [
                (value, self.choice(test, holds.get(value, FALSE), fails.get(value, FALSE)))
                for value in holds | fails
            ]
        if not args or not self._is_listed(node):
            return [(node, TRUE)]
        return [
            (
                folded(graph, op, *(value for value, _ in own), value=limit),
                self.both(own[0][1], own[-1][1]),
            )
            for own in itertools.product(*(self._values(arg).items() for arg in args))
        ]

    def _is_mixed(self, node: int) -> bool:
        return len(self._parts(node)) > 1

    def _is_listed(self, node: int) -> bool:
        """Whether it is one of a few numbers, as a flag or a count of flags is."""
        listed = self._listed
        for op, args, _ in self._graph.nodes[len(listed) : node + 1]:
            values = args[1:] if op == "select" else args
            known = op == "number" or op in COMPARISONS
            listed.append(known or (bool(values) and all(listed[arg] for arg in values)))
        return listed[node]
