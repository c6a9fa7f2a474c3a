"""A sandbox that can copy ahead what a region reads, so that every path finds the same copies."""

from collections.abc import Collection
from typing import Any, NamedTuple

from shieldgym.tracing.instrument import OUR_MODULES
from shieldgym.tracing.joins.heap import is_unchanging
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import ABSENT, Slot


class Mark(NamedTuple):
    """What a sandbox had copied at some moment."""

    copies: dict[int, tuple[Any, Any]]
    originals: dict[int, Any]
    unread: dict[int, tuple[Any, dict[str, Any], set[str]]]
    computed: set[tuple[int, str]]
    holders: int
    reads: int


class JoiningSandbox(Sandbox):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._reads: list[Slot] = []
        self._loading = False

    def roots(self) -> list[Any]:
        """Every copy, and every value that a slot holds."""
        return [*(own for _, own in self._copies.values()), *(now for *_, now in self.slots())]

    def mark(self) -> Mark:
        tables = dict(self._copies), dict(self.originals), _apart(self._unread), set(self._computed)
        return Mark(*tables, len(self._holders), len(self._reads))

    def forget_since(self, mark: Mark) -> None:
        self._copies, self.originals = dict(mark.copies), dict(mark.originals)
        self._unread, self._computed = _apart(mark.unread), set(mark.computed)
        del self._holders[mark.holders :], self._reads[mark.reads :]

    def read_since(self, mark: Mark) -> list[Slot]:
        """The slots that were read for the first time."""
        return self._reads[mark.reads :]

    def has_copied_since(self, mark: Mark) -> bool:
        """Whether there is a new copy of something that a step can change."""
        new = (own for _, own in list(self._copies.values())[len(mark.copies) :])
        return not all(
            is_unchanging(own) or str(getattr(own, "__module__", "")).startswith(OUR_MODULES)
            for own in new
        )

    def slots_in(self, table: Any, names: Collection[str]) -> list[Slot]:
        """Some names as slots, if ``table`` holds a copy's attributes or a module's globals."""
        holders = (holder for holder, _, now in self._holders if now() is table)
        return [Slot(id(holder), name) for holder in holders for name in sorted(names)]

    def load(self, slots: Collection[Slot]) -> None:
        """Read the attributes and globals, in order, as far as their holders have been copied."""
        self._loading = True
        try:
            for holder, name in slots:
                own = self._copies.get(holder, (None, None))[1]
                if id(own) in self._unread:
                    self._load_attribute(own, name)
                elif issubclass(type(own), dict):
                    own.get(name)
        finally:
            self._loading = False

    def replace(self, slot: Slot, value: Any) -> None:
        """Set an attribute of a copy, with none of the user's code."""
        own = self._copies.get(slot.holder, (None, None))[1]
        if id(own) in self._unread:
            object.__getattribute__(own, "__dict__")[slot.name] = value

    def _read(self, holder: Any, name: str, value: Any) -> Any:
        slot, read = Slot(id(holder), name), super()._read
        if value is not ABSENT or slot in self._changing:
            self._reads.append(slot)
        if self._loading and slot in self._changing:  # It may fork on the form that the slot has.
            return self.tracer.joined(lambda: read(holder, name, value))
        return read(holder, name, value)


def _apart(unread: dict[int, Any]) -> dict[int, Any]:
    return {key: (original, held, set(done)) for key, (original, held, done) in unread.items()}
