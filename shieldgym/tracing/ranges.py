"""What the comparisons along one path say about values, so that impossible paths are not run."""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.tracing.programs.program import ROUNDINGS, Graph

_MOST_DEPTH = 12
"""A range is derived through at most this many operations."""


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    nan: bool = True
    """Whether the value may also be NaN."""

    @property
    def size(self) -> float:
        return max(-self.low, self.high)


class Ranges:
    """Bounds on nodes. Rounding never decreases, so arithmetic on the ends gives true bounds."""

    def __init__(self, graph: Graph, given: dict[int, Range]) -> None:
        self._graph, self._learnt = graph, dict(given)
        self._derived: dict[int, Range] = {}

    def assume(self, node: int, bounds: Range) -> None:
        """Give the bounds of an input or a noise variable that this path is the first to meet."""
        self._learnt.setdefault(node, bounds)

    def answer(self, op: str, left: int, right: int) -> bool | None:
        """The answer to a comparison, if there can be only one."""
        a, b = self.of(left), self.of(right)
        if a.low > b.high or (op == "<" and a.low == b.high) or (op == "==" and b.low > a.high):
            return False
        always = {"<": a.high < b.low, "<=": a.high <= b.low}.get(op, len({*a[:2], *b[:2]}) == 1)
        return True if always and not (a.nan or b.nan) else None

    def learn(self, op: str, left: int, right: int, holds: bool) -> None:
        a, b = self.of(left), self.of(right)
        if op == "==":
            if holds:
                both = Range(max(a.low, b.low), min(a.high, b.high), False)
                self._learnt[left] = self._learnt[right] = both
        elif holds:
            self._learnt[left] = Range(a.low, min(a.high, self._beside(b.high, op, -1)), False)
            self._learnt[right] = Range(max(b.low, self._beside(a.low, op, 1)), b.high, False)
        else:
            op = "<=" if op == "<" else "<"
            if not b.nan:
                self._learnt[left] = a._replace(low=max(a.low, self._beside(b.low, op, 1)))
            if not a.nan:
                self._learnt[right] = b._replace(high=min(b.high, self._beside(a.high, op, -1)))
        # A node comes after its arguments, so the earlier ones are as they were.
        first = min((n for n in (left, right) if self._graph.constant(n) is None), default=0)
        self._derived = {n: known for n, known in self._derived.items() if n < first}

    def of(self, node: int, depth: int = 0) -> Range:
        if node not in self._derived:
            own, learnt = self._derive(node, depth), self._learnt.get(node, Range())
            low, high = max(own.low, learnt.low), min(own.high, learnt.high)
            if self._graph.whole[node]:
                low, high = float(np.ceil(low)), float(np.floor(high))
            self._derived[node] = Range(low, high, own.nan and learnt.nan)
        return self._derived[node]

    @staticmethod
    def _beside(bound: float, op: str, side: int) -> float:
        return math.nextafter(bound, side * math.inf) if op == "<" else bound

    def _derive(self, node: int, depth: int) -> Range:
        op, args, value = self._graph.nodes[node]
        if op == "number":
            return Range() if math.isnan(value) else Range(value, value, False)
        if not args or depth > _MOST_DEPTH:
            return Range()
        ranges = [self.of(arg, depth + 1) for arg in args]
        if op == "below":
            return ranges[0] if ranges[0].size < value else Range()
        result = _apply(op, ranges[0], ranges[-1])
        return result if result.low <= result.high else Range()


def _apply(op: str, a: Range, b: Range) -> Range:
    nan = a.nan or b.nan
    overflows = nan or math.inf in (a.size, b.size)
    if op == "+":
        return Range(a.low + b.low, a.high + b.high, overflows)
    if op == "-":
        return Range(a.low - b.high, a.high - b.low, overflows)
    if op == "*" or (op == "/" and (b.low > 0 or b.high < 0)):
        ends = [x * y if op == "*" else x / y for x in a[:2] for y in b[:2]]
        return Range() if any(map(math.isnan, ends)) else Range(min(ends), max(ends), overflows)
    if op == "neg":
        return Range(-a.high, -a.low, nan)
    if op == "abs":
        return Range(max(a.low, -a.high, 0.0), a.size, nan)
    if op in ("min", "max"):  # Either gives its first argument if the second is NaN.
        pick = min if op == "min" else max
        low, high = pick(a.low, b.low), pick(a.high, b.high)
        return Range(min(low, a.low), max(high, a.high)) if b.nan else Range(low, high, nan)
    if op == "sign":
        return Range(-1.0, 1.0, nan)
    if op in (*ROUNDINGS, "float32"):
        return Range(float(getattr(np, op)(a.low)), float(getattr(np, op)(a.high)), nan)
    if op == "%" and b.low > 0:
        return Range(0.0, b.high, overflows)
    return Range(-1.0, 1.0, overflows) if op in ("sin", "cos") else Range()
