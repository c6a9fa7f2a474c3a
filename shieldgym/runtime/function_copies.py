"""Runs a model's own functions in another world: compiled by numba, or on intervals.

A step function and the functions that it calls are plain Python. `rebind` copies them with the
names that they read replaced, and `fingerprint` says when any of them has changed.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = frozenset({"gymnasium", "jax", "numba", "numpy", "pygame", "scipy", "torch"})
_BOOKKEEPING = frozenset({"__firstlineno__", "__orig_bases__", "__static_attributes__"})
"""What newer Pythons note in a class. It changes with a comment, or from process to process."""


def own_function(value: object) -> FunctionType | None:
    """The Python function behind ``value``, unless it is a well-known library's."""
    function = getattr(value, "py_func", value) if callable(value) else value
    if not isinstance(function, FunctionType):
        return None
    return None if _is_library(str(function.__module__)) else function


def rebind(
    function: Any,
    finish: Callable[[FunctionType], Any],
    replace: Callable[[Any], Any] = lambda value: value,
    builtins: Mapping[str, Any] | None = None,
) -> Any:
    """Copy a function and all that it calls.

    Each copy goes through ``finish``, and each other value that it reads through ``replace``.
    ``builtins`` shadow Python's.
    """
    copies: dict[object, Any] = {}

    def convert(value: Any, names: set[str]) -> Any:
        if _is_own_module(value):
            if value not in copies:
                copies[value] = ModuleType(value.__name__)
            for name in sorted(names & vars(value).keys() - vars(copies[value]).keys()):
                setattr(copies[value], name, None)  # Ends the descent if modules form a cycle.
                setattr(copies[value], name, convert(vars(value)[name], names))
            return copies[value]
        if (source := own_function(value)) is None:
            return replace(value)
        if source not in copies:
            scope = {"__name__": source.__module__, **(builtins or {})}
            cells = tuple(CellType() for _ in source.__closure__ or ())
            copy = FunctionType(source.__code__, scope, None, source.__defaults__, cells)
            copies[source] = finish(copy)
            read = set(_names(source.__code__))
            for name in sorted(read & source.__globals__.keys()):
                scope[name] = convert(source.__globals__[name], read)
            for cell, original in zip(cells, source.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # The cell is not filled yet.
                    cell.cell_contents = convert(original.cell_contents, read)
        return copies[source]

    return convert(function, set())


def fingerprint(*functions: Any, objects: bool = True) -> str:
    """A hash of the functions' code, of all that they call and of the values that they read.

    Without ``objects``, only numbers, text and tuples count: a plain hook may read things that
    change as it runs, such as its environment.
    """
    digest = hashlib.sha256()

    def note_value(value: Any) -> Any:
        if isinstance(value, ModuleType | type):
            digest.update(repr((value.__name__, getattr(value, "_fields", None))).encode())
            if isinstance(value, type):  # An enum's members, or a record's defaults.
                own = [v for name, v in vars(value).items() if name not in _BOOKKEEPING]
                digest.update(repr([v for v in own if isinstance(v, int | float | tuple)]).encode())
            return value
        if not objects and not isinstance(value, int | float | str | tuple):
            return value
        try:
            digest.update(pickle.dumps(value))
        except Exception:
            digest.update(repr(value).encode())
        return value

    def note_function(function: FunctionType) -> FunctionType:
        digest.update(repr(_essence(function.__code__)).encode())
        note_value(function.__defaults__)
        return function

    for function in functions:
        rebind(function, note_function, note_value)
    return digest.hexdigest()


def values_read(function: Any) -> list[Any]:
    """The values, other than functions, that a function and its callees read from outside."""
    found: list[Any] = []
    if own_function(function):
        rebind(function, lambda copy: copy, found.append)
    return found


def _is_own_module(value: object) -> bool:
    if not isinstance(value, ModuleType):
        return False
    return not _is_library(value.__name__)


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _essence(value: Any) -> Any:
    """Code without its file and line numbers."""
    if isinstance(value, CodeType):
        constants = [_essence(constant) for constant in value.co_consts]
        return value.co_code, value.co_names, value.co_argcount, constants
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
