"""Stand-ins for what a step takes from outside its state: series, and parameters of the episode.

Each number becomes a `Disturbance`. A proof holds for all of its values at every step, so it needs
neither the clock that picks an entry of a series nor the value that `reset` has drawn.
"""

import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.traced.random_draws import Draws
from shieldgym.models.noise import Disturbance
from shieldgym.tracing.aliases import Edits
from shieldgym.tracing.arrays import Array
from shieldgym.tracing.containers import Log, Table
from shieldgym.tracing.forms import contents, form_of
from shieldgym.tracing.hidden import Changes, Hidden, Parameter
from shieldgym.tracing.number_types import EITHER, EXACT, is_real, is_truth, one_of
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import Slot
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown, find, unknown_in

_MOST_COLUMNS = 64
_PLAIN = {bool, int, float, np.bool_, np.float32, np.float64}
_PLAIN |= {kind for kind in np.sctypeDict.values() if issubclass(kind, np.integer)}


class _NoSeries(Exception):
    """The entries of a table are not alike, or are not all finite numbers."""


class Disturbances:
    """Answers one tracer's lookups at a clock, and its reads of ``changes.parameters``."""

    def __init__(self, tracer: Tracer, draws: Draws, hidden: Hidden, changes: Changes) -> None:
        self._tracer, self._draws, self._hidden, self._changes = tracer, draws, hidden, changes
        self._indices: dict[int, list[int]] = {}
        """For each node that stands for an entry of a series, the nodes of its index."""
        self._tables: dict[int, Any] = {}
        """For such a node, the user's own table, if it is known."""
        self._slots: dict[int, Slot] = {}
        """For each node that stands for a part of a parameter, the slot that holds that."""
        self._partly_fixed: set[Slot] = set()
        self._names: dict[int, str] = {}
        self._given: dict[Slot, tuple[Any, Any]] = {}
        self._rows: list[Edits] = []
        tracer.look_up = self._look_up

    def begin(self, sandbox: Sandbox) -> None:
        self._sandbox, self._given, self._rows = sandbox, {}, []

    def recall(self, slot: Slot, value: Any, sandbox: Sandbox) -> Any:
        """Like `Hidden.recall`, but a parameter has any value within its range."""
        self._names[id(value)] = slot.name
        bounds = self._changes.parameters.get(slot)
        if bounds is None or bounds.is_series:
            own = self._hidden.recall(slot, value, sandbox)
        else:
            places = enumerate(zip(bounds.lows, bounds.highs, strict=True))

            def number(kind: type) -> Any:
                place, ends = next(places)
                return self._part_of(slot, place, kind, *ends)

            self._hidden.read.add(slot)
            own = bounds.form.build(number, sandbox)
        if bounds is not None:
            self._given[slot] = own, contents(own, id)
        return own

    def end(self, sandbox: Sandbox) -> None:
        """Learn from a run. What a step writes to is no parameter, and no series."""
        if any(row.found() for row in self._rows):
            self._tracer.refuse("it writes to a row that a clock has picked from a table")
        for slot, _, now in sandbox.slots() if self._changes.parameters else ():
            given, before = self._given.get(slot, (None, None))
            if slot in self._changes.parameters and (
                contents(now, id) != before or (isinstance(given, Log) and given._writes)
            ):
                del self._changes.parameters[slot]
                self._changes.written.add(slot)

    def series(self, noise: Collection[int]) -> list[Any]:
        """The user's tables whose entries some noise nodes stand for."""
        return [self._tables[node] for node in noise if self._tables.get(node) is not None]

    def parameters(self, noise: Collection[int]) -> list[Parameter]:
        """The parameters on whose ranges a program with these noise nodes relies."""
        slots = self._partly_fixed | {self._slots[node] for node in noise if node in self._slots}
        return [own for slot, own in self._changes.parameters.items() if slot in slots]

    def indices_behind(self, nodes: Collection[int]) -> list[int]:
        """The indices of the entries of series from which some nodes are computed."""
        needed = self._tracer.graph.needed(list(nodes))
        found = [index for node in needed for index in self._indices.get(node, ())]
        return found and [*found, *self.indices_behind(found)]

    def _look_up(self, table: Any, index: Any) -> Any:
        """``table[index]`` for any value of a clock in the index; or else `NotImplemented`."""
        tracer, parts = self._tracer, index if isinstance(index, tuple) else (index,)
        # Code that catches an IndexError may do anything once the series has run out.
        if tracer.may_catch or unknown_in(parts) is not None:
            return NotImplemented
        windows = [part for part in parts if isinstance(part, slice)]
        if find(windows, self._is_clock) is not None:
            if not isinstance(table, Array | list | tuple) or not tracer.skips_forks(True):
                return NotImplemented
            why = tracer.located("it takes a slice at a clock")
            tracer.require_uncaught(why)
            return Unknown(tracer, why, shared=True)
        if not (clocks := [part.node for part in parts if self._is_clock(part)]):
            return NotImplemented
        if isinstance(table, Log):
            return self._of_redrawn(table, clocks) if len(parts) == 1 else NotImplemented
        original = self._sandbox.originals.get(id(table))
        name = self._names.get(id(original), "series") if original is not None else "series"
        # Equal entries are one series only if the same index picks the same one of them.
        layout = tuple(table) if isinstance(table, dict) else ()
        layout = table.shape if isinstance(table, Array) and len(clocks) > 1 else layout

        def number(values: Any, kind: type) -> Any:
            numbers = np.asarray(values, np.float64)
            if not (np.abs(numbers) < (1e100 if is_real(kind) else EXACT)).all():
                raise _NoSeries
            key = *clocks, layout, numbers.tobytes()
            ends = float(numbers.min()), float(numbers.max())
            value, node = self._number(name, key, kind, *ends)
            if node is not None:
                self._indices[node], self._tables[node] = clocks, original
            return value

        try:
            if isinstance(table, Array):
                entry = self._of_array(table, parts, number)
            elif type(table) in (list, tuple, dict, Table) and not isinstance(index, tuple):
                rows = table.values() if isinstance(table, dict) else table
                entry = self._any_of(list(rows), number, _MOST_COLUMNS)
            else:
                return NotImplemented
        except _NoSeries:
            return NotImplemented
        self._rows.append(Edits(entry))
        return entry

    def _is_clock(self, value: Any) -> bool:
        """Whether it is a whole number that is computed from something hidden, or from a series."""
        if not isinstance(value, Symbol) or is_real(value.kind) or is_truth(value.kind):
            return False
        nodes = [value.node, *self.indices_behind([value.node])]
        return not self._changes.supposed.issuperset(self._hidden.slots_behind(nodes))

    def _of_array(self, table: Array, parts: Sequence[Any], number: Callable[..., Any]) -> Any:
        """A number or a row. The rest of the index is followed value by value."""
        index: list[Any] = []
        clock_axes: list[int] = []
        for part in parts:
            if self._is_clock(part):
                clock_axes.append(sum(isinstance(own, slice) for own in index))
                index.append(slice(None))
            elif isinstance(part, slice):
                index.append(part)
            elif (form := form_of(part)).tag == "number" and not is_truth(form.kind):
                index.append(operator.index(part))
            else:
                raise _NoSeries
        if table.symbolic or table.dtype.type not in _PLAIN or len(index) > table.ndim:
            raise _NoSeries
        picked = np.moveaxis(np.asarray(table)[tuple(index)], clock_axes, range(len(clock_axes)))
        shape = picked.shape[len(clock_axes) :]
        if not picked.size or math.prod(shape) > _MOST_COLUMNS:
            raise _NoSeries
        row = [number(own, table.dtype.type) for own in picked.reshape(-1, math.prod(shape)).T]
        return self._draws.library.numpy.array(row, table.dtype).reshape(shape) if shape else row[0]

    def _any_of(self, rows: Sequence[Any], number: Callable[..., Any], room: int) -> Any:
        """A value that stands for each of the rows, if it has at most ``room`` numbers."""
        kinds = set(map(type, rows))
        if not rows or not room:
            raise _NoSeries
        if kinds <= _PLAIN and (kind := one_of(kinds)) is not None:
            return number(rows, kind)
        if kinds == {str} and room < _MOST_COLUMNS:  # A row may have a date beside its numbers.
            return Unknown(self._tracer, self._tracer.located("it reads a text at a clock"))
        if kinds in ({list}, {tuple}) and len(set(map(len, rows))) == 1 and rows[0]:
            columns = zip(*rows, strict=True)
            return kinds.pop()(self._any_of(own, number, room // len(rows[0])) for own in columns)
        if kinds == {Table} and len(set(map(tuple, rows))) == 1 and rows[0]:
            values = self._any_of([tuple(row.values()) for row in rows], number, room)
            return Table(zip(rows[0], values, strict=True))
        raise _NoSeries

    def _of_redrawn(self, log: Log, clocks: list[int]) -> Any:
        """An entry of a series that each reset draws anew."""
        for slot, (given, _) in self._given.items():
            if given is log and (bounds := self._changes.parameters.get(slot)) is not None:
                kind, ends = bounds.form.kind, (bounds.lows[0], bounds.highs[0])
                return self._part_of(slot, clocks[0], kind, *ends, clocks)
        return NotImplemented

    def _part_of(
        self, slot: Slot, place: int, kind: type, low: float, high: float, index: Any = ()
    ) -> Any:
        value, node = self._number(slot.name, (slot, place), kind, low, high)
        if node is None:
            self._partly_fixed.add(slot)
        else:
            self._slots[node], self._indices[node] = slot, list(index)
        return value

    def _number(
        self, name: str, key: Any, kind: type, low: float, high: float
    ) -> tuple[Any, int | None]:
        """A number of this type within a range, and its node. The same key gives the same."""
        tracer, nodes = self._tracer, self._draws.nodes
        if low == high:
            same = Symbol(tracer, tracer.graph.number(low), kind)
            return same if kind in EITHER else kind(low), None
        known = Disturbance(name, low, high), key
        index = list(nodes).index(known) if known in nodes else len(nodes)
        node = nodes[known] = tracer.noise(index, (low, high), False)
        if tracer.point is not None:
            tracer.point[node] = low
        value = Symbol(tracer, node, float)
        value = (value if is_real(kind) else value.apply("rint")).fitted(kind)
        return kind(bool(value)) if is_truth(kind) else value, node
