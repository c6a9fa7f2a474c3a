"""The types of numbers, and the type that an operation gives."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.tracer import TypesMatter

NUMBERS = (bool, int, float, np.bool_, np.integer, np.floating)
EXACT = 2.0**53
"""Below this size, float64 holds every whole number."""
OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "//": operator.floordiv,
    "pow": operator.pow,
}


class EitherReal(np.float64):
    """The type of ``max(0.0, x)``, which is Python's float or numpy's, depending on the value."""


class EitherWhole(np.int64):
    """The type of ``max(0, n)``, which is Python's int or numpy's, depending on the value."""


EITHER = (EitherReal, EitherWhole)
WIDE = (int, float, np.int64, np.float64, *EITHER)


def kind_of(value: Any) -> type:
    """The plain type of a number, which may be a member of an enum."""
    if isinstance(value, np.generic):
        return type(value)
    return next(kind for kind in (bool, int, float) if isinstance(value, kind))


def definite(kind: type) -> type:
    """The numpy type in place of one that may be Python's or numpy's."""
    return np.float64 if kind is EitherReal else np.int64 if kind is EitherWhole else kind


def is_real(kind: type) -> bool:
    return issubclass(kind, float | np.floating)


def is_truth(kind: type) -> bool:
    return kind in (bool, np.bool_)


@functools.cache
def result_kind(op: str, a: type, b: type, compiled: bool) -> type:
    """The type of ``a op b``: by numba's rules if ``compiled``, and else by trying it out."""
    if not compiled:
        kind = type(OPERATORS[op](definite(a)(1), definite(b)(1)))
        if a not in EITHER and b not in EITHER:
            return kind
        if not {a, b} <= {*WIDE, bool, np.bool_}:
            raise TypesMatter
        either = EitherReal if is_real(kind) else EitherWhole
        return kind if {a, b} & {np.int64, np.float64} else either
    if a is np.float32 and b is np.float32:
        return np.float32
    if op == "/" or is_real(a) or is_real(b):
        return float
    return np.uint64 if all(issubclass(kind, np.unsignedinteger) for kind in (a, b)) else int


@functools.cache
def limits(kind: type) -> tuple[float, float]:
    """The least and the greatest whole number that both ``kind`` and float64 hold."""
    if kind is int:
        return 1 - EXACT, EXACT - 1
    info: Any = np.iinfo(definite(kind))
    return max(info.min, 1 - EXACT), min(info.max, EXACT - 1)
