"""Paths to the values inside an environment, such as ``agents[0].position`` or ``stock["oil"]``."""

import collections
import dataclasses
import functools
import json
import operator
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.tracing.slots import attributes

MOST_NUMBERS = 64
"""In one value. A longer array is data, such as a series of prices, and not state."""
_MOST_PARTS, _DEEPEST, _MOST_OBJECTS = 32, 6, 2000
_SEGMENT = re.compile(r"""\.?([^.\[\]]+)|\[(-?[0-9]+|"[^"]*"|'[^']*')\]""")
_SEQUENCES = (tuple, list, collections.deque)
_NOT_STATE = (type, ModuleType, gym.Space, gym.envs.registration.EnvSpec, np.random.Generator)
_BOOKKEEPING = {"_np_random_seed", "metadata", "spec"}


class Segment(NamedTuple):
    key: Any
    is_attribute: bool

    def __str__(self) -> str:
        return f".{self.key}" if self.is_attribute else f"[{json.dumps(self.key)}]"

    def of(self, holder: Any) -> Any:
        return getattr(holder, self.key) if self.is_attribute else holder[self.key]


@functools.cache
def segments(path: str) -> tuple[Segment, ...]:
    return tuple(
        Segment(name, True) if name else Segment(key[1:-1] if key[0] in "'\"" else int(key), False)
        for name, key in _SEGMENT.findall(path)
    )


def value_at(path: str, root: Any) -> Any:
    for segment in segments(path):
        root = segment.of(root)
    return root


def reader(path: str) -> Callable[[Any], Any]:
    """`value_at`, as a function that is quick and can be pickled."""
    return functools.partial(value_at, path) if "[" in path else operator.attrgetter(path)


def holder_of(path: str, root: Any) -> Any:
    """The object or the container in which a path ends."""
    for segment in segments(path)[:-1]:
        root = segment.of(root)
    return root


def assign(path: str, root: Any, value: Any) -> None:
    root, last = holder_of(path, root), segments(path)[-1]
    if not last.is_attribute:
        root[last.key] = value
    elif dataclasses.is_dataclass(root) and vars(type(root))["__dataclass_params__"].frozen:
        object.__setattr__(root, last.key, value)
    else:
        setattr(root, last.key, value)


def is_numbers(value: Any) -> bool:
    """Whether it is a number, or a few in an array, a queue or nested lists of one shape."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" and 0 < value.size <= MOST_NUMBERS
    if isinstance(value, _SEQUENCES):
        fits = 0 < len(value) <= MOST_NUMBERS and all(map(is_numbers, value))
        return fits and len(set(map(np.shape, value))) == 1 and np.size(value) <= MOST_NUMBERS
    return isinstance(value, int | float) and not hasattr(value, "_name_")  # An enum has names.


def numbers_within(root: Any) -> dict[str, Any]:
    """Every value in an object that `is_numbers`, by its shortest path, in the object's order."""
    found: list[tuple[tuple[int, ...], str, Any]] = []
    pending, seen = [((0,), "", root)], {id(root)}
    for place, path, holder in pending:
        for index, (segment, value) in enumerate(_parts(holder)):
            entry: Any = (*place, index), f"{path}{segment}", value
            if is_numbers(value):
                found.append(entry)
            elif id(value) not in seen and len(place) < _DEEPEST and len(seen) < _MOST_OBJECTS:
                seen.add(id(value))
                pending.append(entry)
    return {path[1:]: value for _, path, value in sorted(found, key=lambda entry: entry[0])}


def _parts(holder: Any) -> Iterator[tuple[Segment, Any]]:
    if isinstance(holder, dict):
        for key, value in holder.items() if len(holder) <= _MOST_PARTS else ():
            if type(key) is int or (isinstance(key, str) and re.fullmatch(r"[ -!#-\[\]-~]+", key)):
                yield Segment(key, False), value
    elif isinstance(holder, _SEQUENCES):
        for index, value in enumerate(holder) if len(holder) <= _MOST_PARTS else ():
            yield Segment(index, False), value
    elif not isinstance(holder, _NOT_STATE) and not hasattr(holder, "__code__"):
        if type(holder).__module__.partition(".")[0] in ("matplotlib", "pandas", "pygame", "torch"):
            return
        for name, value in attributes(holder).items():
            if name.isidentifier() and name not in _BOOKKEEPING:
                yield Segment(name, True), value
