"""Typed access to parsed JSON, so that a wrong field is an error that names it."""

import math
from typing import Any, TypeVar

from shieldgym.errors import ShieldGymError, quoted

T = TypeVar("T")

_WORDS = {dict: "an object", list: "a list", str: "text", bool: "true or false"}
_WORDS |= {int: "a whole number", float: "a finite number"}


def typed(value: object, kind: type[T], where: str) -> T:
    """Return ``value`` as ``kind``. JSON does not tell 1 from 1.0, and neither does this."""
    converted: Any = value
    if type(value) in (int, float) and kind in (int, float):
        number: Any = value
        finite = abs(number) < 2**1023 and not math.isnan(number)
        if finite and kind is float:
            converted = float(number)
        else:
            converted = int(number) if finite and abs(number) < 2**62 and not number % 1 else None
    if type(converted) is not kind:
        raise ShieldGymError(f"{where} must be {_WORDS[kind]}, not {quoted(value, 30)}.")
    return converted


def field(record: object, key: str, kind: type[T]) -> T:
    """Return ``record[key]`` as ``kind``."""
    fields = typed(record, dict, f"The record that holds {key!r}")
    if key not in fields:
        raise ShieldGymError(f"The key {key!r} is missing.")
    return typed(fields[key], kind, f"The value of {key!r}")


def optional(record: object, key: str, kind: type[T]) -> T | None:
    """Like `field`, but the value may be null."""
    is_null = isinstance(record, dict) and record.get(key, ...) is None
    return None if is_null else field(record, key, kind)


def items(record: object, key: str, kind: type[T]) -> list[T]:
    """Return the list ``record[key]``, each of its entries as ``kind``."""
    where = f"Each entry of {key!r}"
    return [typed(entry, kind, where) for entry in field(record, key, list)]
