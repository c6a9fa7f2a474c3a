"""Which slots share a container or an array's memory, so that to edit one edits the other."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from shieldgym.tracing.arrays import Array
from shieldgym.tracing.slots import Slot, owner_of

_MOST_PARTS = 4096


class Alias(NamedTuple):
    """The value in ``slot``, or with ``nested`` something in it, is also held by ``other``."""

    slot: Slot
    nested: bool
    other: Slot


def mutable_parts(value: Any) -> list[tuple[Any, bool]]:
    """The containers and arrays of a value, each with whether it is nested in the value."""
    owner = owner_of(value)
    parts, pending = [], [(value if owner is None else owner, False)]
    for part, nested in itertools.islice(pending, _MOST_PARTS):
        kind = type(part)
        if issubclass(kind, Array | np.ndarray):
            parts.append((part.entries if issubclass(kind, Array) else part, nested))
        elif issubclass(kind, dict | list | set | collections.deque):
            parts.append((part, nested))
        if issubclass(kind, dict | list | tuple | collections.deque):
            entries = part.values() if issubclass(kind, dict) else part
            pending += [(x, True) for x in entries if type(x) not in (int, float, bool, str)]
    return parts


def aliases_among(slots: Iterable[tuple[Any, Any]]) -> Iterator[Alias]:
    """For pairs of a slot and its value."""
    groups = collections.defaultdict(list)
    for slot, value in slots:
        for part, nested in mutable_parts(value):
            groups[id(base_of(part))].append((slot, part, nested))
    for group in groups.values():
        if len({slot for slot, *_ in group}) > 1:
            distinct = {
                (slot, id(part), nested): (slot, part, nested) for slot, part, nested in group
            }
            for (slot, part, nested), (other, its, _) in itertools.permutations(
                distinct.values(), 2
            ):
                if slot != other and (part is its or np.may_share_memory(part, its)):
                    yield Alias(slot, nested, other)


def overlap(one: Any, other: Any) -> bool:
    """Whether two values have a container or some memory in common."""
    return any(aliases_among([(0, one), (1, other)]))


def base_of(part: Any) -> Any:
    """The array that a view is of. Anything else is its own base."""
    while isinstance(part, np.ndarray) and isinstance(part.base, np.ndarray):
        part = part.base
    return part


class Edits:
    """Notices whether a value in a sandbox is changed in place from now on."""

    def __init__(self, value: Any) -> None:
        self._parts = [(part, nested, _entries(part)) for part, nested in mutable_parts(value)]

    def found(self) -> set[bool]:
        """For each part that has changed, whether it is nested."""
        return {
            nested
            for part, nested, before in self._parts
            if [*map(id, before)] != [*map(id, _entries(part))]
        }


def _entries(part: Any) -> list[Any]:
    if isinstance(part, np.ndarray):
        return list(part.flat) if part.dtype == object else []
    return [*part, *part.values()] if isinstance(part, dict) else list(part)
