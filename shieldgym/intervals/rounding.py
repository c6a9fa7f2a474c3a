"""Outward-rounded arithmetic on batches of intervals, each a ``(2, N)`` array of bounds.

A bound moves outward only if its operation was inexact, so whole numbers and zeros stay exact.
NaN means *unknown*: the value may be anything, or not a number. Overflow is unknown too.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from shieldgym.arrays import Floats
from shieldgym.runtime.jit import inlined, kernel

_TINY = 1e-290
"""Below this an error term could underflow, and wrongly show an operation as exact."""


def _lower_fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda context, builder, signature, args: builder.fma(*args)


_fma = intrinsic(_lower_fma)


@inlined
def _enclose(result: float, error: float, tiny: bool) -> tuple[float, float]:
    """Bounds on ``result + error``, where only the error's sign is trusted."""
    step = abs(result) * 2.0**-52 + _TINY
    low = result - step if error < 0 or tiny else result
    high = result + step if error > 0 or tiny else result
    poison = result * 0.0  # NaN if the result is NaN or infinite.
    return low + poison, high + poison


@inlined
def _sum(a: float, b: float) -> tuple[float, float]:
    total = a + b
    part = total - a
    return _enclose(total, (a - (total - part)) + (b - part), False)


@inlined
def _product(a: float, b: float) -> tuple[float, float]:
    product = a * b
    return _enclose(product, _fma(a, b, -product), (abs(product) < _TINY) & (a != 0) & (b != 0))


@inlined
def _quotient(a: float, b: float) -> tuple[float, float]:
    quotient = a / b
    remainder = _fma(-quotient, b, a)
    tiny = (min(abs(quotient), abs(a)) < _TINY) & (a != 0)
    return _enclose(quotient, remainder if b > 0 else -remainder, tiny)


@inlined
def _hull(a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    poison = a[0] * 0.0 + b[0] * 0.0
    return (a[0] if a[0] < b[0] else b[0]) + poison, (a[1] if a[1] > b[1] else b[1]) + poison


@kernel
def add(a: Floats, b: Floats) -> Floats:
    out = np.empty_like(a)
    for i in range(a.shape[1]):
        low, high = _sum(a[0, i], b[0, i])[0], _sum(a[1, i], b[1, i])[1]
        out[0, i], out[1, i] = low + high * 0.0, high + low * 0.0
    return out


@kernel
def multiply(a: Floats, b: Floats) -> Floats:
    out = np.empty_like(a)
    for i in range(a.shape[1]):
        by_low = _hull(_product(a[0, i], b[0, i]), _product(a[1, i], b[0, i]))
        by_high = _hull(_product(a[0, i], b[1, i]), _product(a[1, i], b[1, i]))
        out[0, i], out[1, i] = _hull(by_low, by_high)
    return out


@kernel
def divide(a: Floats, b: Floats) -> Floats:
    out = np.empty_like(a)
    for i in range(a.shape[1]):
        by_low = _hull(_quotient(a[0, i], b[0, i]), _quotient(a[1, i], b[0, i]))
        by_high = _hull(_quotient(a[0, i], b[1, i]), _quotient(a[1, i], b[1, i]))
        low, high = _hull(by_low, by_high)
        poison = np.nan if b[0, i] <= 0 <= b[1, i] else 0.0
        out[0, i], out[1, i] = low + poison, high + poison
    return out


@inlined
def _root(a: float) -> tuple[float, float]:
    root = np.sqrt(a)
    low, high = _enclose(root, _fma(-root, root, a), 0 < a < _TINY)
    return low, high


@kernel
def square_root(a: Floats) -> Floats:
    out = np.empty_like(a)
    for i in range(a.shape[1]):
        out[0, i], out[1, i] = _hull(_root(a[0, i]), _root(a[1, i]))
    return out
