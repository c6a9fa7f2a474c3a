"""Translates the expressions of a rule into nodes and branches of a program."""

from collections.abc import Mapping

from shieldgym.spec.expression import COMPARISONS, Expression
from shieldgym.tracing.programs.program import Graph, Leaf, Tree, branch


def value_of(graph: Graph, expression: Expression, names: Mapping[str, int]) -> int:
    """The node of an expression, given one for each variable. A condition is 1 or 0."""
    op = expression.op
    if op == "name":
        return names[expression.name]
    if not expression.args:
        return graph.number(expression.value)
    args = [value_of(graph, arg, names) for arg in expression.args]
    exponent = expression.args[-1].value
    if op == "**" and exponent >= 1 and exponent % 1 == 0:
        product = args[0]
        for _ in range(int(exponent) - 1):
            product = graph.apply("*", product, args[0])
        return product
    if op in (">", ">="):
        return graph.apply(op.replace(">", "<"), *args[::-1])
    if op in ("not", "!="):
        negated = args[0] if op == "not" else graph.apply("==", *args)
        return graph.apply("-", graph.number(1), negated)
    return graph.apply({"**": "pow", "and": "min", "or": "max"}.get(op, op), *args)


def decide(
    graph: Graph, condition: Expression, names: Mapping[str, int], holds: Tree, fails: Tree
) -> Tree:
    """A tree that goes on as ``holds`` or as ``fails``.

    A branch narrows the boxes that pass through it, so a condition becomes branches wherever
    that repeats no more than a leaf.
    """
    op, args = condition.op, condition.args
    if op == "not":
        return decide(graph, args[0], names, fails, holds)
    if op == "and" and isinstance(fails, Leaf):
        return decide(graph, args[0], names, decide(graph, args[1], names, holds, fails), fails)
    if op == "or" and isinstance(holds, Leaf):
        return decide(graph, args[0], names, holds, decide(graph, args[1], names, holds, fails))
    if op not in COMPARISONS:
        return branch(graph, "<", graph.number(0), value_of(graph, condition, names), holds, fails)
    if (within := _without_abs(condition)) is not None and isinstance(fails, Leaf):
        return decide(graph, within, names, holds, fails)
    left, right = (value_of(graph, arg, names) for arg in args)
    if op == "!=":
        return branch(graph, "==", left, right, fails, holds)
    if op in (">", ">="):
        return branch(graph, op.replace(">", "<"), right, left, holds, fails)
    return branch(graph, op, left, right, holds, fails)


def _without_abs(comparison: Expression) -> Expression | None:
    """``abs(x) < c`` as two comparisons, which narrow x itself."""
    op, (size, limit) = comparison.op, comparison.args
    if op in (">", ">="):
        op, size, limit = op.replace(">", "<"), limit, size
    if size.op != "abs" or op not in ("<", "<="):
        return None
    above = Expression(op, (Expression("neg", (limit,)), size.args[0]))
    return Expression("and", (above, Expression(op, (size.args[0], limit))))
