"""`math`, numpy and Python's own functions on intervals, and a model's code rebound to them."""

import builtins
import dis
import functools
import math
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from shieldgym.compiling.function_copies import rebind
from shieldgym.intervals import rounding
from shieldgym.intervals.interval import Interval, unsupported
from shieldgym.language.expression import NUMPY, Operations

Function = Callable[..., Any]


def _rising(function: np.ufunc, least: float = -np.inf) -> Function:
    """For an increasing library function whose values are at least ``least``."""

    def bound(x: Interval) -> Interval:
        loose = x.loosely(*function(x.bounds))
        return x.like(np.maximum(loose.bounds, least))

    return bound


def _to_whole(function: Any) -> Function:
    """For a rounding function. These are exact, and never decrease."""
    return lambda x: x.like(function(x.bounds), whole=True)


def _wave(function: np.ufunc, crest: float) -> Function:
    """For sine or cosine, which are 1 at ``crest`` and -1 half a turn later."""

    def passes(x: Interval, angle: float) -> Any:
        first, last = (x.bounds - angle) / math.tau
        margin = 1e-12 * (1 + np.abs(first) + np.abs(last))
        return np.floor(last + margin) >= np.ceil(first - margin)

    def bound(x: Interval) -> Interval:
        ends = function(x.bounds)
        low, high = x.loosely(ends.min(axis=0), ends.max(axis=0)).bounds
        low, high = (
            np.where(passes(x, crest + math.pi), -1, low),
            np.where(passes(x, crest), 1, high),
        )
        return x.like(np.clip([low, high], -1, 1))

    return bound


def _extreme(function: np.ufunc) -> Function:
    def bound(*values: Any) -> Interval:
        values = tuple(values[0]) if len(values) == 1 else values
        first = next(value for value in values if isinstance(value, Interval))
        intervals = [Interval.of(first.path, value) for value in values]
        bounds = functools.reduce(function, [interval.bounds for interval in intervals])
        return Interval(first.path, bounds, all(interval.whole for interval in intervals))

    return bound


def _square_root(x: Interval) -> Interval:
    return Interval(x.path, rounding.square_root(x.bounds))


def _with_library_error(x: Interval) -> Interval:
    return x.loosely(*x.bounds)


_sin, _cos = _wave(np.sin, math.pi / 2), _wave(np.cos, 0.0)
_least, _greatest = _extreme(np.minimum), _extreme(np.maximum)

SUPPORTED: dict[str, Function] = {
    **dict.fromkeys(["abs", "absolute", "fabs"], abs),
    **dict.fromkeys(["min", "minimum"], _least),
    **dict.fromkeys(["max", "maximum"], _greatest),
    **dict.fromkeys(["float", "float64"], lambda x: x),
    **dict.fromkeys(["int", "int64", "trunc"], _to_whole(np.trunc)),
    **dict.fromkeys(["round", "rint"], _to_whole(np.rint)),
    **dict.fromkeys(["atan", "arctan"], _rising(np.arctan)),
    **dict.fromkeys(["asin", "arcsin"], _rising(np.arcsin)),
    **dict.fromkeys(
        ["pow", "power"], lambda x, y: x ** (y if isinstance(y, Interval) else float(y))
    ),
    **dict.fromkeys(["mod", "remainder"], lambda x, y: x % y),
    "ceil": _to_whole(np.ceil),
    "floor": _to_whole(np.floor),
    "sign": _to_whole(np.sign),
    "sqrt": _square_root,
    "square": lambda x: x * x,
    "exp": _rising(np.exp, least=0.0),
    "log": _rising(np.log),
    "tanh": _rising(np.tanh),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _with_library_error(_sin(x) / _cos(x)),
    "hypot": lambda x, y: _with_library_error(_square_root(x * x + y * y)),
    "clip": lambda x, low, high: _least(_greatest(x, low), high),
}


_BY_FUNCTION = {
    getattr(library, name): version
    for library in (builtins, math, np)
    for name, version in SUPPORTED.items()
    # math.remainder rounds to the nearest multiple, and numpy's rounds down.
    if hasattr(library, name) and (library, name) != (math, "remainder")
}


def _holds_interval(value: Any) -> bool:
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(map(_holds_interval, value))
    return isinstance(value, Interval)


def _lift(function: Function, name: str) -> Function:
    """``function`` itself on plain numbers, and its interval version otherwise."""

    def call(*args: Any, **kwargs: Any) -> Any:
        if not _holds_interval([args, list(kwargs.values())]):
            return function(*args, **kwargs)
        version = _BY_FUNCTION.get(function)
        if version is None or kwargs:
            unsupported(name)
        try:
            return version(*args)
        except (AttributeError, TypeError):
            unsupported(f"this form of {name}")

    return call


class _Library:
    """Stands in for `math` or numpy."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if callable(value) and (not isinstance(value, type) or name in SUPPORTED):
            return _lift(value, f"{self._module.__name__}.{name}")
        return _replace(value)


def _replace(value: Any) -> Any:
    source = getattr(value, "__self__", value)
    module = source.__name__ if isinstance(source, ModuleType) else type(source).__module__
    if module == "random" or module.startswith("numpy.random"):
        unsupported("drawing random numbers, in place of declaring them as noise,")
    if isinstance(value, ModuleType):
        return _Library(value)
    if callable(value) and not isinstance(value, type):
        return _lift(value, getattr(value, "__name__", type(value).__name__))
    return value


_BUILTINS = {n: _lift(getattr(builtins, n), n) for n in ("min", "max", "int", "float", "round")}


def _without_inversion(function: FunctionType) -> FunctionType:
    """Compiled, ``~`` negates a truth value. In Python it gives -1 or -2, which are both true."""
    pending = [function.__code__]
    for code in pending:
        pending += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        if any(op.opname == "UNARY_INVERT" for op in dis.get_instructions(code)):
            unsupported("the operator ~ (write `not`)")
    return function


def on_intervals(function: Function) -> Function:
    """A copy of a model's function, and of all that it calls, that accepts intervals."""
    rebound: Function = rebind(function, _without_inversion, _replace, _BUILTINS)
    return rebound


def _either(plain: Function, generic: Function) -> Function:
    return lambda *args: generic(*args) if _holds_interval(args) else plain(*args)


OPERATIONS: Operations = {
    **{op: _lift(f, op) if isinstance(f, np.ufunc) else f for op, f in NUMPY.items()},
    "/": _either(np.divide, lambda x, y: x / y),
    "%": _either(np.mod, lambda x, y: x % y),
    "**": _either(np.power, lambda x, y: x**y),
}
"""For evaluating an `Expression` on intervals."""
