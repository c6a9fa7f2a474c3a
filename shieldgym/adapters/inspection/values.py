"""What a value contains: as plain data, and as bytes that are quick to compare."""

import collections
import contextlib
import dataclasses
import hashlib
import itertools
import marshal
import math
import operator
import zlib
from collections.abc import Iterator
from enum import Enum
from types import FunctionType, GeneratorType
from typing import Any

import numpy as np

from shieldgym.tracing.slots import CONSTANTS, is_own_class, owner_of

CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque)
_SMALL_ARRAY, _LARGE_ARRAY = 64, 2**19
"""An array of more entries than the second is known only by that many, evenly spaced."""
_DEEPEST = 8


def holds_objects(value: Any) -> bool:
    """Whether it is, or contains, something other than numbers, text and arrays."""
    if isinstance(value, CONTAINERS):
        return _packed(value) is None
    return not isinstance(value, (*CONSTANTS, np.ndarray))


def signature(value: Any) -> Any:
    """Equal for as long as the contents are. Objects with attributes count only by their type."""
    if type(value) is np.ndarray and not value.dtype.hasobject:
        if value.size <= _SMALL_ARRAY:
            return value.shape, value.tobytes()
        return value.shape, zlib.crc32(_entries(value))
    if type(value) is FunctionType:
        return value.__code__
    return _packed(value) or repr(as_data(value))


def as_data(value: Any, depth: int = 0) -> Any:
    """The contents as JSON data, which is the same in every process."""

    def inner(part: Any) -> Any:
        return as_data(part, depth + 1)

    if isinstance(value, Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, np.ndarray) and value.size > _SMALL_ARRAY and not value.dtype.hasobject:
        return f"{value.dtype}{list(value.shape)} {hashlib.sha256(_entries(value)).hexdigest()}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return (int(value) if value.is_integer() else value) if math.isfinite(value) else str(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, CONSTANTS):
        return repr(value)
    if depth < _DEEPEST:
        if isinstance(value, dict):
            return [[inner(key), inner(entry)] for key, entry in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(map(inner, value), key=repr)
        if isinstance(value, CONTAINERS):
            return [inner(entry) for entry in value]
        if dataclasses.is_dataclass(value) and not is_own_class(type(value)):
            return [type(value).__name__, *map(inner, getattr(value, "__dict__", {}).values())]
        if isinstance(value, Iterator):
            return inner(_position(value))
        if isinstance(owner := owner_of(value), (*CONTAINERS, Iterator)):
            return [value.__name__, inner(owner)]
    named = callable(value) and isinstance(getattr(value, "__name__", None), str)
    return f"<{value.__name__ if named else type(value).__name__}>"


def _packed(value: Any) -> bytes | None:
    """Plain containers of numbers and text as bytes, at the speed of C."""
    with contextlib.suppress(ValueError):
        return marshal.dumps(value, 2)
    return None


def _entries(array: np.ndarray) -> bytes:
    if array.size <= _LARGE_ARRAY:
        return array.tobytes()
    return array.flat[:: array.size // _LARGE_ARRAY | 1].tobytes()


def _position(iterator: Iterator[Any]) -> Any:
    """How far an iterator has got, where that can be seen."""
    if isinstance(iterator, GeneratorType) and (frame := iterator.gi_frame) is not None:
        return [frame.f_lasti, *(x for x in frame.f_locals.values() if isinstance(x, CONSTANTS))]
    if isinstance(iterator, itertools.count):
        return repr(iterator)
    return [type(iterator).__name__, operator.length_hint(iterator)]
