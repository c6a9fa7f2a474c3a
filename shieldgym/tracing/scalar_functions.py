"""The traced functions of single numbers, from Python, `math` and numpy, with their rounding."""

import builtins
import functools
import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from shieldgym.tracing.number_types import (
    WIDE,
    EitherReal,
    EitherWhole,
    definite,
    is_real,
    result_kind,
)
from shieldgym.tracing.programs.program import LIBRARY
from shieldgym.tracing.symbol import FLOAT32_ERROR, Symbol

Function = Callable[..., Any]


def _hypot(x: Symbol, y: Symbol) -> Symbol:
    length = x.apply("*", x).apply("+", y.apply("*", y)).apply("sqrt")
    return length.near(2.0**-48, length.apply("+", x.lift(1e-140)))  # A square may underflow.


def _scaled(op: str, factor: float) -> Function:
    return lambda x: (x.apply(op) if op else x).apply("*", x.lift(factor)).near(2.0**-48)


def _copysign(x: Symbol, y: Symbol) -> Symbol:
    if y == 0:  # Which zero it is, is not known.
        return x.lift(0.0).apply("near", x, kind=x.kind) if y.constant is None else _signed(x, y)
    return abs(x) if y > 0 else -abs(x)


def _signed(x: Symbol, y: Symbol) -> Symbol:
    return abs(x) if math.copysign(1, y.constant) > 0 else -abs(x)


def _direct(op: str) -> Function:
    return lambda x, *others: x.apply(op, *others)


_REAL: dict[str, Function] = {
    **{op: _direct(op) for op in (*LIBRARY, "sqrt", "atan2")},
    **{f"arc{op[1:]}": _direct(op) for op in ("asin", "acos", "atan", "atan2")},
    **dict.fromkeys(("radians", "deg2rad"), _scaled("", math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), _scaled("", 180 / math.pi)),
    "log2": _scaled("log", 1 / math.log(2)),
    "log10": _scaled("log", 1 / math.log(10)),
    "fabs": _direct("abs"),
    "hypot": _hypot,
    "copysign": _copysign,
}
"""Each takes float64 and gives float64."""


def _of_math(function: Function) -> Function:
    return lambda *args: function(*(x.cast(float) for x in args))


def _of_numpy(function: Function, exact: bool) -> Function:
    def call(*args: Symbol) -> Symbol:
        kind = _common(args)
        kind = kind if args[0].tracer.compiled and is_real(kind) else type(np.sqrt(kind(1)))
        result: Symbol = function(*(x.cast(kind) for x in args))
        return (result.near(FLOAT32_ERROR) if kind is np.float32 and not exact else result).fitted(
            kind
        )

    return call


def _common(values: Iterable[Symbol]) -> type:
    """The type that numpy, or numba, brings the arguments of a function to."""
    first, *others = values
    kind, compiled = first.kind, first.tracer.compiled
    for other in others:
        kind = result_kind("+", kind, other.kind, compiled)
    return kind if compiled else np.dtype(definite(kind)).type


def _in_common(function: Function) -> Function:
    return lambda *args: function(*(x.cast(_common(args)) for x in args))


def _extreme(op: str) -> Function:
    """Python's `min` or `max`. The result keeps the type of the argument that is picked."""

    def pair(a: Symbol, b: Symbol) -> Symbol:
        if a.tracer.compiled:
            kind = _common((a, b))
            return a.cast(kind).apply(op, b.cast(kind))
        kinds = {a.kind, b.kind}
        if len(kinds) == 1:
            return a.apply(op, b)
        if a.tracer.merging and kinds <= set(WIDE):
            either = EitherReal if any(map(is_real, kinds)) else EitherWhole
            return a.apply(op, b, kind=float if kinds == {int, float} else either)
        return b if (b < a if op == "min" else b > a) else a

    return lambda *values: functools.reduce(pair, values)


def _to_int(op: str) -> Function:
    return lambda x: (x.apply(op) if is_real(x.kind) else x).fitted(int)


def _round(x: Symbol, digits: Symbol | None = None) -> Symbol:
    if digits is None:
        return _to_int("rint")(x)  # type: ignore[no-any-return]
    if x.constant is not None and not x.tracer.compiled:
        return x.lift(round(x.constant, digits.pinned()))
    if x.kind is not EitherReal and issubclass(x.kind, np.generic) and not x.tracer.compiled:
        return _numpy_round(x, digits)
    # Python rounds the exact decimal value, so near a tie it may go the other way.
    scale = x.lift(10.0 ** int(digits.pinned()))
    if not is_real(x.kind) or not 1 <= scale.constant <= 1e22:
        x.tracer.refuse("this form of round is not supported")
    return x.apply("*", scale).near(2.0**-51).apply("rint").apply("/", scale)


def _numpy_round(x: Symbol, digits: Symbol | None = None) -> Symbol:
    x, count = x.cast(_common([x])), 0 if digits is None else int(digits.pinned())
    if count < 0 or (count and x.tracer.compiled):
        return _round(x.cast(float), digits)
    if not is_real(x.kind):
        return x
    rounded: Symbol = (x * 10.0**count).apply("rint") / 10.0**count if count else x.apply("rint")
    return rounded


def total(values: Iterable[Any], start: Any = 0, compiled: bool = False) -> Any:
    """`sum`. From Python 3.12 on it makes up for the rounding of plain floats. numba does not."""
    terms = [start, *values]
    symbols = [term for term in terms if isinstance(term, Symbol)]
    if not symbols and not compiled:
        return sum(terms[1:], start)
    result = functools.reduce(lambda a, b: a + b, terms)
    floats = sum(
        (x.kind if isinstance(x, Symbol) else type(x)) in (float, EitherReal) for x in terms
    )
    if compiled or sys.version_info < (3, 12) or not floats or not isinstance(result, Symbol):
        return result
    return in_any_order(result, [result.lift(x) for x in terms if type(x) is not int or x])


def in_any_order(result: Symbol, terms: list[Symbol], products: bool = False) -> Symbol:
    """A sum, widened to hold whatever another order, or more digits, could give."""
    if not is_real(result.kind) or len(terms) + products <= 2:
        return result
    size = functools.reduce(lambda a, b: a.apply("+", b), (term.apply("abs") for term in terms))
    narrow = np.float32 in (result.kind, *(term.kind for term in terms))
    return result.near((len(terms) + 1) * 2.0 ** (-23 if narrow else -52), size).fitted(result.kind)


def _clip(x: Symbol, low: Symbol | None, high: Symbol | None) -> Symbol:
    given = [value for value in (x, low, high) if value is not None]
    kind = _common([x.cast(_common([x])), *given[1:]])
    x = x.cast(kind) if low is None else x.cast(kind).apply("max", low.cast(kind))
    return x if high is None else x.apply("min", high.cast(kind))


def _rounding(op: str) -> Function:
    return _in_common(lambda x: x.apply(op) if is_real(x.kind) or op == "sign" else x)


def _operator(op: str) -> Function:
    return _in_common(lambda a, b: a.combine(op, b))


def _numpy_power(a: Symbol, b: Symbol) -> Symbol:
    kind = _common((a, b))
    return a.cast(kind).combine("pow", b if a.tracer.compiled else b.cast(kind))


def _is_finite(x: Symbol) -> bool:
    return bool(abs(x) < math.inf)


_EXACT = ("sqrt", "fabs", "copysign")
ON_SYMBOLS: dict[Any, Function] = {
    **{getattr(math, n): _of_math(f) for n, f in _REAL.items() if hasattr(math, n)},
    **{getattr(np, n): _of_numpy(f, n in _EXACT) for n, f in _REAL.items() if hasattr(np, n)},
    **{getattr(math, op): _to_int(op) for op in ("floor", "ceil", "trunc")},
    **{getattr(np, op): _rounding(op) for op in ("floor", "ceil", "trunc", "sign")},
    np.rint: _of_numpy(_direct("rint"), exact=True),
    builtins.abs: abs,
    builtins.min: _extreme("min"),
    builtins.max: _extreme("max"),
    builtins.round: _round,
    builtins.pow: lambda a, b: a**b,
    builtins.divmod: divmod,
    math.pow: lambda a, b: a.cast(float) ** b.cast(float),
    math.isfinite: _is_finite,
    math.isinf: lambda x: bool(abs(x) == math.inf),
    math.isnan: lambda x: not x.tracer.decide("<=", x.apply("abs").node, x.lift(math.inf).node),
    np.isfinite: lambda x: np.bool_(_is_finite(x)),
    np.isinf: lambda x: np.bool_(ON_SYMBOLS[math.isinf](x)),
    np.isnan: lambda x: np.bool_(ON_SYMBOLS[math.isnan](x)),
    np.absolute: _in_common(abs),
    np.negative: _in_common(lambda x: -x),
    np.positive: _in_common(lambda x: x),
    np.square: _in_common(lambda x: x * x),
    np.minimum: _in_common(_direct("min")),
    np.maximum: _in_common(_direct("max")),
    np.add: _operator("+"),
    np.subtract: _operator("-"),
    np.multiply: _operator("*"),
    np.divide: _operator("/"),
    np.remainder: _operator("%"),
    np.floor_divide: _operator("//"),
    np.less: lambda a, b: np.bool_(a < b),
    np.less_equal: lambda a, b: np.bool_(a <= b),
    np.greater: lambda a, b: np.bool_(a > b),
    np.greater_equal: lambda a, b: np.bool_(a >= b),
    np.equal: lambda a, b: np.bool_(a == b),
    np.not_equal: lambda a, b: np.bool_(a != b),
    np.logical_and: lambda a, b: np.bool_(bool(a) and bool(b)),
    np.logical_or: lambda a, b: np.bool_(bool(a) or bool(b)),
    np.logical_not: lambda a: np.bool_(not a),
    np.power: _numpy_power,
    np.round: _numpy_round,
    np.around: _numpy_round,
    np.clip: _clip,
}
"""Each takes symbols for all of its numbers."""
