"""Stand-ins for Python's functions, `math` and numpy, which also take symbols."""

import builtins
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from shieldgym.tracing.functions import ON_SYMBOLS, total
from shieldgym.tracing.kinds import NUMBERS
from shieldgym.tracing.paths import Tracer
from shieldgym.tracing.symbol import Symbol


def plain(value: Any) -> Any:
    """With numbers in place of the symbols whose value is known."""
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    return value.constant if isinstance(value, Symbol) and value.constant is not None else value


def holds_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbol, value.flat))
    if isinstance(value, tuple | list):
        return any(map(holds_symbol, value))
    return isinstance(value, Symbol)


class Library:
    """Gives the stand-in for each value that traced code takes from a library."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        names = ("min", "max", "int", "float", "round", "pow")
        self.builtins = {name: self.stand_in(getattr(builtins, name)) for name in names}
        self.builtins["sum"] = functools.partial(total, compiled=tracer.compiled)

    def stand_in(self, value: Any) -> Any:
        source = getattr(value, "__self__", value)
        module = source.__name__ if isinstance(source, ModuleType) else type(source).__module__
        if module == "random" or module.startswith("numpy.random"):
            self._tracer.refuse("it draws random numbers, in place of declaring them as noise")
        if isinstance(value, ModuleType):
            return _Module(value, self.stand_in)
        if callable(value) and (not isinstance(value, type) or issubclass(value, NUMBERS)):
            return _Function(value, self._call)
        return value

    def _call(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        tracer = self._tracer
        if function in (min, max) and len(args) == 1 and not options:
            args = tuple(args[0])
            if len(args) == 1:
                return args[0]
        numbers = args and all(x is None or isinstance(x, (Symbol, *NUMBERS)) for x in args)
        if numbers and not options and (tracer.compiled or holds_symbol(args)):
            symbols = [None if x is None else Symbol.of(tracer, x) for x in args]
            if isinstance(function, type):
                return Symbol.of(tracer, args[0]).cast(function)
            if function in ON_SYMBOLS and (function is not np.hypot or holds_symbol(plain(args))):
                return ON_SYMBOLS[function](*symbols)
        args, options = plain(args), {name: plain(x) for name, x in options.items()}
        if holds_symbol([args, *options.values()]):
            module = getattr(function, "__module__", None) or "numpy"
            tracer.refuse(f"{module}.{getattr(function, '__name__', function)} is not supported")
        result = function(*args, **options)
        known = tracer.compiled and isinstance(result, NUMBERS)
        return Symbol.of(tracer, result) if known else result


class _Function:
    def __init__(self, function: Any, call: Callable[..., Any]) -> None:
        self.__wrapped__, self._call = function, call

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._call(self.__wrapped__, args, options)

    @property
    def dtype(self) -> Any:
        """Lets numpy take the stand-in of a type for that type."""
        return np.dtype(self.__wrapped__)


class _Module:
    def __init__(self, module: ModuleType, stand_in: Callable[[Any], Any]) -> None:
        self._module, self._stand_in = module, stand_in

    def __getattr__(self, name: str) -> Any:
        return self._stand_in(getattr(self._module, name))
