"""A symbolic number. Arithmetic on it adds nodes to a graph."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from shieldgym.tracing.number_types import (
    EXACT,
    NUMBERS,
    definite,
    is_real,
    is_truth,
    kind_of,
    limits,
    result_kind,
)
from shieldgym.tracing.programs.folding import folded
from shieldgym.tracing.source_lines import in_message
from shieldgym.tracing.tracer import Tracer

FLOAT32_ERROR = 2.0**-21
"""The relative error allowed to a library function in float32: 4 units in the last place."""


def _arithmetic(op: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        other = self.lift(other)
        return other.combine(op, self) if reflected else self.combine(op, other)

    return method


def _comparison(op: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        other = self.lift(other)
        return other.compare(op, self) if reflected else self.compare(op, other)

    return method


def _bitwise(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        a, b = (x.pinned() if isinstance(x, Symbol) else x for x in (self, other))
        result = function(b, a) if reflected else function(a, b)
        return self.lift(result) if self.tracer.compiled else result

    return method


class Symbol:
    """Stands in for a number of the type ``kind``. A comparison forks, and gives a plain bool."""

    __array_ufunc__: Any = None  # Makes numpy, on the left, defer to the methods below.
    __slots__ = ("kind", "node", "tracer")

    def __init__(self, tracer: Tracer, node: int, kind: type) -> None:
        self.tracer, self.node, self.kind = tracer, node, kind

    @classmethod
    def of(cls, tracer: Tracer, value: Any) -> "Symbol":
        """A symbol as it is, or a number as a symbol."""
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, NUMBERS):
            tracer.refuse(f"a value of type {type(value).__name__} stands where a number should")
        kind = kind_of(value)
        if not is_real(kind) and abs(int(value)) >= EXACT:
            rounded = tracer.graph.number(float(value))
            return cls(tracer, tracer.graph.apply("below", rounded, value=EXACT), kind)
        return cls(tracer, tracer.graph.number(float(value)), kind)

    def lift(self, value: Any) -> "Symbol":
        return self.of(self.tracer, value)

    @property
    def constant(self) -> Any:
        """Its value, if that is known, and otherwise None."""
        value = self.tracer.graph.constant(self.node)
        return None if value is None else definite(self.kind)(value)

    def pinned(self) -> Any:
        """Its value. A whole number forks on each value that it can have."""
        if (value := self.constant) is not None:
            return value
        if not self.tracer.graph.whole[self.node]:
            self.tracer.refuse("a real number is used as an index, a key or text")
        return definite(self.kind)(self.tracer.pick(self.node))

    def apply(self, op: str, *others: "Symbol", kind: type | None = None) -> "Symbol":
        """One float64 operation, with no regard to types."""
        node = folded(self.tracer.graph, op, self.node, *[other.node for other in others])
        return Symbol(self.tracer, node, kind or self.kind)

    def near(self, share: float, of: "Symbol | None" = None) -> "Symbol":
        """This value, with an error of up to ``share`` times its own size or that of ``of``."""
        error = (self if of is None else of).apply("abs").apply("*", self.lift(share))
        return self.apply("near", error.apply("+", self.lift(1e-44 if share > 1e-9 else 1e-300)))

    def fitted(self, kind: type) -> "Symbol":
        """A float64 result, as ``kind`` holds it. A whole number that may not fit is unknown."""
        tracer, node = self.tracer, self.node
        if kind is np.float32:
            return self.apply("float32", kind=kind)
        if is_truth(kind):
            return self.lift(kind(bool(self)))
        if is_real(kind) and not issubclass(kind, float):
            tracer.refuse(f"{kind.__name__} is not supported")
        if not is_real(kind):
            (low, high), known = limits(kind), tracer.ranges.of(node)
            if low == 0 and tracer.decide("<", node, tracer.graph.number(0)):
                tracer.cut_off("an unsigned number may go below 0")
            if not low <= known.low <= known.high <= high:
                node = tracer.graph.apply("below", node, value=high + 1)
        return Symbol(tracer, node, kind)

    def cast(self, kind: type) -> "Symbol":
        """``kind(self)``."""
        if kind is self.kind:
            return self
        graph = self.tracer.graph
        if is_real(kind) and graph.nodes[self.node].op == "below":
            inner = graph.nodes[self.node].args[0]
            if graph.constant(inner) is not None and abs(graph.nodes[inner].value) < 2.0**63:
                return Symbol(self.tracer, inner, float).fitted(kind)  # A large literal.
        cuts = not (is_real(kind) or is_truth(kind) or graph.whole[self.node])
        return (self.apply("trunc") if cuts else self).fitted(kind)

    def combine(self, op: str, other: "Symbol") -> "Symbol":
        key, results = (op, self.node, self.kind, other.node, other.kind), self.tracer.results
        if (known := results.get(key)) is not None:
            return known  # type: ignore[no-any-return]
        kind = result_kind(op, self.kind, other.kind, self.tracer.compiled)
        if op == "pow":
            return self._power(other, kind)
        if not is_real(kind):  # Whether it fits depends on the path.
            return self.apply(op, other).fitted(kind)
        result = results[key] = self.cast(kind).apply(op, other.cast(kind)).fitted(kind)
        return result

    def compare(self, op: str, other: "Symbol") -> Any:
        kind = result_kind("+", self.kind, other.kind, self.tracer.compiled)
        a, b = (self.cast(kind), other.cast(kind)) if is_real(kind) else (self, other)
        answer = self.tracer.decide(op, a.node, b.node)
        return np.bool_(answer) if issubclass(kind, np.generic) else answer

    def _power(self, exponent: "Symbol", kind: type) -> "Symbol":
        compiled, whole = self.tracer.compiled, not is_real(exponent.kind)
        if whole and (not is_real(kind) or (compiled and exponent.constant is not None)):
            count = int(exponent.pinned())
            if count >= 0 or (compiled and is_real(kind)):
                return self._multiplied(count, self.kind if compiled and is_real(kind) else kind)
            if compiled or kind is not int:
                self.tracer.cut_off("a whole number may have a negative power")
            kind = float
        base, exponent = self.cast(kind), exponent.cast(kind)
        result = base.apply("pow", exponent)
        if kind is np.float32:
            return result.near(FLOAT32_ERROR).fitted(kind)
        if compiled and whole:  # It multiplies, and rounds each time.
            return result.near(2.0**-52, result.apply("*", exponent))
        if compiled and result.constant is not None and exponent.constant in (-1, 0.5, 2):
            x = np.float64(base.constant)  # The compiler may take these short cuts.
            if result.constant != {-1: 1 / x, 0.5: np.sqrt(x), 2: x * x}[exponent.constant]:
                return result.near(2.0**-51)
        return result

    def _multiplied(self, count: int, kind: type) -> "Symbol":
        """A power by repeated squaring, in numba's order."""
        if abs(count) > 2**16:
            self.tracer.cut_off("a power is too high")
        result, square = None, self.cast(kind)
        for bit in reversed(f"{abs(count):b}"):
            if bit == "1":
                result = square if result is None else result.apply("*", square).fitted(kind)
            square = square.apply("*", square)
            square = square.fitted(kind) if is_real(kind) else square
        result = self.lift(definite(kind)(1)) if result is None else result.fitted(kind)
        return self.lift(1.0).combine("/", result) if count < 0 else result

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", True)
    __mod__, __rmod__ = _arithmetic("%"), _arithmetic("%", True)
    __floordiv__, __rfloordiv__ = _arithmetic("//"), _arithmetic("//", True)
    __pow__, __rpow__ = _arithmetic("pow"), _arithmetic("pow", True)
    __lt__, __gt__ = _comparison("<"), _comparison("<", True)
    __le__, __ge__ = _comparison("<="), _comparison("<=", True)
    __eq__ = _comparison("==")
    __and__, __rand__ = _bitwise(operator.and_), _bitwise(operator.and_, True)
    __or__, __ror__ = _bitwise(operator.or_), _bitwise(operator.or_, True)
    __xor__, __rxor__ = _bitwise(operator.xor), _bitwise(operator.xor, True)
    __lshift__, __rlshift__ = _bitwise(operator.lshift), _bitwise(operator.lshift, True)
    __rshift__, __rrshift__ = _bitwise(operator.rshift), _bitwise(operator.rshift, True)

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return ~equal if hasattr(equal, "shape") else not equal

    def __bool__(self) -> bool:
        return not self.tracer.decide("==", self.node, self.tracer.graph.number(0))

    def __neg__(self) -> "Symbol":
        return self.apply("neg").fitted(int if is_truth(self.kind) else self.kind)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self.apply("abs")

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __invert__(self) -> Any:
        return ~self.pinned() if is_truth(self.kind) else -1 - self

    def __hash__(self) -> int:
        return hash(self.pinned())

    def __index__(self) -> int:
        if is_real(self.kind):
            raise TypeError("a real number cannot be an index or a count")
        return int(self.pinned())

    def __float__(self) -> float:
        return self._escape() if self.constant is None else float(self.constant)

    def __int__(self) -> int:
        return int(self.cast(int).pinned()) if self.constant is not None else self._escape()

    def __deepcopy__(self, memo: Any = None) -> "Symbol":
        return self

    def __format__(self, style: str = "") -> str:
        return "?" if self.constant is None and in_message() else format(self.pinned(), style)

    __copy__ = copy = squeeze = __deepcopy__
    __str__ = __repr__ = __format__
    shape, ndim, size = (), 0, 1

    @property
    def dtype(self) -> Any:
        return np.dtype(definite(self.kind))

    def item(self) -> "Symbol":
        return self.cast(float if is_real(self.kind) else int)

    def astype(self, dtype: Any) -> "Symbol":
        return self.cast(np.dtype(dtype).type)

    def is_integer(self) -> bool:
        return bool(self == self.apply("floor"))

    def _escape(self) -> NoReturn:
        self.tracer.refuse("a value is passed to compiled code, or stored in a plain array")
