"""Copies a model's Python functions, so that they can be compiled by numba or run on symbols."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = frozenset({"gymnasium", "jax", "numba", "numpy", "pygame", "scipy", "torch"})


def own_function(value: object) -> FunctionType | None:
    """The Python function behind ``value``, unless it is a well-known library's."""
    function = getattr(value, "py_func", value) if callable(value) else value
    if not isinstance(function, FunctionType):
        return None
    return None if is_library(str(function.__module__)) else function


def rebind(
    function: Any,
    finish: Callable[[FunctionType], Any],
    replace: Callable[[Any], Any] = lambda value: value,
    builtins: Mapping[str, Any] | None = None,
) -> Any:
    """Copy a function and all that it calls.

    Each copied function is passed through ``finish``, and every other value that it reads through
    ``replace``. The names in ``builtins`` take the place of Python's own.
    """
    copies: dict[object, Any] = {}

    def convert(value: Any, names: set[str]) -> Any:
        if isinstance(value, ModuleType) and not is_library(value.__name__):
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
            read = set(names_read(source.__code__))
            for name in sorted(read & source.__globals__.keys()):
                scope[name] = convert(source.__globals__[name], read)
            for cell, original in zip(cells, source.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # The cell is not filled yet.
                    cell.cell_contents = convert(original.cell_contents, read)
        return copies[source]

    return convert(function, set())


def values_read(function: Any) -> list[Any]:
    """The values, other than functions, that a function and its callees read from outside."""
    found: list[Any] = []
    if own_function(function):
        rebind(function, lambda copy: copy, found.append)
    return found


def is_library(module: str) -> bool:
    """Whether a module is part of Python or of a well-known library, and so is not the user's."""
    package = module.partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def names_read(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code names, or that a function within it does."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_read(constant)
