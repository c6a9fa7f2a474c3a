"""The traced functions of single numbers, from Python, `math` and numpy, with their rounding.

To add a smooth function, write it as a formula in `_REAL`, within the error that `near` allows.
Any other goes in `ON_SYMBOLS`.
"""

import builtins
import functools
import math
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from shieldgym.tracing.interruptions import Unsupported
from shieldgym.tracing.number_types import (
    EitherNumber,
    alternatives,
    definite,
    is_real,
    is_truth,
    one_of,
    result_kind,
)
from shieldgym.tracing.programs.program import LIBRARY
from shieldgym.tracing.symbol import FLOAT32_ERROR, Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

Function = Callable[..., Any]


def _hypot(x: Symbol, *others: Symbol) -> Symbol:
    squares = (side.apply("*", side) for side in (x, *others))
    length = functools.reduce(lambda a, b: a.apply("+", b), squares).apply("sqrt")
    return length.near(2.0**-48, length.apply("+", x.lift(1e-140)))  # A square may underflow.


def _scaled(op: str, factor: float) -> Function:
    return lambda x: (x.apply(op) if op else x).apply("*", x.lift(factor)).near(2.0**-48)


def _formula(formula: Function) -> Function:
    """A function in terms of others. The two may differ in the last bits of 1 or of the result."""

    def call(*args: Symbol) -> Symbol:
        result: Symbol = formula(*(Symbol(x.tracer, x.node, float) for x in args))
        return result.near(2.0**-46, abs(result) + 1.0)

    return call


def _heaviside(x: Symbol, at_zero: Symbol) -> Symbol:
    return x.lift(0.0) if x < 0 else x.lift(1.0) if x > 0 else x.apply("+", at_zero)


def _fmod(x: Symbol, y: Symbol) -> Symbol:
    return x.apply("sign").apply("*", x.apply("abs").apply("%", y.apply("abs")))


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
    "heaviside": _heaviside,
    "fmod": _fmod,
    "log1p": _formula(lambda x: (x + 1.0).apply("log")),
    "expm1": _formula(lambda x: x.apply("exp") - 1.0),
    "exp2": _formula(lambda x: 2.0**x),
    "sinh": _formula(lambda x: (x.apply("exp") - (-x).apply("exp")) / 2.0),
    "cosh": _formula(lambda x: (abs(x).apply("exp") + (-abs(x)).apply("exp")) / 2.0),
    **dict.fromkeys(
        ("atanh", "arctanh"), _formula(lambda x: ((1.0 + x) / (1.0 - x)).apply("log") / 2.0)
    ),
    "logaddexp": _formula(
        lambda a, b: a.apply("max", b) + ((-abs(a - b)).apply("exp") + 1.0).apply("log")
    ),
    "expit": _formula(lambda x: 0.5 + 0.5 * (x / 2.0).apply("tanh")),
    "logit": _formula(lambda x: (x / (1.0 - x)).apply("log")),
}
"""By their names in `math`, numpy and `scipy.special`. Each takes float64 and gives float64."""


def _of_math(function: Function) -> Function:
    return lambda *args: function(*(x.cast(float) for x in args)).cast(float)


def _of_numpy(ufunc: Any, function: Function) -> Function:
    def call(*args: Symbol) -> Symbol:
        kind = _common(args)
        if not (args[0].tracer.compiled and is_real(kind)):
            kind = type(ufunc(*[definite(kind)(1)] * len(args)))
        if not is_real(kind):
            raise Unsupported(f"numpy.{ufunc.__name__} of whole numbers")
        result: Symbol = function(*(x.cast(kind) for x in args))
        is_rough = kind is np.float32 and ufunc.__name__ not in _EXACT
        return (result.near(FLOAT32_ERROR) if is_rough else result).fitted(kind)

    return call


def _common(values: Iterable[Symbol]) -> type:
    """The type that numpy, or numba, brings the arguments of a function to."""
    first, *others = values
    kind, compiled = first.kind, first.tracer.compiled
    for other in others:
        kind = result_kind("+", kind, other.kind, compiled)
    if compiled:
        return kind
    kinds = {np.dtype(side).type for side in alternatives(kind)}
    return kinds.pop() if len(kinds) == 1 else EitherNumber


def _in_common(function: Function) -> Function:
    return lambda *args: function(*(x.cast(_common(args)) for x in args))


def _extreme(op: str) -> Function:
    """Python's `min` or `max`. The result keeps the type of the argument that is picked."""

    def pair(a: Symbol, b: Symbol) -> Symbol:
        if a.tracer.compiled:
            kind = _common((a, b))
            return a.cast(kind).apply(op, b.cast(kind))
        merged = one_of([a.kind, b.kind])
        if a.kind is b.kind or (a.tracer.merging and merged is not None and not is_truth(merged)):
            return a.apply(op, b, kind=merged)
        return b if (b < a if op == "min" else b > a) else a

    return lambda *values: functools.reduce(pair, values)


def _to_int(op: str) -> Function:
    return lambda x: (x.apply(op) if is_real(x.kind) else x).fitted(int)


def _round(x: Symbol, digits: Symbol | None = None) -> Symbol:
    if digits is None:
        return _to_int("rint")(x)  # type: ignore[no-any-return]
    if x.constant is not None and not x.tracer.compiled:
        return x.lift(round(x.constant, digits.pinned()))
    if all(issubclass(kind, np.generic) for kind in alternatives(x.kind)) and not x.tracer.compiled:
        return _numpy_round(x, digits)
    # Python rounds the exact decimal value, so near a tie it may go the other way.
    scale = x.lift(10.0 ** int(digits.pinned()))
    if not is_real(x.kind) or not 1 <= scale.constant <= 1e22:
        raise Unsupported("rounding to this number of digits")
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
    if isinstance(values, Unknown):
        return values._computed()
    terms = [start, *values]
    symbols = [term for term in terms if isinstance(term, Symbol)]
    if not symbols and not compiled:
        return sum(terms[1:], start)
    result = functools.reduce(lambda a, b: a + b, terms)
    floats = any(float in alternatives(x.kind if isinstance(x, Symbol) else type(x)) for x in terms)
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


def _log(x: Symbol, base: Symbol | None = None) -> Any:
    natural = x.cast(float).apply("log")
    return natural if base is None else natural / base.cast(float).apply("log")


def _is_close(tracer: Tracer, a: Any, b: Any, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    a, b = (Symbol.of(tracer, x).cast(float) for x in (a, b))
    gap = abs(a - b)
    return bool(gap <= abs(rel_tol * a) or gap <= abs(rel_tol * b) or gap <= abs_tol)


def _exact_sum(tracer: Tracer, values: list[Any]) -> Symbol:
    terms = [Symbol.of(tracer, x).cast(float) for x in values]
    return in_any_order(total(terms, compiled=True), terms)


def _distance(tracer: Tracer, *points: list[Any]) -> Any:
    p, q = ([Symbol.of(tracer, x).cast(float) for x in point] for point in points)
    return _hypot(*(a - b for a, b in zip(p, q, strict=True)))


OF_SEQUENCES: dict[Any, Function] = {
    math.fsum: _exact_sum,
    math.dist: _distance,
    math.isclose: _is_close,
    math.prod: lambda _, values, start=1: functools.reduce(operator.mul, values, start),
}
"""The functions of `math` that take sequences or options. Each is first given the tracer."""
_EXACT = ("sqrt", "fabs", "copysign", "heaviside", "fmod", "rint")
ON_SYMBOLS: dict[Any, Function] = {
    **{getattr(math, n): _of_math(f) for n, f in _REAL.items() if hasattr(math, n)},
    **{getattr(np, n): _of_numpy(getattr(np, n), f) for n, f in _REAL.items() if hasattr(np, n)},
    **{getattr(math, op): _to_int(op) for op in ("floor", "ceil", "trunc")},
    **{getattr(np, op): _rounding(op) for op in ("floor", "ceil", "trunc", "sign")},
    np.rint: _of_numpy(np.rint, _direct("rint")),
    builtins.abs: abs,
    builtins.min: _extreme("min"),
    builtins.max: _extreme("max"),
    builtins.round: _round,
    builtins.pow: lambda a, b: a**b,
    builtins.divmod: divmod,
    math.log: _log,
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
    np.less: lambda a, b: np.bool_(bool(a < b)),
    np.less_equal: lambda a, b: np.bool_(bool(a <= b)),
    np.greater: lambda a, b: np.bool_(bool(a > b)),
    np.greater_equal: lambda a, b: np.bool_(bool(a >= b)),
    np.equal: lambda a, b: np.bool_(bool(a == b)),
    np.not_equal: lambda a, b: np.bool_(bool(a != b)),
    np.logical_and: lambda a, b: np.bool_(bool(a) and bool(b)),
    np.logical_or: lambda a, b: np.bool_(bool(a) or bool(b)),
    np.logical_xor: lambda a, b: np.bool_(bool(a) != bool(b)),
    np.logical_not: lambda a: np.bool_(not a),
    np.power: _numpy_power,
    np.round: _numpy_round,
    np.around: _numpy_round,
    np.clip: _clip,
}
"""Each takes symbols for all of its numbers."""


def on_symbols(function: Any, count: int) -> Function | None:
    """The version of a library's function that takes ``count`` symbols, if there is one."""
    if count != {pow: 2, np.clip: 3}.get(function, getattr(function, "nin", count)):
        return None
    if function in (np.round, np.around) and count > 2:
        return None
    name, special = getattr(function, "__name__", ""), sys.modules.get("scipy.special")
    if (
        isinstance(function, np.ufunc)
        and name in _REAL
        and getattr(special, name, None) is function
    ):
        return _of_numpy(function, _REAL[name])
    return ON_SYMBOLS.get(function)
