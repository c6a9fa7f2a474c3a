"""A number that is only known to lie between two bounds, in each lane of a batch."""

import math
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.intervals import rounding
from shieldgym.intervals.branching import Path, Unbounded

LIBRARY_ERROR = 2.0**-48
"""The relative error allowed to a library function such as ``exp``: 16 units in the last place."""
_MAX_VALUES = 256


def unsupported(operation: str) -> NoReturn:
    raise ShieldGymError(
        f"Cannot certify: {operation} is not supported on intervals. Rewrite the model without "
        "it (docs/guarantees.md lists what is supported), or use refine in place of certified."
    )


class Interval:
    """Stands in for a float in a model's own code.

    A comparison forks the batch and returns a plain bool. It also narrows both sides to what
    that answer leaves possible. ``whole`` marks a value that is certainly a whole number.
    """

    __array_ufunc__ = None  # Makes a numpy scalar on the left defer to the methods below.
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, path: Path, bounds: Floats, whole: bool = False) -> None:
        self.path, self.bounds, self.whole = path, bounds, whole

    @classmethod
    def of(cls, path: Path, value: Any) -> "Interval":
        """An interval as it is, or a number in every lane."""
        if isinstance(value, Interval):
            return value
        if not isinstance(value, Real | np.bool_):
            unsupported(f"arithmetic on a value of type {type(value).__name__}")
        return cls(path, np.full((2, path.size), float(value)), float(value).is_integer())

    def like(self, bounds: Any, whole: bool = False) -> "Interval":
        """Another interval on the same path. If one bound is unknown, both are."""
        bounds = np.array(bounds, order="C")
        unknown = np.isnan(bounds[0]) | np.isnan(bounds[1])
        if unknown.any():
            bounds[:, unknown] = np.nan
        return Interval(self.path, bounds, whole)

    def loosely(self, low: Floats, high: Floats, error: float = LIBRARY_ERROR) -> "Interval":
        """Bounds that a library function computed, widened by its error."""
        slack = 1e-300
        widened = np.array([low - np.abs(low) * error - slack, high + np.abs(high) * error + slack])
        return self.like(widened + 0 * widened)

    def __add__(self, other: Any) -> "Interval":
        other = self.of(self.path, other)
        bounds = rounding.add(self.bounds, other.bounds)
        return Interval(self.path, bounds, self.whole and other.whole)

    __radd__ = __add__

    def __neg__(self) -> "Interval":
        return Interval(self.path, np.negative(self.bounds[::-1], order="C"), self.whole)

    def __pos__(self) -> "Interval":
        return self

    def __sub__(self, other: Any) -> "Interval":
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> "Interval":
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> "Interval":
        left, right = (abs(self),) * 2 if other is self else (self, self.of(self.path, other))
        bounds = rounding.multiply(left.bounds, right.bounds)
        return Interval(self.path, bounds, left.whole and right.whole)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Interval":
        return Interval(self.path, rounding.divide(self.bounds, self.of(self.path, other).bounds))

    def __rtruediv__(self, other: Any) -> "Interval":
        return self.of(self.path, other) / self

    def __abs__(self) -> "Interval":
        low, high = self.bounds
        return self.like(
            [np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)], self.whole
        )

    def __pow__(self, exponent: Any) -> "Interval":
        if isinstance(exponent, Interval):
            unsupported("a power (**) whose exponent depends on the state or the noise")
        if exponent in (0, 1, 2) and isinstance(exponent, int):
            return self * self if exponent == 2 else self if exponent else self.of(self.path, 1)
        base = abs(self) if exponent % 2 == 0 else self
        ends = np.power(base.bounds, float(exponent))
        if exponent < 0:
            ends[:, (base.bounds[0] <= 0) & (base.bounds[1] >= 0)] = np.nan
        # A whole exponent may be computed by repeated multiplication, which rounds each time.
        return self.loosely(ends.min(axis=0), ends.max(axis=0), LIBRARY_ERROR * (1 + abs(exponent)))

    def __rpow__(self, base: Any) -> "Interval":
        ends = np.power(float(base) if base > 0 else np.nan, self.bounds)
        return self.loosely(ends.min(axis=0), ends.max(axis=0))

    def __mod__(self, divisor: Any) -> "Interval":
        if isinstance(divisor, Interval) or not divisor > 0:
            unsupported("a remainder (% or //) by anything but a positive constant")
        turns, rests = np.divmod(self.bounds, divisor)
        whole = self.whole and float(divisor).is_integer()
        same_turn = (turns[0] == turns[1]) & (np.abs(turns[0]) < 2.0**50)
        anywhere = np.array([[0.0], [divisor - whole]]) + 0 * self.bounds
        return self.like(np.where(same_turn, rests, anywhere), whole)

    def __rmod__(self, other: Any) -> "Interval":
        return self.of(self.path, other) % self

    __rfloordiv__ = __rmod__

    def __floordiv__(self, divisor: Any) -> "Interval":
        self % divisor  # It checks the divisor.
        return self.like(np.floor_divide(self.bounds, divisor), whole=True)

    def __index__(self) -> int:
        """Fork on each value, for an index or a count."""
        if not self.whole:
            unsupported("an index or a count that is not a whole number (wrap it in int())")
        while True:
            low, high = self.bounds
            if not self.path.decide(bounded := high - low < _MAX_VALUES, ~bounded):
                raise Unbounded
            value = math.floor(self.path.pick(low))
            if self <= value:  # If not, the comparison narrows it to the values above.
                return value

    def __lt__(self, other: Any) -> bool:
        return self._below(self.of(self.path, other), strictly=True)

    def __le__(self, other: Any) -> bool:
        return self._below(self.of(self.path, other), strictly=False)

    def __gt__(self, other: Any) -> bool:
        return self.of(self.path, other)._below(self, strictly=True)

    def __ge__(self, other: Any) -> bool:
        return self.of(self.path, other)._below(self, strictly=False)

    def __eq__(self, other: object) -> bool:
        right = self.of(self.path, other)
        (low, high), (other_low, other_high) = self.bounds, right.bounds
        apart = (high < other_low) | (other_high < low)
        equal = self.path.decide(~apart, ~((low == other_high) & (high == other_low)))
        if equal:
            self._narrow(right, 0)
            right._narrow(self, 0)
        return equal

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return self != 0

    def _below(self, right: "Interval", strictly: bool) -> bool:
        (low, high), (other_low, other_high) = self.bounds, right.bounds
        # Written with `~` so that an unknown value, for which every test fails, goes both ways.
        if strictly:
            holds = self.path.decide(~(low >= other_high), ~(high < other_low))
        else:
            holds = self.path.decide(~(low > other_high), ~(high <= other_low))
        lesser, greater = (self, right) if holds else (right, self)
        lesser._narrow(greater, int(holds == strictly and self.whole and right.whole))
        return holds

    def _narrow(self, greater: "Interval", gap: int) -> None:
        """Learn that ``self + gap <= greater``, in the lanes where both are known."""
        (low, high), (other_low, other_high) = self.bounds, greater.bounds
        if gap:  # Past 2**53, a step of 1 is lost in rounding.
            gap = int(not (np.abs([low, other_high]) >= 2.0**53).any())
        if (cut := high > other_high - gap).any():
            self.bounds = np.array([low, np.where(cut, other_high - gap, high)])
        if (cut := other_low < low + gap).any():
            greater.bounds = np.array([np.where(cut, low + gap, other_low), other_high])

    def __float__(self) -> float:
        unsupported("storing a value in an array, or passing it to compiled code,")

    def _bitwise(self, other: Any) -> NoReturn:
        unsupported("a bitwise operator (&, |, ^, <<, >>) on a number")

    __and__ = __or__ = __xor__ = __lshift__ = __rshift__ = _bitwise
    __rand__ = __ror__ = __rxor__ = __rlshift__ = __rrshift__ = _bitwise
