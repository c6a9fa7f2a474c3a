"""A bound on a ``total`` as a counter of whole numbers, which a rule's monitor can keep."""

import itertools
import math
from collections.abc import Mapping, Sequence

from shieldgym.spec.expression import COUNT, TOTAL, Expression, all_of

Levels = Mapping[str, Sequence[int]]
"""For each total, by its text: the amounts above 0 that one step may add, in order."""

_MIRRORED = {">": "<", ">=": "<="}


def bound_in(part: Expression) -> tuple[Expression, int] | None:
    """The total that a condition bounds from above, and the greatest whole number it may reach."""
    op, sides = _MIRRORED.get(part.op, part.op), part.args[:: -1 if part.op in _MIRRORED else 1]
    if op not in ("<", "<=") or (sides[0].op, sides[1].op) != (TOTAL, "number"):
        return None
    bound = sides[1].value
    most = math.floor(bound) if op == "<=" else math.ceil(bound) - 1
    return (sides[0], most) if most >= 0 else None


def counted_rule(rule: Expression, levels: Levels) -> Expression:
    """The rule with a counter for each bound on a total. It never allows more than the rule does.

    An amount between two levels counts as the higher one, and one above all levels is unsafe.
    """
    parts = []
    for part in rule.conjuncts():
        found = bound_in(part)
        if found is None or found[0].name not in levels:
            parts.append(part)
            continue
        (amount,), own = found[0].args, [0, *levels[found[0].name]]
        steps = [amount, _number(1)]
        if not amount.is_condition:
            parts.append(Expression("<=", (amount, _number(own[-1]))))
            steps = []
            for below, level in itertools.pairwise(own):
                steps += Expression(">", (amount, _number(below))), _number(level - below)
        if steps:
            parts.append(Expression(COUNT, (*steps, _number(found[1])), name=str(part)))
    return all_of(parts)


def _number(value: int) -> Expression:
    return Expression("number", value=float(value))
