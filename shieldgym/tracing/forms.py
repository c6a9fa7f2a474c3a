"""The form of a value: how it is nested, and the type of each number in it."""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from shieldgym.tracing.arrays import Array
from shieldgym.tracing.number_types import NUMBERS, is_real, is_truth, kind_of
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import CONSTANTS
from shieldgym.tracing.symbol import Symbol


class Form(NamedTuple):
    """``tag`` is ``number``, ``array``, ``sequence``, ``table``, ``constant`` or ``object``."""

    tag: str
    kind: Any = None
    """The type of a number, of an array's entries or of a sequence; or a constant itself."""
    layout: tuple[Any, ...] = ()
    """An array's shape, a table's keys, or a queue's greatest length."""
    parts: tuple["Form", ...] = ()

    def kinds(self) -> list[type]:
        """The type of each number."""
        if self.tag in ("number", "array"):
            return [self.kind] * int(np.prod(self.layout))
        return [kind for part in self.parts for kind in part.kinds()]

    def tags(self) -> set[str]:
        return {self.tag}.union(*(part.tags() for part in self.parts))

    def widened(self, real: Iterator[bool]) -> "Form":
        """This form, with float64 in place of each whole type that ``real`` marks."""
        if self.tag not in ("number", "array"):
            return self._replace(parts=tuple(part.widened(real) for part in self.parts))
        marks = [next(real) for _ in self.kinds()]
        if is_real(self.kind) or not any(marks):
            return self
        return self._replace(kind=np.float64 if issubclass(self.kind, np.generic) else float)

    def outline(self) -> "Form":
        """This form without the types of its numbers."""
        kind = None if self.tag in ("number", "array") else self.kind
        return Form(self.tag, kind, self.layout, tuple(part.outline() for part in self.parts))

    def build(self, number: Callable[[type], Any], sandbox: Sandbox) -> Any:
        """A value of this form, in which ``number(kind)`` gives each number in turn."""
        if self.tag == "number":
            return number(self.kind)
        if self.tag == "array":
            entries = [number(kind) for kind in self.kinds()]
            return sandbox.library.numpy.array(entries, self.kind).reshape(self.layout)
        parts = [part.build(number, sandbox) for part in self.parts]
        if self.tag == "table":
            return dict(zip(self.layout, parts, strict=True))
        if self.tag != "sequence":
            return self.kind
        if issubclass(self.kind, tuple):
            return tuple.__new__(sandbox.copy(self.kind), parts)
        return self.kind(parts, *self.layout)


def form_of(value: Any, truths_are_numbers: bool = False, sandbox: Sandbox | None = None) -> Form:
    """The form of one of the user's values, or of a value in ``sandbox``."""

    def parts(values: Any) -> tuple[Form, ...]:
        return tuple(form_of(part, truths_are_numbers, sandbox) for part in values)

    if isinstance(value, Symbol) and is_truth(value.kind) and value.constant is not None:
        value = value.constant
    if isinstance(value, Symbol):
        return Form("number", value.kind)
    number = isinstance(value, NUMBERS) and not hasattr(value, "_name_")  # An enum has names.
    if number and (truths_are_numbers or not isinstance(value, bool | np.bool_)):
        return Form("number", kind_of(value))
    if isinstance(value, Array | np.ndarray) and value.dtype.kind in "biuf":
        return Form("array", value.dtype.type, value.shape)
    if isinstance(value, tuple | list | collections.deque):
        kind = sandbox.originals.get(id(type(value)), type(value)) if sandbox else type(value)
        layout = (value.maxlen,) if isinstance(value, collections.deque) else ()
        return Form("sequence", kind, layout, parts(value))
    if isinstance(value, dict) and all(isinstance(key, CONSTANTS) for key in value):
        return Form("table", None, tuple(value), parts(value.values()))
    return Form("constant", value) if isinstance(value, CONSTANTS) else Form("object")


def numbers_in(value: Any, truths: bool = True) -> list[Any]:
    """The numbers and symbols that `form_of` counts, in order."""
    if isinstance(value, Array | np.ndarray):
        return value.values() if isinstance(value, Array) else list(value.flat)
    if isinstance(value, tuple | list | collections.deque | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [number for part in parts for number in numbers_in(part, truths)]
    return [value] if form_of(value, truths).tag == "number" else []


def contents(value: Any, identity: Callable[[Any], Any], depth: int = 0) -> Any:
    """A key that is equal for equal contents. Any other object counts as ``identity(it)``."""
    if isinstance(value, Symbol):
        return "symbol", value.node
    if isinstance(value, Array) and value.symbolic:
        return [contents(entry, identity) for entry in value.entries.flat]
    if isinstance(value, Array | np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, np.asarray(value).tobytes()
    if isinstance(value, CONSTANTS):
        return repr(value)
    if depth < 8 and isinstance(value, tuple | list | collections.deque | dict):
        parts = value.items() if isinstance(value, dict) else value
        return [contents(part, identity, depth + 1) for part in parts]
    if isinstance(value, set | frozenset):
        return sorted(repr(contents(part, identity, depth + 1)) for part in value)
    return identity(value)
