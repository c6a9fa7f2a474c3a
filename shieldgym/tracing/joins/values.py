"""Makes one value of those that the paths through a region have left in the same place."""

import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from shieldgym.tracing.aliases import base_of
from shieldgym.tracing.arrays import Array
from shieldgym.tracing.joins.heap import (
    CannotJoin,
    Contents,
    Heap,
    attributes_of,
    contents_of,
    fill,
    is_container,
    is_unchanging,
)
from shieldgym.tracing.number_types import NUMBERS, one_of
from shieldgym.tracing.programs.folding import selection
from shieldgym.tracing.programs.program import Tree
from shieldgym.tracing.ranges import Range, Ranges
from shieldgym.tracing.slots import ABSENT, CONSTANTS
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

BLURRED = "a value has another type or shape on each path"
"""How the reason begins for which a joined value is unknown."""

ByPath = Mapping[int, Any]


class Joiner:
    """Joins values along a ``tree``, whose leaves each have the number of a path as their output.

    Numbers become a `selection`. New objects of one shape become the first of them, with joined
    entries. Anything else becomes unknown if it ``blurs``, and otherwise raises `CannotJoin`.
    """

    def __init__(self, tracer: Tracer, tree: Tree, heap: Heap | None, blurs: bool) -> None:
        self._tracer, self._tree, self._heap, self._blurs = tracer, tree, heap, blurs
        self._groups: dict[int, list[int]] = {}
        """For each new object, those with which it is joined, by their ids."""
        self._writes: list[tuple[Any, Contents]] = []

    def value(self, values: ByPath) -> Any:
        first, *others = values.values()
        is_old = is_unchanging(first) or self._heap is None or first in self._heap
        if is_old and all(_is_same(first, other) for other in others):
            return first
        try:
            return self._number(values) if _are_numbers(values) else self._object(values)
        except CannotJoin:
            return self._blurred(values)

    def container(self, container: Any, contents: Mapping[int, Contents], dtype: Any) -> None:
        """Join what the paths have left in a container. ``dtype`` is that of an array."""
        keys, values = next(iter(contents.values()))
        for own in contents.values():
            if list(map(len, own)) != [len(keys), len(values)]:
                raise CannotJoin
            if not all(map(_is_same, own.keys, keys)) or any(type(k) is Symbol for k in keys):
                raise CannotJoin
        columns = [{p: own.values[i] for p, own in contents.items()} for i in range(len(values))]
        if type(container) is types.CellType:  # A path that has not set a variable cannot read it.
            columns = [{p: x for p, x in columns[0].items() if x is not ABSENT} or columns[0]]
        joined = [self.value(own) if dtype is None else self._entry(own, dtype) for own in columns]
        self._writes.append((container, Contents(keys, joined)))

    def write(self) -> None:
        """Put the joined values in their containers."""
        for container, contents in self._writes:
            fill(container, contents)

    def _entry(self, values: ByPath, dtype: Any) -> Any:
        """An array holds its known entries as Python's numbers."""
        first, *others = values.values()
        if all(_is_same(first, other) for other in others):
            return first
        typed = {p: x if type(x) is Symbol else dtype.type(x) for p, x in values.items()}
        joined = self._number(typed)
        return joined if joined.constant is None else joined.constant.item()

    def _number(self, values: ByPath) -> Symbol:
        tracer = self._tracer
        symbols = {path: Symbol.of(tracer, x) for path, x in values.items()}
        kinds = {symbol.kind for symbol in symbols.values()}
        kind = kinds.pop() if len(kinds) == 1 else one_of(kinds) if tracer.merging else None
        if kind is None:
            raise CannotJoin
        nodes = {path: symbol.node for path, symbol in symbols.items()}
        node = selection(
            tracer.graph, self._tree, lambda leaf: None if leaf.tag < 0 else nodes.get(*leaf[0])
        )
        assert node is not None
        if node not in nodes.values():
            low, high, nan = zip(*map(Ranges(tracer.graph, tracer.given).of, nodes.values()))  # noqa: B905
            tracer.given[node] = Range(min(low), max(high), any(nan))
        return Symbol(tracer, node, kind)

    def _object(self, values: ByPath) -> Any:
        heap, first = self._heap, next(iter(values.values()))
        kind = type(first)
        if heap is None or any(type(x) is not kind for x in values.values()):
            raise CannotJoin
        if issubclass(kind, tuple):
            if len({len(x) for x in values.values()}) > 1 or (kind.__dictoffset__ and vars(first)):
                raise CannotJoin
            entries = ({p: x[i] for p, x in values.items()} for i in range(len(first)))
            return tuple.__new__(kind, map(self.value, entries))
        if kind is Array:
            if len({_layout(x) for x in values.values()}) > 1:
                raise CannotJoin
            bases = {path: base_of(x.entries) for path, x in values.items()}
            if len({id(base) for base in bases.values()}) > 1 or base_of(first.entries) not in heap:
                self._new(bases, first.dtype)
        elif attributes_of(first) is not None:
            self._new({path: attributes_of(x) for path, x in values.items()}, None)
        elif is_container(first) and not issubclass(kind, type | np.ndarray):
            if len({_settings(x) for x in values.values()}) > 1:
                raise CannotJoin
            self._new(values, None)
        else:
            raise CannotJoin
        return first

    def _new(self, containers: ByPath, dtype: Any) -> None:
        """Each path must have made its container, and must share it between the same places."""
        assert self._heap is not None
        group = [id(container) for container in containers.values()]
        if all(self._groups.get(member) == group for member in group):
            return
        if any(own in self._heap or id(own) in self._groups for own in containers.values()):
            raise CannotJoin
        self._groups |= dict.fromkeys(group, group)
        contents = {path: contents_of(container) for path, container in containers.items()}
        try:
            self.container(next(iter(containers.values())), contents, dtype)
        except CannotJoin:
            self._groups |= {member: [] for member in group}
            raise

    def _blurred(self, values: ByPath) -> Unknown:
        unknowns = [x for x in values.values() if issubclass(type(x), Unknown)]
        if not (self._blurs or unknowns) or any(x is ABSENT for x in values.values()):
            raise CannotJoin
        shared = not all(
            not x._shared if type(x) is Unknown else issubclass(type(x), (Symbol, *CONSTANTS))
            for x in values.values()
        )
        why = unknowns[0]._why if unknowns else self._tracer.located(BLURRED)
        return Unknown(self._tracer, why, shared, optional=True)


def _are_numbers(values: ByPath) -> bool:
    """A member of an enum is more than its number."""
    return all(
        type(x) is Symbol or (issubclass(type(x), NUMBERS) and not hasattr(x, "_name_"))
        for x in values.values()
    )


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) is Symbol:
        return (a.node, a.kind) == (b.node, b.kind)
    if type(a) is tuple:
        return len(a) == len(b) and all(map(_is_same, a, b))
    return issubclass(type(a), CONSTANTS) and type(a) is not slice and repr(a) == repr(b) and a == b


def _layout(array: Array) -> tuple[Any, ...]:
    """Equal for arrays that are the same view of memories of one shape."""
    entries, base = array.entries, base_of(array.entries)
    offset = entries.ctypes.data - base.ctypes.data
    return array.dtype, entries.shape, entries.strides, offset, base.shape, base.strides


def _settings(container: Any) -> tuple[Any, ...]:
    """What a queue or a dictionary has besides its entries."""
    if type(container).__dictoffset__ and vars(container):
        raise CannotJoin
    return getattr(container, "maxlen", None), id(getattr(container, "default_factory", None))
