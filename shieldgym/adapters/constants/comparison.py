"""Compares a shield's recorded constants with a live environment, by reading only.

A full comparison follows each path. It leaves behind what it saw, so that later ones need only ask
whether anything has been rebound or edited since.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from shieldgym.adapters.constants.recording import describe
from shieldgym.adapters.foreign import original
from shieldgym.adapters.inspection.effects import may_change_step
from shieldgym.adapters.inspection.references import Path, follow
from shieldgym.adapters.inspection.source import code_digests
from shieldgym.adapters.inspection.values import CONTAINERS, signature
from shieldgym.adapters.layers import active_wrappers, roots_of
from shieldgym.adapters.private_copy import is_display
from shieldgym.errors import quoted
from shieldgym.shields.constants import WRAPPERS, Record, path_text, ranges_of, ranges_text
from shieldgym.tracing.forms import numbers_in
from shieldgym.tracing.slots import ABSENT, CONSTANTS, is_own_function

_STEP_BYTES = 2048
"""The entries of a larger container are compared only as an episode starts."""


def difference(record: Record, value: Any) -> str | None:
    """How a live value differs from its record, as a clause."""
    name = f"`{path_text(record['path'])}`"
    if "within" in record:
        return _beyond_range(record, name, value)
    if "code" in record and is_own_function(value):
        method = str(record["code"]).partition(":")[0]
        own = next((x for x in code_digests(value) if x.startswith(f"{method}:")), record["code"])
        return None if own == record["code"] else f"the code of {name} has changed"
    now = describe(value)
    if all(record.get(key, ABSENT) == entry for key, entry in now.items()) or is_display(value):
        return None
    if "code" in record and value is not ABSENT:
        return f"{name} has been replaced by another function"
    if "digest" in record and "digest" in now:
        return f"the entries of {name} have changed"
    return f"{name} was {_shown(record)}, and is now {_shown(now)}"


def _beyond_range(record: Record, name: str, value: Any) -> str | None:
    if value is ABSENT:
        return f"{name} was within {ranges_text(record)}, and is now absent"
    is_plain = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    numbers = np.array(value if is_plain else numbers_in(value), np.float64).ravel()
    lows, highs = np.transpose(ranges_of(record))
    if len(numbers) != record.get("size") or len(lows) not in (1, len(numbers)):
        return f"{name} has {len(numbers)} numbers, and had {record.get('size')}"
    if (within := (lows <= numbers) & (numbers <= highs)).all():
        return None
    verb = "is" if len(numbers) == 1 else "holds"
    found = numbers[within.argmin()]
    return f"{name} {verb} {found:.6g}, and the shield covers only {ranges_text(record)}"


def _can_be_edited(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_can_be_edited, value))
    return isinstance(value, (*CONTAINERS, np.ndarray))


def _shown(record: Record) -> str:
    if "value" in record:
        return quoted(record["value"], 130)
    return "absent" if "absent" in record else "a function" if "code" in record else "a long value"


class _Constant:
    """One record, and the references that led to its value when it was last compared."""

    def __init__(self, record: Record, root: Any, labels: Sequence[str]) -> None:
        self.record, self._root, self.labels = record, root, labels
        self.value: Any = ABSENT
        self.is_plain = False
        """Whether attributes alone lead to it, and it cannot change in place."""
        self._links: list[tuple[Callable[[], Any], Any]] = []
        self._step_links = self._links
        self._contents: Any = None
        self._small = True

    def compare(self) -> str | None:
        value = self._root
        links: list[tuple[Callable[[], Any], Any]] = []
        steady = links.copy()
        holder, label, self.is_plain, self._contents = value, "", True, None
        for label in self.labels:
            holder, reference = value, follow(value, label)
            if reference is None:
                value, self.is_plain = ABSENT, False
                steady.append((read := functools.partial(getattr, holder, label, ABSENT), read()))
                break
            value = reference.value
            link = reference.read, reference.read()
            (links if isinstance(value, FunctionType) else steady).append(link)
            self.is_plain &= label.isidentifier()
        self.value, self._links, self._step_links = value, links + steady, steady
        # A wrapper's recorder stands in for `step` at times, so that is compared between episodes.
        self.is_plain &= isinstance(value, (*CONSTANTS, FunctionType)) and label != "step"
        if _can_be_edited(value):
            self._contents = signature(value)
            size = value.nbytes if isinstance(value, np.ndarray) else len(self._contents)
            self._small = size <= _STEP_BYTES
        if self._awaits_a_cache(value, holder, label):
            return None
        return difference(self.record, value)

    def may_differ(self, thoroughly: bool) -> bool:
        for read, seen in self._links if thoroughly else self._step_links:
            if (now := read()) is not seen and not (type(now) is MethodType and now == seen):
                return True
        if self._contents is None or not (thoroughly or self._small):
            return False
        return bool(signature(self.value) != self._contents)

    def _awaits_a_cache(self, value: Any, holder: Any, label: str) -> bool:
        """A value that has not been cached yet is compared once it is."""
        if value is ABSENT and label.startswith("<cached"):
            self._step_links.append(link := (lambda: follow(holder, label) is None, True))
            self._links.append(link)
            return True
        unfilled = any(isinstance(x, functools.cached_property) for x in (value, holder))
        return "code" not in self.record and unfilled


class Watch:
    """The recorded constants in one environment, with the wrappers that are under the shield.

    ``functions`` are the shield's `safe` and `simulate`, where this process has them. Each method
    gives the differences that it finds: a record, and a clause about it.
    """

    def __init__(self, records: Iterable[Record], env: Any, functions: Mapping[str, Any]) -> None:
        self._env, self._core = env, original(env.unwrapped)
        roots = dict(roots_of(env)) | {(f"<{name}>",): own for name, own in functions.items()}
        self._constants: list[_Constant] = []
        self._wrappers: Record | None = None
        for record in records:
            path: Path = tuple(record["path"])
            if path == WRAPPERS:
                self._wrappers = record
            elif not path[0].startswith(("<wrapper ", "<safe>", "<simulate>")):
                self._constants.append(_Constant(record, self._core, path))
            elif path[:1] in roots:
                self._constants.append(_Constant(record, roots[path[:1]], path[1:]))
        self._plain: list[_Constant] = []
        self._others: list[_Constant] = []
        self._stepwise: list[_Constant] = []
        self._read: Callable[[Any], Any] = id
        self._seen: Any = None

    def compare(self, constants: Sequence[_Constant] | None = None) -> list[tuple[Record, str]]:
        """Follow every path anew."""
        found = [(own.record, own.compare()) for own in constants or self._constants]
        self._plain = [c for c in self._constants if c.is_plain and c.record["path"] == [*c.labels]]
        self._others = [c for c in self._constants if c not in self._plain]
        self._stepwise = [c for c in self._others if "code" not in c.record]
        names = [".".join(constant.labels) for constant in self._plain]
        self._read = operator.attrgetter("__class__", *names)
        self._seen = self._read(self._core)
        return [(record, words) for record, words in found if words]

    def changes(self, thoroughly: bool = False) -> Sequence[tuple[Record, str]]:
        """What has changed since it last looked. ``thoroughly`` adds all code and large tables."""
        try:
            if self._read(self._core) != self._seen:
                return self.compare()
            moved: tuple[_Constant, ...] = ()
            for constant in self._others if thoroughly else self._stepwise:
                if constant.may_differ(thoroughly):
                    moved += (constant,)
        except (AttributeError, LookupError, TypeError, ValueError):
            return self.compare()
        return self.compare(moved) if moved else ()

    def plain(self) -> tuple[Callable[[Any], Any] | None, Any, Any]:
        """A function, its argument and its result, if `changes` has no more to compare."""
        return None if self._stepwise else self._read, self._core, self._seen

    def forget(self) -> None:
        """Make the next look a full comparison."""
        self._seen = None

    def other_wrappers(self, excused: Callable[[Any], bool]) -> str | None:
        """A new wrapper that may change the step, or a missing one that the model stands for."""
        if (record := self._wrappers) is None or not isinstance(known := record.get("value"), list):
            return None
        active = active_wrappers(self._env)
        for wrapper in active:
            if (name := type(wrapper).__name__) in known or excused(wrapper):
                continue
            if may_change_step(wrapper, bool(record.get("shares_observation"))):
                return f"the wrapper {name} is new, and may change the state or the action"
        names = [type(wrapper).__name__ for wrapper in active]
        required = record.get("required")
        missing = (
            [name for name in required if name not in names] if isinstance(required, list) else []
        )
        return f"the wrapper {missing[0]} is missing" if missing else None
