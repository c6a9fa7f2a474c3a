"""Expressions as data: a tree of whitelisted operations, its value and its text.

Nothing here calls ``eval``. `shieldgym.spec.parser` makes the trees.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

Operations = Mapping[str, Callable[..., Any]]

FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.absolute,
    "atan2": np.arctan2,
    "ceil": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
COMPARISONS: Operations = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
NUMPY: Operations = {
    **FUNCTIONS,
    **COMPARISONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "neg": operator.neg,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4)}
BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "neg": 7, "**": 8}
_ATOM = 9
TEMPORAL = ("prev", "once", "held", "since", "changed")
TOTAL = "total"
COUNT = "count"
"""A bound on a total as a monitor keeps it, named by its text. No rule's text parses to one."""
ACTION = "@action"
"""The name of a step's action in a rule, which no variable can have."""


@dataclass(frozen=True)
class Expression:
    """An operation on ``args``.

    ``op`` is ``"number"`` (``value``, with ``name`` if it is a location's label), ``"truth"``
    (``value`` is 0 or 1), ``"name"`` (the variable ``name``), or a key of `NUMPY`. The exponent
    of ``**`` is a number; a whole one of at least 1 means multiplication from left to right, so
    that every platform gets the same bits. ``%`` takes the sign of its divisor.

    A rule may also hold `TEMPORAL` operations, which have no value of their own. An ``or`` with
    ``value`` 1 was written with ``implies``. A ``"total"`` is the sum of its argument over the
    episode so far. It is read like a variable, whose name is its own text.
    """

    op: str
    args: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables that it reads."""
        own = frozenset([self.name] if self.op in ("name", TOTAL) else [])
        return own.union(*(arg.names for arg in self.args))

    @cached_property
    def totals(self) -> tuple["Expression", ...]:
        """Its sums over the episode, once each."""
        inner = (total for arg in self.args for total in arg.totals)
        return (self,) if self.op == TOTAL else tuple(dict.fromkeys(inner))

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args), default=0)

    @cached_property
    def is_temporal(self) -> bool:
        """Whether it speaks of the past."""
        return self.op in (*TEMPORAL, COUNT) or any(arg.is_temporal for arg in self.args)

    @property
    def needs_monitor(self) -> bool:
        """Whether it speaks of the past or of the action."""
        return self.is_temporal or ACTION in self.names

    def conjuncts(self) -> list["Expression"]:
        """The conditions that it joins with ``and``."""
        return [c for arg in self.args for c in arg.conjuncts()] if self.op == "and" else [self]

    @property
    def is_condition(self) -> bool:
        """Whether its value is true or false, and not a number."""
        return self.op in COMPARISONS or self.op in ("and", "or", "not", "truth", *TEMPORAL, COUNT)

    def __call__(self, values: Mapping[str, Any], operations: Operations = NUMPY) -> Any:
        """The value, given a number or an array for each variable."""
        with np.errstate(all="ignore"):
            return self._value(values, operations)

    def _value(self, values: Mapping[str, Any], operations: Operations) -> Any:
        if self.op in ("name", TOTAL):
            return values[self.name]
        if not self.args:
            return bool(self.value) if self.op == "truth" else self.value
        args = [arg._value(values, operations) for arg in self.args]
        if self.op == "**" and args[1] >= 1 and args[1] % 1 == 0:
            product = args[0]
            for _ in range(int(args[1]) - 1):
                product = operations["*"](product, args[0])
            return product
        return operations[self.op](*args)

    def __str__(self) -> str:
        """Text that parses back to the same value."""
        if self.op == "truth":
            return "true" if self.value else "false"
        if not self.args or self.op in (TOTAL, COUNT):
            return self.name.removeprefix("@") or repr(self.value).removesuffix(".0")
        if self.op in FUNCTIONS or self.op in TEMPORAL:
            return f"{self.op}({', '.join(map(str, self.args))})"
        if self._reads_as_implication:
            return f"{self.args[0].args[0]._within(1)} implies {self.args[1]}"
        binding = BINDING[self.op]
        if self.op in ("neg", "not"):
            return ("-" if self.op == "neg" else "not ") + self.args[0]._within(binding)
        left, right = self.args
        if self.op == "**":
            return f"{left._within(_ATOM)}**{right}"
        return f"{left._within(binding)} {self.op} {right._within(binding + 1)}"

    def _within(self, binding: int) -> str:
        own = BINDING["neg"] if str(self.value).startswith("-") else BINDING.get(self.op, _ATOM)
        return str(self) if own >= binding and not self._reads_as_implication else f"({self})"

    @property
    def _reads_as_implication(self) -> bool:
        """Whether to write ``implies``. A plain rule keeps ``or``, which all releases read."""
        return self.op == "or" and self.value == 1 and self.needs_monitor


def all_of(conditions: Sequence[Expression]) -> Expression:
    """The conditions joined with ``and``."""
    if not conditions:
        return Expression("truth", value=1.0)
    return reduce(lambda left, right: Expression("and", (left, right)), conditions)
