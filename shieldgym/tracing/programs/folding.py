"""Constant folding and substitution in a graph. Nodes are evaluated with numpy, not compiled."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shieldgym.tracing.programs.program import LIBRARY, ROUNDINGS, Graph, Leaf, Tree, branch, roots

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(np, op) for op in (*ROUNDINGS, *LIBRARY, "abs", "sqrt", "pow", "atan2")},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "neg": np.negative},
    **{"%": np.remainder, "//": np.floor_divide},
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "min": lambda a, b: np.where(b < a, b, a),
    "max": lambda a, b: np.where(a < b, b, a),
    "float32": lambda x: np.float64(np.float32(x)),
    "select": lambda test, a, b: np.where(test == 0, b, a),
    "near": lambda x, error: x,
}
_OF_THE_C_LIBRARY = {op: getattr(math, op) for op in (*LIBRARY, "pow", "atan2")}


def evaluate(graph: Graph, nodes: Sequence[int], known: dict[int, Any]) -> list[Any]:
    """The nodes' values, from numbers or arrays for the inputs and the noise. Fills ``known``."""
    with np.errstate(all="ignore"):
        for number in graph.needed(nodes, known.__contains__):
            op, args, value = graph.nodes[number]
            if op == "below":
                known[number] = np.where(np.abs(known[args[0]]) < value, known[args[0]], np.nan)
            elif args:
                known[number] = _OPERATIONS[op](*(known[arg] for arg in args))
            else:
                known[number] = value if op == "number" else np.nan
    return [known[node] for node in nodes]


def folded(graph: Graph, op: str, *args: int, value: float = 0.0) -> int:
    """`Graph.apply`, but an operation on numbers gives a number, and float32 rounds only once."""
    if op == "float32" and graph.nodes[args[0]].op == op:
        return args[0]
    values: list[Any] = [graph.constant(arg) for arg in args]
    if op == "select" and (values[0] in (0, 1) or args[1] == args[2]):
        return args[2] if values[0] == 0 else args[1]
    if op == "near" or None in values:
        return graph.apply(op, *args, value=value)
    if op == "below":
        return args[0] if abs(values[0]) < value else graph.apply(op, *args, value=value)
    try:
        with np.errstate(all="ignore"):
            return graph.number(_OF_THE_C_LIBRARY.get(op, _OPERATIONS[op])(*values))
    except (ValueError, OverflowError):
        return graph.apply(op, *args)


def selection(graph: Graph, tree: Tree, value: Callable[[Leaf], int | None]) -> int | None:
    """One node that is ``value(leaf)`` at each leaf. Where that is None, it may be anything."""
    if isinstance(tree, Leaf):
        return value(tree)
    holds, fails = (selection(graph, side, value) for side in (tree.holds, tree.fails))
    if holds is None or fails is None:
        return fails if holds is None else holds
    return folded(graph, "select", folded(graph, tree.op, tree.left, tree.right), holds, fails)


def rewritten(
    graph: Graph,
    tree: Tree,
    replacements: Mapping[int, int],
    leaf: Callable[[Leaf], Leaf] = lambda leaf: leaf,
) -> Tree:
    """The tree with some nodes replaced by others, and then with ``leaf`` applied to each leaf."""
    new: dict[int, int] = {}
    for number in graph.needed(roots(tree)):
        op, args, value = graph.nodes[number]
        own = tuple(new[arg] for arg in args)
        same = own == args
        new[number] = (
            replacements.get(number, number) if same else folded(graph, op, *own, value=value)
        )

    def copy(part: Tree) -> Tree:
        if isinstance(part, Leaf):
            return leaf(
                part if part.tag < 0 else Leaf(tuple(new[i] for i in part.outputs), part.tag)
            )
        sides = copy(part.holds), copy(part.fails)
        return branch(graph, part.op, new[part.left], new[part.right], *sides)

    return copy(tree)
