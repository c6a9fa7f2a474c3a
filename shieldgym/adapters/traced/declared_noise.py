"""Turns the draws that a program really reads into its declared noise."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from shieldgym.models.compiled import MAX_NOISE_VARIABLES
from shieldgym.models.noise import Choice, ClippedNormal, Disturbance, Noise, Normal, Uniform
from shieldgym.tracing.programs.program import Branch, Graph, Leaf, NotTraceable, Tree, parts, roots
from shieldgym.tracing.ranges import Range, Ranges

MAX_COMBINATIONS = 2**14
"""The most combinations of noise values that a sweep tries from one state."""
_USUAL_COMBINATIONS = 512
_FARTHEST_CLIP, _HALVINGS = 1e6, 96
"""A clip is looked for within this many deviations of the mean, by bisection."""


def declare(
    graph: Graph, trees: Sequence[Tree], drawn: Mapping[int, Noise], where: str
) -> dict[int, Noise]:
    """The variable of each noise node that the trees read, under a name of its own."""
    needed = graph.needed([node for tree in trees for node in roots(tree)])
    noise = {n: _as_choice(graph, trees, needed, n, drawn[n]) for n in needed if n in drawn}
    noise = {n: _as_clipped(graph, trees, n, variable) for n, variable in noise.items()}
    if len(noise) > MAX_NOISE_VARIABLES:
        raise NotTraceable(f"it has over {MAX_NOISE_VARIABLES} different random draws ({where})")
    paths = {read for tree in trees for read in _read_together(graph, tree, frozenset(noise))}

    def combinations() -> int:
        return max(math.prod(len(noise[node].sweep()) for node in read) for read in paths)

    for levels in (5, 3, 2):
        if combinations() > _USUAL_COMBINATIONS:
            noise = {
                n: replace(v, levels=levels) if isinstance(v, Uniform) and v.levels <= 8 else v
                for n, v in noise.items()
            }
    if combinations() > MAX_COMBINATIONS:
        raise NotTraceable(
            f"the draws of one step have over {MAX_COMBINATIONS:,} outcomes ({where})"
        )
    seen: Counter[str] = Counter()
    for node, variable in noise.items():
        seen[variable.name] += 1
        if seen[variable.name] > 1:
            noise[node] = replace(variable, name=f"{variable.name}_{seen[variable.name]}")
    return noise


def _read_together(
    graph: Graph, tree: Tree, noise: frozenset[int], before: frozenset[int] = frozenset()
) -> set[frozenset[int]]:
    """For each path, the noise that it reads."""
    own = tree.outputs if isinstance(tree, Leaf) else (tree.left, tree.right)
    read = before | noise.intersection(graph.needed(own)) if noise else before
    if isinstance(tree, Leaf):
        return {read}
    return _read_together(graph, tree.holds, noise, read) | _read_together(
        graph, tree.fails, noise, read
    )


def _as_clipped(graph: Graph, trees: Sequence[Tree], node: int, variable: Noise) -> Noise:
    """A normal draw has bounds if, beyond them, its value makes no difference to any result."""
    if not isinstance(variable, Normal):
        return variable
    bounds = []
    for side in (-1, 1):

        def matters_beyond(end: float, side: int = side) -> bool:
            given = {node: Range(end, 1e100, False) if side > 0 else Range(-1e100, end, False)}
            return any(_reads(graph, tree, node, Ranges(graph, given)) for tree in trees)

        inner, outer = (variable.mean + s * _FARTHEST_CLIP * variable.std for s in (-side, side))
        if matters_beyond(outer):
            return variable
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if matters_beyond(middle) else (inner, middle)
        bounds.append(outer)
    return ClippedNormal(variable.name, variable.mean, variable.std, min(bounds), max(bounds))


def _reads(graph: Graph, tree: Tree, node: int, ranges: Ranges) -> bool:
    """Whether a result depends on a node, once the tests that ``ranges`` decide are left out."""
    trees, pending, seen = [tree], list[int](), set()
    for part in trees:
        if isinstance(part, Leaf):
            pending += part.outputs
        elif (answer := ranges.answer(part.op, part.left, part.right)) is None:
            pending += part.left, part.right
            trees += part.holds, part.fails
        else:
            trees.append(part.holds if answer else part.fails)
    while pending:
        if (number := pending.pop()) >= node and number not in seen:
            seen.add(number)
            op, args, _ = graph.nodes[number]
            if op in ("min", "max"):
                args = next(
                    (
                        (a if op == "min" else b,)
                        for a, b in (args, args[::-1])
                        if ranges.answer("<=", a, b)
                    ),
                    args,
                )
            pending += args
    return node in seen


def _as_choice(
    graph: Graph, trees: Sequence[Tree], needed: list[int], node: int, variable: Noise
) -> Noise:
    """A draw that is only compared with constants, as in ``random() < 0.1``, has few outcomes."""
    if isinstance(variable, Choice | Disturbance):
        return variable
    if any(node in graph.nodes[other].args for other in needed):
        return variable
    cuts = set()  # Each is the least value of an outcome.
    for part in (part for tree in trees for part in parts(tree)):
        if isinstance(part, Branch) and node in (part.left, part.right):
            limit = graph.constant(part.right if part.left == node else part.left)
            if limit is None or part.op == "==":
                return variable
            above = (part.op == "<=") == (part.left == node)
            cuts.add(math.nextafter(limit, math.inf) if above else limit)
        elif isinstance(part, Leaf) and node in part.outputs:
            return variable
    low, high = variable.bounds
    inner = sorted(cut for cut in cuts if low < cut <= high)
    if not inner:
        return variable
    edges = np.array([low, *inner, math.nextafter(high, math.inf)])
    values = [math.nextafter(inner[0], -math.inf), *inner]
    if isinstance(variable, Normal):
        scores = (edges - variable.mean) / variable.std / math.sqrt(2)
        below, beyond = (np.diff([math.erfc(side * z) / 2 for z in scores]) for side in (-1, 1))
        chances = np.where(scores[1:] <= 0, below, -beyond)
    else:
        middles = (edges[:-1] + edges[1:]) / 2
        values, chances = (
            np.where(middles < edges[1:], middles, edges[:-1]).tolist(),
            np.diff(edges),
        )
    return Choice(variable.name, values, np.maximum(chances, 1e-300).tolist())
