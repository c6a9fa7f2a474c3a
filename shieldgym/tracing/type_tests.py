"""Tests of a stand-in's type or identity. Each gives the real answer or stops the trace."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.arrays import Array
from shieldgym.tracing.instrument import OUR_MODULES, is_stand_in
from shieldgym.tracing.interruptions import TypesMatter
from shieldgym.tracing.number_types import NUMBERS, is_truth
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

_NO_DEFAULT: Any = object()


class Proxy:
    """A stand-in for the one object ``_real``, such as a function, a module or a generator."""

    _real: Any

    def __deepcopy__(self, memo: Any) -> Any:
        return self


def unwrapped(value: Any) -> Any:
    """The object that a `Proxy` stands for. Any other value is returned as it is."""
    return value._real if isinstance(value, Proxy) else value


class TypeTests:
    """Versions of Python's own tests. About an `Unknown`, each goes both ways."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer

    def type_of(self, value: Any) -> Any:
        return value._computed() if isinstance(value, Unknown) else self._ask(type, value)

    def is_instance(self, value: Any, kinds: Any) -> Any:
        return self._ask(lambda real: isinstance(real, _real_types(kinds)), value)

    def is_subclass(self, kind: Any, kinds: Any) -> Any:
        return self._ask(lambda real: issubclass(real, _real_types(kinds)), kind)

    def is_callable(self, value: Any) -> Any:
        return self._ask(callable, value)

    def has_attribute(self, value: Any, name: str) -> Any:
        if isinstance(value, Symbol | Array | Proxy | Unknown) or name.startswith("__"):
            return self._ask(lambda real: hasattr(real, name), value)
        return hasattr(value, name)

    def attribute(self, value: Any, name: str, default: Any = _NO_DEFAULT) -> Any:
        if name == "__class__":
            return self.type_of(value)
        if default is _NO_DEFAULT:
            return getattr(value, name)
        if isinstance(value, Symbol | Array | Proxy | Unknown):
            return getattr(value, name) if self.has_attribute(value, name) else default
        return getattr(value, name, default)

    def attribute_getter(self, *names: str) -> Any:
        if any("__class__" in name for name in names):
            self._tracer.refuse("operator.attrgetter of `__class__` is not supported")
        return operator.attrgetter(*names)

    def identical(self, a: Any, b: Any) -> bool:
        """``a is b``."""
        if a is b and not isinstance(a, Unknown):
            return True
        for value, other in ((a, b), (b, a)):
            if isinstance(value, Unknown):
                return (other is not None or value._optional) and bool(value._computed())
        for value, other in ((a, b), (b, a)):
            if isinstance(value, Symbol) and isinstance(other, (Symbol, *NUMBERS)):
                if is_truth(value.kind):
                    return self.identical(self._ask(type, value)(bool(value)), other)
                if not isinstance(other, bool | np.bool_):
                    self._tracer.refuse("`is` compares two numbers. Write == instead")
        return unwrapped(a) is unwrapped(b)

    def _ask(self, question: Callable[[Any], Any], value: Any) -> Any:
        """The answer that the real value would give to a question about its type."""
        if not is_stand_in(value):
            return question(value)
        if isinstance(value, Unknown):
            return bool(value._computed())
        if isinstance(value, Symbol):
            answers = {question(kind(1)) for kind in value.real_types()}
            if len(answers) > 1:
                raise TypesMatter
            return answers.pop()
        if isinstance(value, Array | Proxy):
            return question(np.empty(0) if isinstance(value, Array) else value._real)
        base = next(x for x in type(value).__mro__ if not x.__module__.startswith(OUR_MODULES))
        if base is object:
            self._tracer.refuse("it tests the type of an object that cannot be traced")
        return question(base())


def _real_types(kinds: Any) -> Any:
    return tuple(map(_real_types, kinds)) if isinstance(kinds, tuple) else unwrapped(kinds)
