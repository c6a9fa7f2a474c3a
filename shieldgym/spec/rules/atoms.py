"""The *atoms* of a rule, which are its conditions on one step, and the *letters* that they form.

A step's letter has bit i set if atom i holds.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.spec.expression import ACTION, COMPARISONS, NUMPY, Expression

_LOGIC = ("and", "or", "not")
_MAX_CASES = 2**14


def operands(node: Expression) -> list[Expression]:
    """The conditions under a node. In ``and`` and ``or``, those on the state count as one."""
    if node.op not in ("and", "or"):
        return [arg for arg in node.args if arg.is_condition]

    def split(link: Expression) -> tuple[list[Expression], list[Expression]]:
        if not link.needs_monitor:
            return [link], []
        if link.op != node.op:
            return [], [link]
        left, right = map(split, link.args)
        plain = left[0] + right[0]
        return [Expression(node.op, tuple(plain))] if plain[1:] else plain, left[1] + right[1]

    return list(itertools.chain(*split(node)))


def is_leaf(node: Expression) -> bool:
    """Whether it is a condition on one step that the monitor does not look into."""
    return node.op in COMPARISONS or not (node.needs_monitor or node.op == "not")


def inner_first(node: Expression) -> Iterator[Expression]:
    """A rule's conditions down to the leaves, each after its operands."""
    for operand in () if is_leaf(node) else operands(node):
        yield from inner_first(operand)
    yield node


def is_atom(node: Expression) -> bool:
    """Whether a node needs a bit in the letter. A test of only the action does not."""
    return (is_leaf(node) or node.op == "changed") and bool(node.names - {ACTION})


def spellable(atoms: Sequence[Expression]) -> tuple[Ints, Ints]:
    """The letters that can occur, and for every letter the index of the nearest of those.

    No step has both ``x > 90`` and ``x < 10``, and a monitor needs no states for one that has.
    Only comparisons of the same term with numbers are known to be related.
    """
    tests = {test: _term_and_bound(test) for atom in atoms for test in _tests(atom)}
    values: dict[Expression, set[float]] = {}
    for term, bound in tests.values():
        near = {math.nextafter(bound, -math.inf), bound, math.nextafter(bound, math.inf)}
        undefined = set() if term.op == "name" else {math.nan}
        values.setdefault(term, set()).update((0, 1) if term.is_condition else near | undefined)
    every = np.arange(1 << len(atoms))
    if not atoms or math.prod(map(len, values.values())) > _MAX_CASES:
        return every, every
    cases = dict(zip(values, np.meshgrid(*map(list, values.values())), strict=True))

    def holds(node: Expression) -> Any:
        if node.op in _LOGIC:
            return NUMPY[node.op](*map(holds, node.args))
        term, bound = tests[node]
        if term.is_condition:
            return cases[term] == 1
        return NUMPY[node.op](*(cases[term] if arg == term else bound for arg in node.args))

    spelt = np.unique(sum(holds(atom).astype(np.int64) << bit for bit, atom in enumerate(atoms)))
    differing = (every[:, None] ^ spelt)[:, :, None] >> np.arange(len(atoms)) & 1
    return spelt, differing.sum(axis=2).argmin(axis=1)


def _tests(node: Expression) -> list[Expression]:
    return [test for arg in node.args for test in _tests(arg)] if node.op in _LOGIC else [node]


def _term_and_bound(test: Expression) -> tuple[Expression, float]:
    """The term and the number that a test compares. Any other test counts as a term itself."""
    for term, bound in (test.args, test.args[::-1]) if test.op in COMPARISONS else ():
        if bound.op == "number" and term.names:
            return term, bound.value
    return test, 0.0
