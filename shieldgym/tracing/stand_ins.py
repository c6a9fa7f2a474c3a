"""Stand-ins for Python's functions, `math` and numpy, which also take symbols."""

import builtins
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from shieldgym.tracing.arrays import Array, holds_symbol
from shieldgym.tracing.number_types import EITHER, NUMBERS, is_real
from shieldgym.tracing.numpy_calls import Numpy, name_of, plain
from shieldgym.tracing.scalar_functions import ON_SYMBOLS, in_any_order, total
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer, TypesMatter

_GENERIC = {"builtins", "bisect", "collections", "contextlib", "copy", "dataclasses", "enum"}
_GENERIC |= {"abc", "functools", "heapq", "itertools", "operator", "typing"}
"""Their functions do to a symbol only what traced code could do itself."""
_PURE = ("math", "cmath", "numpy", "scipy.special", "scipy.linalg")
_SILENT = ("warnings.", "logging.", "gymnasium.logger.", "builtins.print", "time.sleep")
_OUTSIDE = ("open", "input", "eval", "exec", "id", "breakpoint")


class Library:
    """Gives the stand-in for each value that traced code takes from a library."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self.numpy = tracer, Numpy(tracer)
        self._functions: dict[int, StandIn] = {}
        names = ("min", "max", "int", "float", "round", "pow", "print", *_OUTSIDE)
        self.builtins = {name: self.stand_in(getattr(builtins, name)) for name in names}
        self.builtins["sum"] = functools.partial(total, compiled=tracer.compiled)
        self.builtins |= {"isinstance": _is_instance, "type": StandIn(type, self._type)}

    def stand_in(self, value: Any, inner: Callable[[Any], Any] | None = None) -> Any:
        """``inner`` gives the stand-ins for a module's members."""
        if isinstance(value, ModuleType):
            return Module(value, inner or self.stand_in)
        if isinstance(value, type) and not issubclass(value, np.generic | np.ndarray):
            is_plain = value not in (int, float) and _package(value) in {*_GENERIC, "numbers"}
            if (
                is_plain
                or issubclass(value, BaseException | tuple)
                or hasattr(value, "__members__")
            ):
                return value
        if not callable(value):
            return self.numpy.wrap(value)
        return self._functions.setdefault(id(value), StandIn(value, self._call))

    def _type(self, _: Any, value: Any) -> Any:
        return (
            self.stand_in(kind)
            if (kind := _type_of(value)) is not type(value) or isinstance(value, NUMBERS)
            else kind
        )

    def _call(self, function: Any, /, *args: Any, **options: Any) -> Any:
        tracer, name = self._tracer, name_of(function).lstrip("_")
        if name.startswith(_SILENT):
            return None
        if name.startswith("time."):
            return Symbol(tracer, tracer.gap("it reads the clock"), float)
        if function in (min, max) and not options:
            args = tuple(args[0]) if len(args) == 1 else args
            if len(args) == 1:
                return args[0]
        if name.startswith("math.") or function in (int, float):
            args = tuple(
                x.item()
                if isinstance(x, Array) and x.size == 1 and function not in _OF_SEQUENCES
                else x
                for x in args
            )
        numbers = args and all(x is None or isinstance(x, (Symbol, *NUMBERS)) for x in args)
        if numbers and not options and (tracer.compiled or holds_symbol(args)):
            if isinstance(function, type) and issubclass(function, NUMBERS):
                return Symbol.of(tracer, args[0]).cast(function)
            fits = len(args) == getattr(function, "nin", len(args)) and _takes(function, len(args))
            if function in ON_SYMBOLS and fits:
                return ON_SYMBOLS[function](
                    *(None if x is None else Symbol.of(tracer, x) for x in args)
                )
        result = self._other(function, name, args, options)
        known = tracer.compiled and isinstance(result, NUMBERS)
        return Symbol.of(tracer, result) if known else result

    def _other(self, function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
        tracer = self._tracer
        if ".random" in name or name.startswith("random.") or _draws(function):
            tracer.refuse(f"{name} draws random numbers that are not declared as noise")
        if _package(function) in _GENERIC and name.partition(".")[2] not in _OUTSIDE:
            return function(*args, **options)
        if not (name.startswith(_PURE) or isinstance(function, np.ufunc)) or "load" in name:
            tracer.refuse(f"it calls {name}, which cannot be read")
        if not name.startswith("math.") or not holds_symbol(plain([args, *options.values()])):
            if isinstance(function, type) and issubclass(function, NUMBERS) and holds_symbol(args):
                return self.numpy.array(args[0], function)
            return self.numpy.call(function, *args, **options)
        if function is math.fsum:
            terms = [Symbol.of(tracer, x).cast(float) for x in args[0]]
            return in_any_order(total(terms, compiled=True), terms)
        if function is math.dist:
            return self._call(math.hypot, *(a - b for a, b in zip(*args, strict=True)))
        if function is math.isclose:
            (a, b), limits = args, {"rel_tol": 1e-9, "abs_tol": 0.0} | options
            gap, share = abs(a - b), limits["rel_tol"]
            return bool(gap <= abs(share * a) or gap <= abs(share * b) or gap <= limits["abs_tol"])
        return Symbol(tracer, tracer.gap(f"{name} is not supported"), float)


_OF_SEQUENCES = (math.fsum, math.dist, math.prod)


def _takes(function: Any, count: int) -> bool:
    return count == {math.log: 1, math.hypot: 2, pow: 2, np.clip: 3}.get(function, count)


def _draws(function: Any) -> bool:
    return "random" in type(getattr(function, "__self__", None)).__module__


def _package(value: Any) -> str:
    return name_of(value).lstrip("_").partition(".")[0]


def _type_of(value: Any) -> type:
    if isinstance(value, Symbol) and value.kind in EITHER:
        raise TypesMatter
    if isinstance(value, Symbol | Array):
        return value.kind if isinstance(value, Symbol) else np.ndarray
    return type(value)


def _is_instance(value: Any, kinds: Any) -> bool:
    if isinstance(kinds, tuple):
        return any(_is_instance(value, kind) for kind in kinds)
    kinds = kinds.function if isinstance(kinds, StandIn) else kinds
    if isinstance(value, Symbol) and value.kind in EITHER:
        sides = (int, np.int64, *((float, np.float64) if is_real(value.kind) else ()))
        if len(answers := {issubclass(side, kinds) for side in sides}) == 1:
            return answers.pop()
    return issubclass(_type_of(value), kinds)


class StandIn:
    """A library's function or type, whose calls go through ``call``."""

    def __init__(self, function: Any, call: Callable[..., Any]) -> None:
        self.function, self._call = function, call

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self.function is not type:
            args = tuple(
                x.function if _is_type(x) and _package(self.function) == "numpy" else x
                for x in args
            )
            options = {
                k: x.function if _is_type(x) and k == "dtype" else x for k, x in options.items()
            }
        return self._call(self.function, *args, **options)

    @property
    def dtype(self) -> Any:
        """Lets numpy take the stand-in of a type for that type."""
        return np.dtype(self.function)

    def __or__(self, other: Any) -> tuple[Any, Any]:
        return self, other

    __ror__ = __or__

    def __deepcopy__(self, memo: Any) -> "StandIn":
        return self


def _is_type(value: Any) -> bool:
    return isinstance(value, StandIn) and isinstance(value.function, type)


class Module:
    def __init__(self, module: ModuleType, stand_in: Callable[[Any], Any]) -> None:
        self._module, self._stand_in = module, stand_in

    def __getattr__(self, name: str) -> Any:
        return self._stand_in(getattr(self._module, name))
