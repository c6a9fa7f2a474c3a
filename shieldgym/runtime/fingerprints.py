"""Hashes of functions: of their code, of the functions that they call and of the values they read.

`cache_key` names compiled code, and fails closed. `fingerprint` identifies the job of a checkpoint,
and makes the best of a value that it cannot describe.
"""

import hashlib
import pickle
import sys
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from shieldgym.runtime.function_copies import is_library, names_read, own_function

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
_CODE_FIELDS = (
    *("co_code", "co_exceptiontable", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags"),
)
"""All that decides what code does, apart from its constants. Line numbers are left out."""
_BOOKKEEPING = frozenset({"__firstlineno__", "__orig_bases__", "__static_attributes__"})
"""Python adds these to a class. They change with a comment, or from process to process."""


def cache_key(*values: Any) -> str | None:
    """A hash that changes with anything that the values could compile to.

    It is None if they reach an object whose content is unknown. Their code must then not be cached.
    """
    describer = _Describer(with_modules=True, objects=True)
    digest = describer.digest(values)
    return digest if describer.is_complete else None


def fingerprint(*functions: Any, objects: bool = True) -> str:
    """A hash of functions that does not depend on the file or the line where they are written.

    Without ``objects``, it leaves out mutable values. A plain Python hook may read objects that
    change as it runs, such as its environment.
    """
    return _Describer(with_modules=False, objects=objects).digest(functions)


class _Describer:
    """Describes values as nested tuples of text and numbers, and notes if one is beyond it."""

    def __init__(self, with_modules: bool, objects: bool) -> None:
        self._with_modules, self._objects = with_modules, objects
        self._numbers: dict[FunctionType, int] = {}
        self._open: set[tuple[int, str]] = set()
        self.is_complete = True

    def digest(self, values: tuple[Any, ...]) -> str:
        description = [self._named(value, set()) for value in values]
        return hashlib.sha256(ascii(description).encode()).hexdigest()

    def _named(self, value: Any, names: set[str]) -> Any:
        """A value that is read by name, from code that uses these ``names``."""
        if (function := own_function(value)) is not None:
            return self._function(function)
        if not isinstance(value, ModuleType) or is_library(value.__name__):
            return self._value(value)
        entries = []
        for name in sorted(names & vars(value).keys()):
            if (key := (id(vars(value)[name]), name)) not in self._open:  # Modules form cycles.
                self._open.add(key)
                entries.append((name, self._named(vars(value)[name], names)))
                self._open.remove(key)
        return "module", entries

    def _function(self, function: FunctionType) -> Any:
        if function in self._numbers:
            return "function", self._numbers[function]
        self._numbers[function] = len(self._numbers)
        names, cells = set(names_read(function.__code__)), []
        for cell in function.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # The variable has no value yet.
                cells.append(...)
        read = [(name, function.__globals__[name]) for name in names & function.__globals__.keys()]
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        return (
            self._name(function),
            self._value((function.__code__, defaults)),
            [(name, self._named(value, names)) for name, value in sorted(read)],
            [self._named(value, names) for value in cells],
        )

    def _value(self, value: Any) -> Any:
        kind = type(value)
        if kind in _SCALARS:
            return repr(value)
        if isinstance(value, CodeType):
            return [getattr(value, field) for field in _CODE_FIELDS], self._value(value.co_consts)
        if isinstance(value, Enum):
            return self._class(kind), value.name, self._value(value.value)
        if isinstance(value, tuple):
            return self._class(kind), [self._value(entry) for entry in value]
        if kind is frozenset:
            return "frozenset", sorted(repr(self._value(entry)) for entry in value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, np.generic) or (kind is np.ndarray and self._objects):
            if not value.dtype.hasobject:
                content = hashlib.sha256(value.tobytes()).hexdigest()
                return kind.__name__, repr(value.dtype), value.shape, value.strides, content
        elif (name := _library_name(value)) is not None:
            return name
        return self._opaque(value)

    def _class(self, kind: type) -> Any:
        if (name := _library_name(kind)) is not None:
            return name
        if issubclass(kind, Enum):
            members = kind.__members__.items()
            return self._name(kind), [(key, self._value(x.value)) for key, x in members]
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            defaults = tuple(getattr(kind, "_field_defaults", {}).items())
            return self._name(kind), kind._fields, self._value(defaults)
        self.is_complete &= issubclass(kind, Exception)  # Compiled code can only raise those.
        own = [(key, x) for key, x in vars(kind).items() if key not in _BOOKKEEPING]
        return self._name(kind), [entry for entry in own if isinstance(entry[1], int | float)]

    def _name(self, value: Any) -> Any:
        # numba's cache imports the module of each function and class when it loads their code.
        return (value.__module__, value.__qualname__) if self._with_modules else None

    def _opaque(self, value: Any) -> Any:
        self.is_complete = False
        if self._with_modules or not self._objects:
            return None
        if (function := own_function(value)) is not None:
            return self._function(function)
        try:
            return pickle.dumps(value)
        except Exception:
            return type(value).__qualname__


def _library_name(value: Any) -> str | None:
    """The full name of a module, function or class that Python or a well-known library defines."""
    if isinstance(value, ModuleType):
        return value.__name__ if is_library(value.__name__) else None
    if isinstance(value, np.dtype):
        return repr(value)
    name = getattr(value, "__name__", None) if callable(value) else None
    module = getattr(value, "__module__", "numpy" if isinstance(value, np.ufunc) else None)
    if not isinstance(name, str) or not isinstance(module, str) or not is_library(module):
        return None
    return f"{module}.{name}" if getattr(sys.modules.get(module), name, None) is value else None
