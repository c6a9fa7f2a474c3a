"""Groups the variables, the action's components and the rule's conjuncts into independent parts.

It reads only the program, which covers every state, action and draw. Two things are in one part
if any path lets one bear on the other, however rarely it is taken.
"""

from collections.abc import Iterable
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from shieldgym.adapters.parts.decisions import FALSE, Decisions
from shieldgym.adapters.traced.simulator import TracedSimulator
from shieldgym.adapters.traced.trace import PRECISION
from shieldgym.spec.expression import Expression
from shieldgym.tracing.programs.folding import selection
from shieldgym.tracing.programs.program import Leaf, NotTraceable


class Group(NamedTuple):
    """One part, in the nodes of the whole step's graph."""

    variables: list[int]
    """Their places in the state."""
    noise: list[int]
    """The places of the noise variables that it reads, the action's components among them."""
    conjuncts: list[Expression]
    outputs: list[int]
    """Its next state, the reward, and whether it ends the episode."""
    fails: int
    """It is 1 where the step raises an error, or was not traced, on account of this part."""


class Split:
    """The ``groups`` of a joint trace. A variable that no conjunct depends on is in none."""

    def __init__(self, simulator: TracedSimulator, rule: Expression) -> None:
        program, self._size = simulator.program(), len(simulator.variables)
        program = program.keeping(range(program.n_outputs))
        self.graph, self._tree = program.graph, program.trees[0]
        self._inputs = [self.graph.input(i) for i in range(self._size)]
        self._outputs = [self._output(i) for i in range(self._size + 2)]
        self._names = [variable.name for variable in simulator.variables]
        # Each part is proven for either precision, so to share that choice ties none together.
        self._precision = [i for i, v in enumerate(simulator.noise or ()) if v.name == PRECISION]
        self._supports: list[frozenset[int]] = []
        self._sets, self._followed = DisjointSet(), set[int]()
        self.groups = self._grouped(rule.conjuncts())

    def _grouped(self, conjuncts: list[Expression]) -> list[Group]:
        graph, reward, end = self.graph, *self._outputs[-2:]
        failure = selection(graph, self._tree, lambda leaf: graph.number(leaf.tag < 0))
        assert failure is not None
        never_ends = [own for own in conjuncts if _forbids_the_end(own)]
        read = {own: self._read_by(own) for own in conjuncts if own not in never_ends}
        for sources in read.values():
            self._tie(sources)
        for source in self._support(failure) | self._support(end if never_ends else failure):
            self._tie([source])
        decisions = Decisions(graph, self._roots)
        failures, ends = decisions.nonzero(failure), decisions.nonzero(end)
        judged = [failures, *[ends] * bool(never_ends)]
        for condition in judged:
            self._tie_within(decisions, condition)
        parts = self._parts()
        own_ends, own_failures = (
            [self._alone(decisions, condition, part) for part in parts]
            for condition in (ends, failures)
        )
        for condition, shares in zip(judged, (own_failures, own_ends), strict=False):
            union = FALSE
            for share in shares:
                union = decisions.either(union, share)
            if union != condition:
                raise NotTraceable("the end of an episode depends on several parts at once")
        groups = []
        for part, ended, failed in zip(parts, own_ends, own_failures, strict=True):
            mine = [own for own, sources in read.items() if sources <= part]
            mine += never_ends * (ended != FALSE)
            if mine or failed != FALSE:
                variables = [i for i, node in enumerate(self._inputs) if node in part]
                noise = [int(graph.nodes[n].value) for n in part.difference(self._inputs)]
                paid = reward if any("reward" in own.names for own in mine) else graph.number(0)
                outputs = [*(self._outputs[i] for i in variables), paid, decisions.as_node(ended)]
                fails = decisions.as_node(failed)
                groups.append(
                    Group(variables, sorted(noise + self._precision), mine, outputs, fails)
                )
        return groups

    def _output(self, index: int) -> int:
        """On a path that fails it may be anything, since every part keeps away from those."""

        def value(leaf: Leaf) -> int | None:
            return None if leaf.tag < 0 else leaf.outputs[index]

        node = selection(self.graph, self._tree, value)
        assert node is not None
        return node

    def _read_by(self, conjunct: Expression) -> frozenset[int]:
        sources = dict(zip(self._names, map(self._support, self._inputs), strict=True))
        sources |= zip(
            ("reward", "terminated"), map(self._support, self._outputs[-2:]), strict=True
        )
        return frozenset().union(*(sources[name] for name in conjunct.names))

    def _support(self, node: int) -> frozenset[int]:
        """The inputs and the noise that a node reads."""
        known = self._supports
        for op, args, value in self.graph.nodes[len(known) : node + 1]:
            is_source = op == "input" or (op == "noise" and value not in self._precision)
            known.append(frozenset([len(known)] * is_source).union(*(known[arg] for arg in args)))
        return known[node]

    def _tie(self, sources: Iterable[int]) -> None:
        """Put sources in one part, with all that the next values of its variables depend on."""
        pending = sorted(sources)
        for source in pending:
            self._sets.add(source)
            self._sets.merge(pending[0], source)
            if source in self._inputs and source not in self._followed:
                self._followed.add(source)
                pending += sorted(self._support(self._outputs[self._inputs.index(source)]))

    def _tie_within(self, decisions: Decisions, condition: int) -> None:
        """Tie the parts together that a condition does not simply join with ``or``."""
        for atom in sorted(decisions.atoms(condition)):
            self._tie(self._support(atom))
        entangled: set[int] = set()
        everything = set(self._sets)
        for part in self._sets.subsets():
            sides = (self._alone(decisions, condition, own) for own in (part, everything - part))
            if decisions.either(*sides) != condition:
                entangled |= part
        self._tie(entangled)

    def _alone(self, decisions: Decisions, condition: int, part: set[int]) -> int:
        """Where a part makes a condition hold, whatever the others do."""
        return decisions.whatever(condition, lambda atom: not self._support(atom) <= part)

    def _parts(self) -> list[set[int]]:
        """In the state's order. A grid needs an axis, so a set with no variable joins the first."""
        parts = sorted(self._sets.subsets(), key=min)
        for part in parts[1:]:
            if part.isdisjoint(self._inputs):
                parts[0] |= part
        return [part for part in parts if not part.isdisjoint(self._inputs)]

    def _roots(self, node: int) -> set[int]:
        sources = self._support(node)
        return {self._sets[own] if own in self._sets else own for own in sources}  # noqa: SIM401


def _forbids_the_end(conjunct: Expression) -> bool:
    if conjunct.names != {"terminated"} or conjunct.needs_monitor:
        return False
    return bool(conjunct({"terminated": 0.0}) and not conjunct({"terminated": 1.0}))
