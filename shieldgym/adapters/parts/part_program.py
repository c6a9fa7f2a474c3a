"""One part's step as a program of its own, with a tree of branches for each of its actions."""

from collections.abc import Iterator, Mapping, Sequence

from shieldgym.adapters.parts.split import Group
from shieldgym.tracing.programs.folding import rewritten
from shieldgym.tracing.programs.program import (
    COMPARISONS,
    UNKNOWN,
    Graph,
    Leaf,
    NotTraceable,
    Tree,
    branch,
)
from shieldgym.tracing.tracer import MAX_PATHS


class PartTrees:
    """Nodes are numbered in the order of their use, so parts with the same step get equal trees.

    Each of ``actions`` gives the values of some of the whole step's noise variables.
    """

    def __init__(self, whole: Graph, group: Group, actions: Sequence[Mapping[int, float]]) -> None:
        self._whole, self.graph = whole, Graph()
        sources = [whole.input(i) for i in group.variables]
        self._copies = {
            node: self.graph.input(i, whole.whole[node]) for i, node in enumerate(sources)
        }
        self.noise: dict[int, int] = {}
        """For each of its noise nodes, the place of the variable among the whole step's."""
        self.trees = []
        for action in actions:
            given = {whole.noise(place): whole.number(value) for place, value in action.items()}
            leaf = Leaf((group.fails, *group.outputs))
            self.trees.append(self._branched(leaf, given, iter(range(MAX_PATHS))))

    def _branched(self, leaf: Leaf, given: Mapping[int, int], paths: Iterator[int]) -> Tree:
        """With a branch for each selection, since a branch narrows the boxes of a proof."""
        whole = self._whole
        known = rewritten(whole, leaf, given)
        assert isinstance(known, Leaf)
        fails, *outputs = known.outputs
        if whole.constant(fails):
            return Leaf((), UNKNOWN)
        if (test := self._first_test(known.outputs)) is None:
            if next(paths, None) is None:
                raise NotTraceable(f"one of its parts has over {MAX_PATHS} paths")
            return Leaf(tuple(map(self._copy, outputs)))
        op, args, _ = whole.nodes[test]
        assert op in COMPARISONS
        left, right = map(self._copy, args)
        sides = (self._branched(known, {test: whole.number(answer)}, paths) for answer in (1, 0))
        return branch(self.graph, op, left, right, *sides)

    def _first_test(self, nodes: Sequence[int]) -> int | None:
        """A test that has to be made to compute the nodes, and that itself needs no other."""
        seen, pending, test = set[int](), list(reversed(nodes)), None
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                op, args, _ = self._whole.nodes[node]
                if op == "select":
                    seen, pending, test = set(), [args[0]], args[0]
                else:
                    pending += reversed(args)
        return test

    def _copy(self, root: int) -> int:
        whole, graph, copies, pending = self._whole, self.graph, self._copies, [root]
        while pending:
            op, args, value = whole.nodes[node := pending[-1]]
            if node in copies:
                pending.pop()
            elif missing := [arg for arg in args if arg not in copies]:
                pending += reversed(missing)
            elif op == "noise":
                copies[node] = graph.noise(len(self.noise), whole.whole[node])
                self.noise[copies[node]] = int(value)
            elif op == "number":
                copies[node] = graph.number(value)
            else:
                copies[node] = graph.apply(op, *(copies[arg] for arg in args), value=value)
        return copies[root]
