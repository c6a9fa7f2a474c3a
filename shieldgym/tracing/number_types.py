"""The types of numbers, and the type that an operation gives."""

import functools
import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from shieldgym.tracing.interruptions import TypesMatter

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


class IntOrFloat(float):
    """The type of ``max(0, x)`` for a Python float."""


class EitherReal(np.float64):
    """The type of ``max(0.0, x)`` for a numpy float."""


class EitherWhole(np.int64):
    """The type of ``max(0, n)`` for a numpy integer."""


class EitherNumber(np.float64):
    """The type of ``max(0, x)`` for a numpy float."""


class EitherBool(int):
    """The type of a comparison that gives Python's bool or numpy's."""


EITHER: dict[type, tuple[type, ...]] = {
    IntOrFloat: (int, float),
    EitherReal: (float, np.float64),
    EitherWhole: (int, np.int64),
    EitherNumber: (int, float, np.int64, np.float64),
    EitherBool: (bool, np.bool_),
}
"""The types that depend on a value, with what each may be. Arithmetic is done in the last."""


def alternatives(kind: type) -> tuple[type, ...]:
    """The real types that ``kind`` stands for."""
    return EITHER.get(kind, (kind,))


def definite(kind: type) -> type:
    """The real type in which the arithmetic of ``kind`` is done."""
    return alternatives(kind)[-1]


def one_of(kinds: Collection[type]) -> type | None:
    """A type that stands for all of ``kinds``, or None if they round in different ways."""
    real = {side for kind in kinds for side in alternatives(kind)}
    if len(real) == 1:
        return real.pop()
    return next((kind for kind, sides in EITHER.items() if real <= set(sides)), None)


def kind_of(value: Any) -> type:
    """The plain type of a number, which may be a member of an enum."""
    if isinstance(value, np.generic):
        return type(value)
    return next(kind for kind in (bool, int, float) if isinstance(value, kind))


def is_real(kind: type) -> bool:
    return issubclass(kind, float | np.floating)


def is_truth(kind: type) -> bool:
    return kind in (bool, np.bool_, EitherBool)


@functools.cache
def result_kind(op: str, a: type, b: type, compiled: bool) -> type:
    """The type of ``a op b``: by numba's rules if ``compiled``, and else by trying it out."""
    if not compiled:
        results = [OPERATORS[op](x(1), y(1)) for x in alternatives(a) for y in alternatives(b)]
        if (kind := one_of([type(result) for result in results])) is None:
            raise TypesMatter
        return kind
    if a is np.float32 and b is np.float32:
        return np.float32
    if op == "/" or is_real(a) or is_real(b):
        return float
    return np.uint64 if all(issubclass(kind, np.unsignedinteger) for kind in (a, b)) else int


@functools.cache
def comparison_kind(a: type, b: type) -> type:
    """The type of ``a < b``."""
    kinds = [type(x(1) < y(1)) for x in alternatives(a) for y in alternatives(b)]
    return one_of(kinds) or bool


@functools.cache
def limits(kind: type) -> tuple[float, float]:
    """The least and the greatest whole number that both ``kind`` and float64 hold."""
    if kind is int:
        return 1 - EXACT, EXACT - 1
    info: Any = np.iinfo(definite(kind))
    return max(info.min, 1 - EXACT), min(info.max, EXACT - 1)
