"""Interval arithmetic: instructions that bound each operation of a program over a box.

The bounds hold for the floats that the step really computes, rounding included. IEEE 754
rounding never decreases, so the rounded result of ``+ - * /``, a root or a cast lies between the
rounded results at the ends. A library function makes no such promise, so its bounds are moved
outward. A bound that is infinite or NaN makes the whole path unknown, but an infinite constant,
as in a limit that is switched off, may be compared with and clipped to.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

from shieldgym.tracing.programs.assembly import NAN, ONE, ZERO, Assembly, literal
from shieldgym.tracing.programs.program import COMPARISONS, ROUNDINGS

LIBRARY_ERROR = 2.0**-48
"""The relative error allowed to a library function such as ``exp``: 16 units in the last place."""
_RISING = ("sqrt", "float32", *ROUNDINGS)
_RISING_ROUGHLY = ("exp", "log", "tanh", "asin", "atan")


class Interval(NamedTuple):
    """The names of two bounds."""

    low: str
    high: str
    constant: float | None = None
    whole: bool = False
    finite: bool = False
    """Whether the path is already known to be given up if a bound is not finite."""

    @classmethod
    def of(cls, value: float) -> "Interval":
        return cls(literal(value), literal(value), value, value.is_integer(), math.isfinite(value))

    @property
    def endless(self) -> bool:
        return self.constant is not None and math.isinf(self.constant)


class IntervalAssembly(Assembly):
    """``doubt`` sums the widths of the intervals that a decision rests on, to test them at once."""

    def __init__(self) -> None:
        super().__init__()
        self.doubt = ZERO

    def checked(self, x: Interval) -> Interval:
        """Sums and scalings pass an infinity or a NaN on. Any other use has to check for one."""
        if not x.finite:
            self.doubt = self.apply("+", self.doubt, self.apply("-", x.high, x.low))
        return x._replace(finite=True)

    def require(self, test: str) -> None:
        self.doubt = self.choose(test, self.doubt, NAN)

    def outcomes(self, op: str, x: Interval, y: Interval) -> tuple[str, str]:
        """Whether a comparison can hold, and whether it must."""
        if op != "==":
            return self.test(op, x.low, y.high), self.test(op, x.high, y.low)
        can = self.logic("and", self.test("<=", x.low, y.high), self.test("<=", y.low, x.high))
        must = self.logic("and", self.test("<=", x.high, y.low), self.test("<=", y.high, x.low))
        return can, must

    def narrowed(self, op: str, x: Interval, y: Interval, holds: bool) -> tuple[Interval, Interval]:
        """What is left of two intervals once a comparison is known to hold, or to fail."""
        if op == "==":
            return (self.meet(x, y), self.meet(y, x)) if holds else (self._apart(x, y), y)
        if not holds:
            y, x = self.narrowed("<=" if op == "<" else "<", y, x, True)
            return x, y
        below, above = y.high, x.low
        if op == "<":
            below, above = self._beside(y, x, -1), self._beside(x, y, 1)
        return self.meet(x, x._replace(high=below)), self.meet(y, y._replace(low=above))

    def meet(self, x: Interval, y: Interval) -> Interval:
        if x.constant is not None:
            return x
        return x._replace(
            low=self.apply("max", x.low, y.low), high=self.apply("min", x.high, y.high)
        )

    def _beside(self, bound: Interval, other: Interval, side: int) -> str:
        """The nearest value that ``other`` can have, strictly to one side of ``bound``."""
        end = bound.high if side < 0 else bound.low
        if other.whole and bound.whole:  # Past 2**53 this gives the end itself or its neighbour.
            return self.apply("+", end, literal(side))
        if bound.constant is None:
            return end
        return literal(math.nextafter(bound.constant, side * math.inf))

    def _apart(self, x: Interval, y: Interval) -> Interval:
        if y.constant is None or x.constant is not None:
            return x
        low = self.choose(self.test("==", x.low, y.low), self._beside(y, x, 1), x.low)
        high = self.choose(self.test("==", x.high, y.low), self._beside(y, x, -1), x.high)
        return x._replace(low=low, high=high)

    def bound(self, op: str, *args: Interval, limit: float = 0.0) -> Interval:
        """An operation of a program. ``x * x`` is known by its arguments being one object."""
        x, y = args[0], args[-1]
        if op == "+":
            return Interval(self.apply(op, x.low, y.low), self.apply(op, x.high, y.high))
        if op == "-":
            return Interval(self.apply(op, x.low, y.high), self.apply(op, x.high, y.low))
        if op == "neg":
            return Interval(self.apply(op, x.high), self.apply(op, x.low))
        if op == "*" and x.constant is not None:
            x, y = y, x
        if op in "*/" and y.constant is not None and y.finite:
            ends = self.apply(op, x.low, y.low), self.apply(op, x.high, y.low)
            return Interval(*ends) if y.constant >= 0 else Interval(ends[1], ends[0])
        if op == "*" and x is y:
            size = self._size(self.checked(x))
            return Interval(
                self.apply(op, size.low, size.low), self.apply(op, size.high, size.high)
            )
        orders = op in ("min", "max", *COMPARISONS)
        sound = [arg if orders and arg.endless else self.checked(arg) for arg in args]
        return self._nonlinear(op, sound, limit)

    def _nonlinear(self, op: str, args: list[Interval], limit: float) -> Interval:
        x, y = args[0], args[-1]
        if op in _RISING:
            return Interval(self.apply(op, x.low), self.apply(op, x.high))
        if op in _RISING_ROUGHLY:
            loose = self._loosely(Interval(self.apply(op, x.low), self.apply(op, x.high)))
            return self._not_negative(loose) if op == "exp" else loose
        if op in COMPARISONS:
            can, must = self.outcomes(op, x, y)
            return Interval(self.choose(must, ONE, ZERO), self.choose(can, ONE, ZERO), finite=True)
        match op:
            case "abs":
                return self._size(x)
            case "min" | "max":
                ends = self.apply(op, x.low, y.low), self.apply(op, x.high, y.high)
                return Interval(*ends, finite=x.finite and y.finite)
            case "*":
                return self._corners(op, x, y)
            case "/":
                self.require(self._excludes_zero(y))
                return self._corners(op, x, y)
            case "//":
                self.require(self.test("<", ZERO, y.low))
                self._nonlinear("below", [self._corners("/", x, y)], 2.0**50)
                return self._corners(op, x, y)
            case "%":
                return self.remainder(x, y, None)[0]
            case "below":
                self.require(self.test("<", self._size(x).high, literal(limit)))
                return x
            case "near":
                return self._outward(x, self._size(y).high, self._size(y).high)
            case "select":
                return self._select(*args)
            case "acos":
                return self._loosely(Interval(self.apply(op, x.high), self.apply(op, x.low)))
            case "sin" | "cos":
                return self._wave(op, x)
            case "tan":
                return self._loosely(self.bound("/", self._wave("sin", x), self._wave("cos", x)))
            case "atan2":
                return self._angle(x, y)
        return self._power(x, y)

    def remainder(self, x: Interval, y: Interval, upper: str | None) -> tuple[Interval, str]:
        """``x % y``, and whether it wraps once within x.

        Then it has two pieces, and the test ``upper`` picks the one after the wrap.
        """
        self.require(self.test("<", ZERO, y.low))
        top = self.apply("-", y.high, ONE) if x.whole and y.whole else y.high
        low, high = self.apply("%", x.low, y.low), self.apply("%", x.high, y.low)
        width = self.apply("-", x.high, x.low)
        short = self.test("<", width, self.apply("*", y.low, literal(0.999)))
        short = self.logic("and", short, self.test("==", y.low, y.high))
        one_turn = self.logic("and", short, self.test("<=", low, high))
        wraps = self.logic("xor", short, one_turn)
        keeps_low = keeps_high = one_turn
        if upper is not None:
            after = self.logic("and", wraps, upper)
            keeps_low, keeps_high = (
                self.logic("xor", short, after),
                self.logic("or", one_turn, after),
            )
        ends = self.choose(keeps_low, low, ZERO), self.choose(keeps_high, high, top)
        return Interval(*ends, finite=True), wraps

    def _size(self, x: Interval) -> Interval:
        low = self.apply("max", self.apply("max", x.low, self.apply("neg", x.high)), ZERO)
        return Interval(low, self.apply("max", self.apply("neg", x.low), x.high), finite=True)

    def _hull(self, values: list[str]) -> Interval:
        low, high = (reduce(partial(self.apply, op), values) for op in ("min", "max"))
        return Interval(low, high)

    def _corners(self, op: str, x: Interval, y: Interval) -> Interval:
        return self._hull(
            [self.apply(op, a, b) for a in dict.fromkeys(x[:2]) for b in dict.fromkeys(y[:2])]
        )

    def _excludes_zero(self, x: Interval) -> str:
        return self.logic("or", self.test("<", ZERO, x.low), self.test("<", x.high, ZERO))

    def _outward(self, x: Interval, down: str, up: str) -> Interval:
        return Interval(self.apply("-", x.low, down), self.apply("+", x.high, up))

    def _loosely(self, x: Interval, error: float = LIBRARY_ERROR) -> Interval:
        """Bounds that a library function computed, moved outward by its error."""
        shares = (self.apply("*", self.apply("abs", end), literal(error)) for end in x[:2])
        return self._outward(x, *(self.apply("+", share, literal(1e-300)) for share in shares))

    def _not_negative(self, x: Interval) -> Interval:
        return self.checked(x)._replace(low=self.apply("max", x.low, ZERO))

    def _select(self, test: Interval, a: Interval, b: Interval) -> Interval:
        never, always = self.test("==", test.high, ZERO), self.test("<", ZERO, test.low)
        ends = [
            self.choose(never, other, self.choose(always, one, self.apply(op, one, other)))
            for op, one, other in (("min", a.low, b.low), ("max", a.high, b.high))
        ]
        return Interval(ends[0], ends[1], finite=True)

    def _wave(self, op: str, x: Interval) -> Interval:
        """Sine or cosine: the values at the ends, unless it passes a crest or a trough."""
        ends = self._loosely(self._hull([self.apply(op, x.low), self.apply(op, x.high)]))
        turns = [self.apply("*", end, literal(1 / math.tau)) for end in x[:2]]
        size = self._size(Interval(turns[0], turns[1])).high
        margin = self.apply("*", self.apply("+", size, ONE), literal(1e-12))
        first, last = self._outward(Interval(turns[0], turns[1]), margin, margin)[:2]

        def passes(share: float) -> str:
            since = self.apply("ceil", self.apply("-", first, literal(share)))
            return self.test("<=", since, self.apply("-", last, literal(share)))

        crest, least = 0.25 if op == "sin" else 0.0, literal(-1.0)
        low = self.choose(passes(crest + 0.5), least, self.apply("max", ends.low, least))
        high = self.choose(passes(crest), ONE, self.apply("min", ends.high, ONE))
        return Interval(low, high, finite=True)

    def _angle(self, y: Interval, x: Interval) -> Interval:
        """``atan2`` has its extremes at corners, unless the box meets the cut or the origin."""
        clear = self.logic("or", self._excludes_zero(y), self.test("<", ZERO, x.low))
        low, high = self._corners("atan2", y, x)[:2]
        ends = (
            self.choose(clear, low, literal(-math.pi)),
            self.choose(clear, high, literal(math.pi)),
        )
        return self._loosely(Interval(*ends))

    def _power(self, x: Interval, y: Interval) -> Interval:
        exponent = y.constant
        if exponent is None:
            self.require(self.test("<", ZERO, x.low))
            return self._not_negative(self._loosely(self._corners("pow", x, y)))
        if exponent < 0:
            self.require(self._excludes_zero(x))
        if exponent % 1:
            self.require(self.test("<=", ZERO, x.low))
        ends = self._corners("pow", self._size(x) if exponent % 2 == 0 else x, y)
        # A whole exponent may be computed by repeated multiplication, which rounds each time.
        loose = self._loosely(ends, LIBRARY_ERROR * (1 + abs(exponent)))
        return loose if exponent % 2 == 1 else self._not_negative(loose)
