"""A symbolic number. Arithmetic on it adds nodes to a graph."""

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from shieldgym.tracing.interruptions import TypesMatter, Unsupported
from shieldgym.tracing.number_types import (
    EXACT,
    NUMBERS,
    EitherBool,
    alternatives,
    comparison_kind,
    definite,
    is_real,
    is_truth,
    kind_of,
    limits,
    result_kind,
)
from shieldgym.tracing.programs.folding import folded
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

FLOAT32_ERROR = 2.0**-21
"""The relative error allowed to a library function in float32: 4 units in the last place."""
_METHODS = [f"__r{op}__" for op in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")]
_METHODS += [f"__{op}__" for op in ("lt", "le", "gt", "ge", "eq", "ne")]
_MAY_RAISE = {"/", "%", "//", "pow", "sqrt", "log", "exp", "asin", "acos"}


def _arithmetic(op: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        other = self.lift(other)
        return other.combine(op, self) if reflected else self.combine(op, other)

    return method


def _comparison(
    op: str, reflected: bool = False, negated: bool = False
) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        other = self.lift(other)
        return other.compare(op, self) if reflected else self.compare(op, other, negated)

    return method


def _bitwise(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, (Symbol, *NUMBERS)):
            return NotImplemented
        a, b = (x.pinned() if isinstance(x, Symbol) else x for x in (self, other))
        result = function(b, a) if reflected else function(a, b)
        if EitherBool in (self.kind, self.lift(other).kind) and isinstance(result, np.bool_):
            return Symbol(self.tracer, self.lift(result).node, EitherBool)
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
        if isinstance(value, Unknown):
            return cls(tracer, tracer.unknown(value._why), float)
        if not isinstance(value, NUMBERS):
            tracer.refuse(f"a value of type {type(value).__name__} stands where a number should")
        kind = kind_of(value)
        if type(value) is not kind and any(
            getattr(type(value), name, None) is not getattr(kind, name, None) for name in _METHODS
        ):
            tracer.refuse(f"{type(value).__name__} is a number with arithmetic of its own")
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
            self._escape("a real number is used as an index or a key")
        self._require_known()
        return definite(self.kind)(self.tracer.pick(self.node))

    def apply(self, op: str, *others: "Symbol", kind: type | None = None) -> "Symbol":
        """One float64 operation, with no regard to types."""
        node = folded(self.tracer.graph, op, self.node, *[other.node for other in others])
        if op in _MAY_RAISE and self.tracer.may_catch:
            self._require_below(node, math.inf)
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
            truth: Symbol = tracer.joined(
                lambda: Symbol(tracer, tracer.graph.number(bool(self)), kind)
            )
            return truth
        if is_real(kind) and not issubclass(kind, float):
            raise Unsupported(f"the type {kind.__name__}")
        if not is_real(kind):
            (low, high), known = limits(kind), tracer.ranges.of(node)
            if low == 0 and known.low < 0:  # This adds 0, or an unknown value if it is negative.
                deficit = tracer.graph.apply("min", node, tracer.graph.number(0))
                node = tracer.graph.apply("+", node, tracer.graph.apply("below", deficit, value=1))
            if not low <= known.low <= known.high <= high:
                node = tracer.graph.apply("below", node, value=high + 1)
                if tracer.may_catch:
                    self._require_below(node, high + 1)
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

    def compare(self, op: str, other: "Symbol", negated: bool = False) -> Any:
        """Fork on a comparison. The answer has the type that the real one has."""
        tracer = self.tracer
        kind = result_kind("+", self.kind, other.kind, tracer.compiled)
        a, b = (self.cast(kind), other.cast(kind)) if is_real(kind) else (self, other)
        answer = tracer.decide(op, a.node, b.node) != negated
        if tracer.compiled:
            return np.bool_(answer) if issubclass(kind, np.generic) else answer
        kind = comparison_kind(self.kind, other.kind)
        return (
            Symbol(tracer, tracer.graph.number(answer), kind)
            if kind is EitherBool
            else kind(answer)
        )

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
    __eq__, __ne__ = _comparison("=="), _comparison("==", negated=True)
    __and__, __rand__ = _bitwise(operator.and_), _bitwise(operator.and_, True)
    __or__, __ror__ = _bitwise(operator.or_), _bitwise(operator.or_, True)
    __xor__, __rxor__ = _bitwise(operator.xor), _bitwise(operator.xor, True)
    __lshift__, __rlshift__ = _bitwise(operator.lshift), _bitwise(operator.lshift, True)
    __rshift__, __rrshift__ = _bitwise(operator.rshift), _bitwise(operator.rshift, True)

    def __bool__(self) -> bool:
        return not self.tracer.decide("==", self.node, self.tracer.graph.number(0))

    def __neg__(self) -> "Symbol":
        return self.apply("neg").fitted(int if is_truth(self.kind) else self.kind)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        """The most negative value of a machine's integer is its own absolute value."""
        wraps = issubclass(self.kind, np.signedinteger) or (
            self.kind is int and self.tracer.compiled
        )
        return self.apply("abs").fitted(self.kind) if wraps else self.apply("abs")

    def __round__(self, digits: Any = None) -> NoReturn:
        self._escape("a value is rounded by code that cannot be traced")

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __invert__(self) -> Any:
        if self.kind is EitherBool:
            raise TypesMatter
        return ~self.pinned() if is_truth(self.kind) else -1 - self

    def __hash__(self) -> int:
        return hash(self.pinned())

    def __index__(self) -> int:
        if self.tracer.placeholders is not None and self._text(str) == "?":
            return 0  # It is only written as text, by "%d".
        if is_real(self.kind):
            self._require_one_type()
            raise TypeError("a real number cannot be an index or a count")
        return int(self.pinned())

    def __float__(self) -> float:
        if (value := self.constant) is not None:
            return float(value)
        if self.tracer.placeholders is None:
            self._escape("a value is passed to compiled code, or stored in a plain array")
        return float(len(self._placeholder()))  # It is only written as text, by "%f".

    def __int__(self) -> int:
        return int(float(self))

    def __deepcopy__(self, memo: Any = None) -> "Symbol":
        return self

    def __format__(self, style: str = "") -> str:
        return self._text(lambda value: format(value, style))

    def __str__(self) -> str:
        return self._text(str)

    def __repr__(self) -> str:
        return self._text(repr)

    __copy__ = __deepcopy__

    def __getattr__(self, name: str) -> Any:
        """A symbol has the attributes that its real type has."""
        has = {not name.startswith("_") and hasattr(kind, name) for kind in alternatives(self.kind)}
        if len(has) > 1:
            raise TypesMatter
        if not has.pop():
            raise AttributeError(f"'{self.kind.__name__}' object has no attribute '{name}'")
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self._require_one_type()(0), name)
        members = {
            "real": self,
            **dict.fromkeys(("copy", "squeeze", "sum", "min", "max", "conjugate"), lambda: self),
            **dict.fromkeys(("item", "tolist"), self._as_python),
            "astype": lambda dtype: self.cast(np.dtype(dtype).type),
            "is_integer": lambda: bool(self == self.apply("floor")),
        }
        if name in members:
            return members[name]
        why = self.tracer.located(f"a number's `{name}` is not supported")
        self.tracer.require_uncaught(why)
        return Unknown(self.tracer, why)

    def _as_python(self) -> "Symbol":
        return self.cast(type(self._require_one_type()(0).item()))

    def _require_one_type(self) -> type:
        if len(alternatives(self.kind)) > 1:
            raise TypesMatter
        return self.kind

    def _text(self, write: Callable[[Any], str]) -> str:
        tracer = self.tracer
        if self.constant is None and tracer.placeholders is not None:
            is_whole = tracer.graph.whole[self.node]
            if not is_whole or tracer.skips_forks(by_default=True) or tracer.may_catch:
                return self._placeholder()
        if self.constant is None and not tracer.graph.whole[self.node]:
            self._escape("a real number is turned into text")
        value = self.pinned()
        if len(texts := {write(kind(value)) for kind in alternatives(self.kind)}) > 1:
            raise TypesMatter
        return texts.pop()

    def _placeholder(self) -> str:
        return self.tracer.placeholder(self.tracer.located("a number is turned into text"))

    def real_types(self) -> tuple[type, ...]:
        """The types that the real value may have on this path."""
        graph = self.tracer.graph
        if float in alternatives(self.kind) and any(
            graph.nodes[n].op == "pow" and not graph.whole[graph.nodes[n].args[1]]
            for n in graph.needed([self.node])
        ):
            self._require_below(self.node, math.inf)  # Python's root of -1 is a complex number.
        return alternatives(self.kind)

    def _require_below(self, node: int, limit: float) -> None:
        """Give up the path on which a value is too large or NaN, which the code could notice."""
        graph = self.tracer.graph
        if not self.tracer.decide("<", folded(graph, "abs", node), graph.number(limit), 0):
            self.tracer.cut_off("it may react to an arithmetic error")

    def _require_known(self) -> None:
        tracer = self.tracer
        for node in tracer.graph.needed([self.node]) if tracer.unknowns else ():
            if node in tracer.unknowns:
                tracer.stop(tracer.unknowns[node])

    def _escape(self, what: str) -> NoReturn:
        self._require_known()
        self.tracer.refuse(what)
