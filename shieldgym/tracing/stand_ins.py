"""Stand-ins for Python's functions, `math`, numpy and other libraries, which also take symbols."""

import builtins
import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from shieldgym.tracing.arrays import Array, holds_symbol
from shieldgym.tracing.containers import Silent
from shieldgym.tracing.instrument import HOOKS
from shieldgym.tracing.interruptions import Unsupported
from shieldgym.tracing.number_types import NUMBERS
from shieldgym.tracing.numpy_calls import Numpy, name_of, plain
from shieldgym.tracing.scalar_functions import OF_SEQUENCES, on_symbols, total
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.syntax_hooks import SyntaxHooks
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.type_tests import Proxy, unwrapped
from shieldgym.tracing.unknown import Unknown, holds_object, unknown_in

_GENERIC = {"builtins", "bisect", "collections", "contextlib", "copy", "dataclasses", "enum"}
_GENERIC |= {"abc", "functools", "heapq", "itertools", "operator", "typing"}
"""Their functions do to a symbol only what traced code could do itself."""
_NUMERIC = ("math", "cmath", "numpy", "scipy.special", "scipy.linalg")
"""Their functions depend only on their arguments, so on plain numbers they are really called."""
_HARMLESS = ("scipy.stats.", "scipy.spatial.", "statistics.", "json.dumps", "datetime.", "zlib.")
"""Their functions change nothing that a step reads. They are skipped, and give an `Unknown`."""
_SILENT: tuple[str, ...] = (
    "warnings.",
    "logging.",
    "gymnasium.logger.",
    "builtins.print",
    "time.sleep",
    "pprint.",
)
_SILENT += ("numpy.save", "csv.writer")
"""They only write to a log or a file, which traced code cannot read back."""
_READ_FILES = ("load", "fromfile", "genfromtxt", "fromregex", "memmap")
_OUTSIDE = ("open", "input", "eval", "exec", "id", "breakpoint")
_OF_NUMBERS = (min, max, int, float, round, pow, divmod)


class Library:
    """Gives the stand-in for each value that traced code takes from a library."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self.numpy, hooks = tracer, Numpy(tracer), SyntaxHooks(tracer)
        self._functions: dict[int, StandIn] = {}
        self._own: dict[Any, Callable[..., Any]] = {
            sum: functools.partial(total, compiled=tracer.compiled),
            type: lambda value: self._type(hooks.type_of(value)),
            isinstance: hooks.is_instance,
            issubclass: hooks.is_subclass,
            callable: hooks.is_callable,
            hasattr: hooks.has_attribute,
            getattr: hooks.attribute,
            operator.attrgetter: hooks.attribute_getter,
            operator.is_: hooks.identical,
            operator.is_not: lambda a, b: not hooks.identical(a, b),
        }
        replaced = [f.__name__ for f in (*_OF_NUMBERS, *self._own) if f.__module__ == "builtins"]
        self.builtins: dict[str, Any] = {
            name: self.stand_in(getattr(builtins, name)) for name in (*replaced, "print", *_OUTSIDE)
        }
        self.builtins[HOOKS] = hooks

    def stand_in(self, value: Any, inner: Callable[[Any], Any] | None = None) -> Any:
        """``inner`` gives the stand-ins for a module's members."""
        if isinstance(value, ModuleType):
            return Module(value, inner or self.stand_in)
        if isinstance(value, type) and not issubclass(value, np.generic | np.ndarray):
            is_plain = value not in (int, float, *self._own) and _package(value) in {
                *_GENERIC,
                "numbers",
            }
            if (
                is_plain
                or issubclass(value, BaseException | tuple)
                or hasattr(value, "__members__")
            ):
                return value
        if not callable(value):
            return self.numpy.wrap(value)
        return self._functions.setdefault(id(value), StandIn(value, self))

    def call(self, function: Any, /, *args: Any, **options: Any) -> Any:
        """Call a library's function on values that may be symbolic."""
        if (own := self._own.get(function)) is not None:
            return own(*args, **options)
        tracer, name = self._tracer, name_of(function).lstrip("_")
        mode = options.get("mode", args[1] if len(args) > 1 else "r") if function is open else "r"
        if name.startswith(_SILENT) or mode in ("w", "a"):
            return Silent(tracer)
        if name.startswith("time."):
            return Symbol(tracer, tracer.unknown(tracer.located("it reads the clock")), float)
        if function in (min, max) and len(args) == 1 and not isinstance(args[0], Unknown):
            args = (list(args[0]),)
            if args[0] and not options:
                args = (*args[0], args[0][0])[: max(len(args[0]), 2)]
        if function in _OF_NUMBERS or name.startswith("math."):
            if (unknown := unknown_in(args)) is not None and "key" not in options:
                return unknown._computed()
            if function in (int, float) or (
                name.startswith("math.") and function not in OF_SEQUENCES
            ):
                args = tuple(x.item() if isinstance(x, Array) and x.size == 1 else x for x in args)
        try:
            result = self._on_scalars(function, args, options)
            if result is NotImplemented:
                result = self._on_anything(function, name, args, options)
        except Unsupported as error:
            return self.numpy.skipped(function, args, options, str(error))
        is_literal = tracer.compiled and isinstance(result, NUMBERS)
        return Symbol.of(tracer, result) if is_literal else result

    def _type(self, kind: Any) -> Any:
        """A type of numbers is called on symbols, as in ``type(x)(y)``, so it needs a stand-in."""
        is_number = isinstance(kind, type) and kind in {int, float, *np.sctypeDict.values()}
        return self.stand_in(kind) if is_number else kind

    def _on_scalars(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        tracer = self._tracer
        if function is round and options.keys() == {"ndigits"}:
            args, options = (*args, options["ndigits"]), {}
        numbers = args and all(x is None or isinstance(x, (Symbol, *NUMBERS)) for x in args)
        if options or not numbers or not (tracer.compiled or holds_symbol(args)):
            return NotImplemented
        if isinstance(function, type) and issubclass(function, NUMBERS):
            return Symbol.of(tracer, args[0]).cast(function)
        if (version := on_symbols(function, len(args))) is None:
            return NotImplemented
        return version(*(None if x is None else Symbol.of(tracer, x) for x in args))

    def _on_anything(self, function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
        tracer, given = self._tracer, [*args, *options.values()]
        owner = type(getattr(function, "__self__", None)).__module__
        if ".random" in name or name.startswith("random.") or "random" in owner:
            tracer.refuse(f"{name} draws random numbers that are not declared as noise")
        if _package(function) in _GENERIC and name.partition(".")[2] not in _OUTSIDE:
            return function(*args, **options)
        if name.startswith(_HARMLESS) and "out" not in options and not holds_object(given):
            return self.numpy.unknown(f"it calls {name}, which cannot be traced")
        if not name.startswith(_NUMERIC) or any(word in name for word in _READ_FILES):
            tracer.refuse(f"it calls {name}, which cannot be traced")
        if function in OF_SEQUENCES:
            args = tuple(x if isinstance(x, (Symbol, *NUMBERS)) else list(x) for x in args)
            if holds_symbol(plain([args, options])):
                return OF_SEQUENCES[function](tracer, *args, **options)
        if isinstance(function, type) and issubclass(function, NUMBERS) and holds_symbol(args):
            return self.numpy.call(np.asarray, args[0], function)
        return self.numpy.call(function, *args, **options)


def _package(value: Any) -> str:
    return name_of(value).lstrip("_").partition(".")[0]


class StandIn(Proxy):
    """A library's function or type, whose calls go through the `Library`."""

    def __init__(self, function: Any, library: Library) -> None:
        self._real, self._library = function, library

    def __call__(self, *args: Any, **options: Any) -> Any:
        if _package(self._real) == "numpy":
            args = tuple(_as_type(x) for x in args)
        options = {name: _as_type(x) if name == "dtype" else x for name, x in options.items()}
        return self._library.call(self._real, *args, **options)

    def __getattr__(self, name: str) -> Any:
        if name == "dtype":  # With this, numpy takes the stand-in of a type for that type.
            return np.dtype(self._real)
        if name.startswith("_") and name not in ("__name__", "__qualname__"):
            raise AttributeError(name)
        member = getattr(self._real, name)
        if not (callable(member) or isinstance(member, str)):
            self._library.builtins[HOOKS].refuse(f"the attribute `{name}` of {name_of(self._real)}")
        return self._library.stand_in(member)

    def __eq__(self, other: object) -> Any:
        return self._real == unwrapped(other)

    def __hash__(self) -> int:
        return hash(self._real)

    def __repr__(self) -> str:
        return repr(self._real)

    def __or__(self, other: Any) -> Any:
        return self._real | unwrapped(other)

    __ror__ = __or__


def _as_type(value: Any) -> Any:
    return real if isinstance(real := unwrapped(value), type) else value


class Module(Proxy):
    def __init__(self, module: ModuleType, stand_in: Callable[[Any], Any]) -> None:
        self._real, self._stand_in = module, stand_in

    def __getattr__(self, name: str) -> Any:
        return self._stand_in(getattr(self._real, name))
