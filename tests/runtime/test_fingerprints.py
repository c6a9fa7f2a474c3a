import enum
import math
import types
from typing import NamedTuple

import numba
import numpy as np
import pytest

from shieldgym.runtime.fingerprints import cache_key, fingerprint


def reading(value):
    return lambda: value


def made_from(source, name="physics"):
    module = types.ModuleType(name)
    exec(source, vars(module))
    return module


def record(default):
    class Gains(NamedTuple):
        gain: float = default

    return Gains


def gear(ratio):
    return enum.Enum("Gear", {"LOW": ratio})


CHANGES = {
    "number": lambda x: x,
    "type of a number": lambda x: (int, float)[x](1),
    "sign of zero": lambda x: (0.0, -0.0)[x],
    "numpy number": np.float32,
    "array": lambda x: np.eye(2000)[x],
    "array's type": lambda x: np.zeros(2, (np.int64, np.float64)[x]),
    "array in a tuple": lambda x: (1, (np.full(3, x),)),
    "record": lambda x: record(0)(x),
    "record's default": record,
    "enum": gear,
    "enum's member": lambda x: gear(x).LOW,
    "library function": lambda x: (math.sin, np.sin)[x],
    "module's value": lambda x: made_from(f"value = {x}\ndef f(): return value").f,
    "default": lambda x: lambda a=x: a,
    "keyword's default": lambda x: lambda *, a=x: a,
    "order of arguments": lambda x: ((lambda a, b: a - b), (lambda b, a: b - a))[x],
    "compiled function": lambda x: numba.njit(reading(x)),
    "which of two is called again": lambda x: (
        made_from(
            f"a, b = (lambda: 0), (lambda: 1)\nc = (a, b)[{x}]\ndef f(): return a() + b() + c()"
        ).f
    ),
}


@pytest.mark.parametrize("digest", [cache_key, fingerprint])
@pytest.mark.parametrize("change", CHANGES)
def test_a_hash_changes_with_what_is_read_and_only_then(change, digest):
    first, again, other = (digest(reading(CHANGES[change](x))) for x in (0, 0, 1))
    assert first == again != other
    assert None not in (first, other)


@pytest.mark.parametrize(
    "value",
    [
        object(),
        [1.0],
        np.array([None]),
        type("Settings", (), {"gain": 1.0}),
        (numba.njit(lambda: 1),),
        (made_from("gain = 1"),),
        numba.vectorize(lambda x: x),
        np.frompyfunc(abs, 1, 1),
        np.random.default_rng(0).random,
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_described_has_no_cache_key(value):
    assert cache_key(reading(value)) is None


def test_only_a_cache_key_depends_on_the_module_and_neither_on_the_line():
    source = "def f(n): return n and f(n - 1)"
    here, lower = made_from(source).f, made_from(f"\n\n{source}").f
    there = made_from(source, "renamed").f
    assert cache_key(here) == cache_key(lower) != cache_key(there)
    assert fingerprint(here) == fingerprint(lower) == fingerprint(there)


def test_modules_that_import_each_other():
    def key(gain):
        one, other = made_from(f"gain = {gain}", "one"), made_from("", "other")
        one.other, other.one = other, one
        return cache_key(lambda: one.other.one.other.one.gain)

    assert key(1) == key(1) != key(2)
