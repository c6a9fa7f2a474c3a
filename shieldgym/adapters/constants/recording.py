"""Turns the values that a model relies on into the data of ``provenance["constants"]``."""

import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.inspection.references import Found, Path, is_instance
from shieldgym.adapters.inspection.source import code_digests, definitions
from shieldgym.adapters.inspection.values import CONTAINERS, as_data
from shieldgym.tracing.slots import ABSENT, CONSTANTS, Slot, is_own_function

_LONGEST_VALUE = 120
_GENERAL_CODE = ("gymnasium.spaces", "gymnasium.wrappers")
"""Their code is the same for every environment, so only the values that it reads are recorded."""


class Constant(NamedTuple):
    path: Path
    value: Any
    record: dict[str, Any]
    """What a file keeps of it."""
    slot: Slot | None = None

    @classmethod
    def of(cls, path: Path, value: Any, slot: Slot | None = None) -> "Constant":
        return cls(path, value, {"path": list(path), **describe(value)}, slot)


def describe(value: Any) -> dict[str, Any]:
    """One of ``absent``, ``code``, ``value`` and, for a long value, ``digest``."""
    if value is ABSENT:
        return {"absent": True}
    if is_own_function(value):
        return {"code": next(code_digests(value))}
    text = json.dumps(data := as_data(value))
    if len(text) <= _LONGEST_VALUE:
        return {"value": data}
    return {"digest": hashlib.sha256(text.encode()).hexdigest()[:16]}


def constants_in(found: Iterable[Found]) -> Iterator[Constant]:
    """The data and the functions among some references. Objects only lead on to those."""
    for path, _, reference in found:
        value, slot = reference.value, reference.slot
        if is_own_function(value):
            if _is_particular(value):
                yield Constant.of(path, value)
        elif slot is not None and _is_data(value):
            yield Constant.of(path, value, slot)


def records_of(constants: Iterable[Constant]) -> list[dict[str, Any]]:
    """In the order of their paths. Of two with the same path, the first counts."""
    records: dict[Path, dict[str, Any]] = {}
    for constant in constants:
        records.setdefault(constant.path, constant.record)
    return [records[path] for path in sorted(records)]


def _is_particular(function: FunctionType) -> bool:
    generated = function.__name__[:2] == "__" and not definitions(function)
    return not generated and not (function.__module__ or "").startswith(_GENERAL_CODE)


def _is_data(value: Any) -> bool:
    if isinstance(value, (*CONSTANTS, *CONTAINERS, np.ndarray)):
        return True
    # A library's function is data too, as in ``self.squash = np.tanh``.
    wraps = isinstance(value, functools.partial | staticmethod | type) or hasattr(
        type(value), "cache_info"
    )
    return (
        not is_instance(value) and callable(value) and not wraps and not hasattr(value, "__func__")
    )
