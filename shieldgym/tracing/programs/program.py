"""A function as data: for each action, a tree of comparisons with arithmetic in its leaves.

Each operation is one float64 operation of the function that was traced, in that function's own
order. Nothing is regrouped, so a program computes the very same floats.
"""

import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
}
ROUNDINGS = ("floor", "ceil", "trunc", "rint", "sign")
LIBRARY = ("exp", "log", "sin", "cos", "tan", "tanh", "asin", "acos", "atan")
"""Functions whose last bits depend on the maths library, like ``pow`` and ``atan2``."""

ARITY = {
    **dict.fromkeys(("neg", "abs", "sqrt", "float32", "below", *ROUNDINGS, *LIBRARY), 1),
    **dict.fromkeys(("+", "-", "*", "/", "%", "//", "min", "max", "pow", "atan2", "near"), 2),
    **dict.fromkeys(COMPARISONS, 2),
    "select": 3,
}
"""The operations, besides the sources ``number``, ``input`` and ``noise``.

While a function is traced, ``unknown`` is a source too. No finished program reads one.

``%`` and ``//`` are Python's, and are bounded only for a positive divisor. ``float32`` rounds to
that type. A comparison gives 1 or 0, and ``select(c, a, b)`` is a if c is 1 and b if it is 0.
``near(x, e)`` is computed as x, but the real value may be anywhere within e of it. ``below(x)``
is x if its size is below the node's ``value``, and unknown otherwise.
"""
_KEEP_WHOLE = {"neg", "abs", "+", "-", "*", "%", "min", "max", "select", "below", "float32"}

UNKNOWN, BAD, HARMLESS = -1, -2, -3
"""The tags of leaves that have no outputs. A path that could not be traced ends in `UNKNOWN`."""


class NotTraceable(Exception):
    """A step has no program. The message is a clause that says why, with a file and a line."""


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()
    value: float = 0.0
    """A number itself, the index of an input or a noise variable, or the limit of ``below``."""


class Graph:
    """Numbered nodes, each after its arguments. Equal nodes get the same number."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.whole: list[bool] = []
        """Whether each is certainly a whole number."""
        self._numbers: dict[tuple[str, tuple[int, ...], str], int] = {}

    def number(self, value: float) -> int:
        return self._intern(Node("number", (), float(value)), float(value).is_integer())

    def input(self, index: int, whole: bool = False) -> int:
        return self._intern(Node("input", (), index), whole)

    def noise(self, index: int, whole: bool = False) -> int:
        return self._intern(Node("noise", (), index), whole)

    def unknown(self, index: int) -> int:
        return self._intern(Node("unknown", (), index), False)

    def apply(self, op: str, *args: int, value: float = 0.0) -> int:
        """The node of an operation of `ARITY`."""
        assert ARITY[op] == len(args)
        whole = op in _KEEP_WHOLE and all(self.whole[arg] for arg in args)
        whole = whole or op in ROUNDINGS or op in COMPARISONS or op == "//"
        return self._intern(Node(op, args, value), whole)

    def constant(self, node: int) -> float | None:
        """The value of a node that is a number."""
        return self.nodes[node].value if self.nodes[node].op == "number" else None

    def needed(self, roots: Sequence[int], known: Callable[[int], bool] | None = None) -> list[int]:
        """The roots and all that they read, in order, without descending into ``known`` ones."""
        found: set[int] = set()
        pending = list(roots)
        while pending:
            if (node := pending.pop()) not in found and not (known and known(node)):
                found.add(node)
                pending += self.nodes[node].args
        return sorted(found)

    def _intern(self, node: Node, whole: bool) -> int:
        key = node.op, node.args, float(node.value).hex()  # 0.0 and -0.0 differ.
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(node)
            self.whole.append(whole)
        return self._numbers[key]


class Leaf(NamedTuple):
    outputs: tuple[int, ...] = ()
    tag: int = 0
    """Tells kinds of result apart. A negative one has no outputs."""


class Branch(NamedTuple):
    """Goes to ``holds`` if ``left op right``, for one of `COMPARISONS`. A NaN fails."""

    op: str
    left: int
    right: int
    holds: "Tree"
    fails: "Tree"


Tree = Leaf | Branch


def branch(graph: Graph, op: str, left: int, right: int, holds: Tree, fails: Tree) -> Tree:
    """A `Branch`, unless its answer is known or makes no difference."""
    a, b = graph.constant(left), graph.constant(right)
    if a is not None and b is not None:
        return holds if COMPARISONS[op](a, b) else fails
    return holds if holds == fails else Branch(op, left, right, holds, fails)


def parts(tree: Tree) -> Iterator[Tree]:
    """Every branch and leaf."""
    pending = [tree]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Branch):
            pending += part.fails, part.holds


def roots(tree: Tree) -> list[int]:
    """The nodes that a tree compares or gives."""
    return [
        node
        for part in parts(tree)
        for node in (part.outputs if isinstance(part, Leaf) else (part.left, part.right))
    ]


@dataclass(frozen=True, eq=False)
class Program:
    """``trees[action]`` takes the inputs and the noise to the outputs."""

    graph: Graph
    trees: tuple[Tree, ...]
    n_inputs: int
    n_noise: int
    n_outputs: int

    @cached_property
    def key(self) -> str:
        """A hash that is equal for programs with the same nodes and trees."""
        content = self.graph.nodes, self.graph.whole, self.trees, self.n_inputs, self.n_noise
        return hashlib.sha256(repr((content, self.n_outputs)).encode()).hexdigest()

    def inputs_read(self) -> set[int]:
        """The inputs on which a comparison or an output can depend."""
        used = self.graph.needed([node for tree in self.trees for node in roots(tree)])
        return {int(node.value) for i in used if (node := self.graph.nodes[i]).op == "input"}

    def call(
        self,
        action: int,
        target: Graph,
        inputs: Sequence[int],
        then: Callable[[tuple[int, ...]], Tree],
        noise: Sequence[int] | None = None,
    ) -> Tree:
        """An action's tree on nodes of another graph. ``then(outputs)`` goes on from each leaf.

        With ``noise``, the noise variables are numbered by their nodes' places in it.
        """
        copies: dict[int, int] = {}
        for number in self.graph.needed(roots(self.trees[action])):
            op, args, value = self.graph.nodes[number]
            if op == "input":
                copies[number] = inputs[int(value)]
            elif op == "noise":
                copies[number] = target.noise(
                    int(value) if noise is None else noise.index(number), self.graph.whole[number]
                )
            elif op == "number":
                copies[number] = target.number(value)
            else:
                copies[number] = target.apply(op, *(copies[arg] for arg in args), value=value)

        def copy(tree: Tree) -> Tree:
            if isinstance(tree, Leaf):
                return tree if tree.tag < 0 else then(tuple(copies[i] for i in tree.outputs))
            sides = copy(tree.holds), copy(tree.fails)
            return branch(target, tree.op, copies[tree.left], copies[tree.right], *sides)

        return copy(self.trees[action])

    def keeping(
        self, outputs: Sequence[int | None], noise: Sequence[int] | None = None
    ) -> "Program":
        """With only some of the outputs, and so without the branches that only others need.

        None stands for an output of 0. ``noise`` is as in `call`.
        """
        graph, old = Graph(), self.graph
        whole = {
            n.value for n, w in zip(old.nodes, old.whole, strict=True) if w and n.op == "input"
        }
        inputs = [graph.input(i, i in whole) for i in range(self.n_inputs)]

        def kept(own: tuple[int, ...]) -> Leaf:
            return Leaf(tuple(graph.number(0) if i is None else own[i] for i in outputs))

        trees = [self.call(a, graph, inputs, kept, noise) for a in range(len(self.trees))]
        n_noise = self.n_noise if noise is None else len(noise)
        return Program(graph, tuple(trees), self.n_inputs, n_noise, len(outputs))
