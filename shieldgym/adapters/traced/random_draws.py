"""Stand-ins for random generators. A draw becomes a noise variable, or else an unknown value."""

import functools
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from shieldgym.models.noise import Choice, Noise, Normal, Uniform
from shieldgym.tracing.arrays import Array, holds_symbol
from shieldgym.tracing.containers import Span
from shieldgym.tracing.interruptions import Unsupported
from shieldgym.tracing.number_types import NUMBERS, definite, is_truth, kind_of
from shieldgym.tracing.numpy_calls import plain
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.type_tests import Proxy
from shieldgym.tracing.unknown import Unknown, holds_object, unknown_in

MAX_DRAWS = 64
"""The most draws in one step that become noise variables."""
MOST_VALUES = 4096
_LAST = math.nextafter(1, 0)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_NOT_DRAWS = ("seed", "shuffle", "permuted", "spawn", "set", "get_", "getstate", "bit_generator")
"""How the names of the members begin that change a generator or an argument."""


class Draws:
    """The noise of all paths. The nth draw of a distribution is the same variable on each."""

    def __init__(self, tracer: Tracer, library: Library) -> None:
        self.tracer, self.library = tracer, library
        self.nodes: dict[tuple[Noise, Any], int] = {}
        self.drawn: Counter[Noise] = Counter()

    def begin(self) -> None:
        self.drawn.clear()

    def stand_in(self, value: Any) -> Any:
        """For a generator, its module or one of its methods; else `NotImplemented`."""
        if isinstance(value, _GENERATORS) and type(value) not in _GENERATORS:
            return NotImplemented  # A subclass may draw in any way.
        if value is random or isinstance(value, random.Random):
            return _Python(self, value)
        if value is np.random or isinstance(value, _GENERATORS):
            return _Numpy(self, value)
        owner = None if isinstance(value, ModuleType) else getattr(value, "__self__", None)
        if type(owner) in _GENERATORS:
            return lambda *args, **options: getattr(self.stand_in(owner), value.__name__)(
                *args, **options
            )
        return NotImplemented

    def take(self, variable: Noise, kind: type, real: Callable[[], Any]) -> Symbol:
        """A new draw. While a path is followed, ``real`` draws its value as the step would."""
        tracer = self.tracer
        self.drawn[variable] += 1
        if self.drawn.total() > MAX_DRAWS:
            if tracer.point is not None:
                real()
            why = tracer.located(f"a step may draw over {MAX_DRAWS} random numbers")
            return Symbol(tracer, tracer.unknown(why), kind)
        key = variable, (tracer.scope, self.drawn[variable])
        index = list(self.nodes).index(key) if key in self.nodes else len(self.nodes)
        whole = isinstance(variable, Choice) and all(x % 1 == 0 for x in variable.values)
        node = self.nodes[key] = tracer.noise(index, variable.bounds, whole)
        if tracer.point is not None:
            tracer.point[node] = float(real())
        return Symbol(tracer, node, kind)


class _Generator(Proxy):
    """What numpy's generators and Python's have in common."""

    def __init__(self, draws: Draws, real: Any) -> None:
        self._draws, self._real, self._tracer = draws, real, draws.tracer

    def __getattribute__(self, name: str) -> Any:
        """It has the members that the real generator has, and no others."""
        if name.startswith("_"):
            return super().__getattribute__(name)
        member = getattr(self._real, name)
        if isinstance(member, type | ModuleType):
            return self._draws.library.stand_in(member)
        if name.startswith(_NOT_DRAWS) or not callable(member):
            self._tracer.refuse(f"a random generator's `{name}` is not supported")
        return functools.partial(self._draw, name)

    def _draw(self, name: str, /, *args: Any, **options: Any) -> Any:
        """A draw that is supported becomes noise. Any other gives an unknown value."""
        what = f"a random generator's `{name}`"
        if "out" in options:
            self._tracer.refuse(f"{what} with out= is not supported")
        unknown, method = unknown_in([args, options]), getattr(type(self), name, None)
        if unknown is None and method is not None and _fits(name, options):
            try:
                return method(self, *args, **options)
            except Unsupported as error:
                what = str(error)
        if unknown is None and self._tracer.point is not None:  # The real generator moves on too.
            values = {key: self._at_point(x) for key, x in options.items()}
            getattr(self._real, name)(*map(self._at_point, args), **values)
        why = self._tracer.located(f"{what} is not supported") if unknown is None else unknown._why
        self._tracer.require_uncaught(why)
        is_shared = name in ("choice", "choices", "sample") or holds_object([args, options])
        return Unknown(self._tracer, why, shared=is_shared, optional=is_shared)

    def _at_point(self, value: Any) -> Any:
        if isinstance(value, Array):
            return np.array(self._at_point(value.values()), value.dtype).reshape(value.shape)
        if isinstance(value, tuple | list):
            return type(value)(map(self._at_point, value))
        if isinstance(value, Symbol):
            return definite(value.kind)(self._tracer.value(value.node))
        return value

    def _real_number(self, value: Any) -> Symbol:
        return Symbol.of(self._tracer, value).cast(float)

    def _share(self) -> Symbol:
        return self._draws.take(Uniform("random", 0.0, _LAST), float, self._real.random)

    def _uniform(self, low: Any, high: Any) -> Symbol:
        low, high = self._real_number(low), self._real_number(high)
        a, b = low.constant, high.constant
        if a is None or b is None:
            return low + (high - low) * self._share()  # type: ignore[no-any-return]
        variable = Uniform("uniform", *sorted((a, a + (b - a) * _LAST)))
        return self._draws.take(variable, float, lambda: a + (b - a) * self._real.random())

    def _normal(self, mean: Any, std: Any, standard: Callable[[], float]) -> Any:
        mean, std = self._real_number(mean), self._real_number(std)
        m, s = mean.constant, std.constant
        if s == 0:
            self._draws.take(Choice("normal", [0]), float, lambda: 0 * standard())
            return 0 + mean
        if m is None or s is None:
            return mean + std * self._draws.take(Normal("normal", 0.0, 1.0), float, standard)
        return self._draws.take(Normal("normal", m, abs(s)), float, lambda: m + s * standard())

    def _whole(self, low: Any, count: Any, below: Callable[[int], int], step: Any = 1) -> Any:
        """One of ``count`` whole numbers from ``low`` on. ``below(n)`` really draws one from 0."""
        low, count, step = plain([low, count, step])
        if not count > 0:
            raise ValueError("there is nothing to draw from")
        if not holds_symbol([low, count, step]) and count <= MOST_VALUES:
            variable = Choice("integer", range(low, low + count * step, step))
            return self._draws.take(variable, int, lambda: low + step * below(count))
        if not holds_symbol(count) and count <= MOST_VALUES:
            return low + step * self._whole(0, count, below)
        size = Symbol.of(self._tracer, count)

        def real() -> float:
            known = int(self._tracer.value(size.node))
            return (below(known) + 0.5) / known

        share = self._draws.take(Uniform("share", 0.0, _LAST, levels=64), float, real)
        return low + step * (share * size).apply("floor").apply("min", size - 1).fitted(int)

    def _entry(self, items: Any, weights: Any, index: Callable[[], int]) -> Any:
        """One of a sequence. ``index()`` really draws its place."""
        items, weights = list(items), None if weights is None else plain(list(weights))
        if holds_symbol(weights):
            ends = list(itertools.accumulate(map(self._real_number, weights)))
            share = self._share()
            return next(
                (x for x, end in zip(items[:-1], ends, strict=False) if share < end / ends[-1]),
                items[-1],
            )
        if not items or len(items) > MOST_VALUES:
            raise Unsupported(f"a draw among {len(items)} values")
        kinds = {type(x) for x in items}
        if len(kinds) == 1 and _is_number(kinds.pop()):
            variable = Choice("choice", items, weights)
            return self._draws.take(variable, kind_of(items[0]), lambda: items[index()])
        return items[self._draws.take(Choice("choice", range(len(items)), weights), int, index)]


def _fits(name: str, options: dict[str, Any]) -> bool:
    """Whether the stand-in of a method takes these options."""
    return name == "integers" or options.keys().isdisjoint(("dtype", "axis", "cum_weights"))


def _is_number(kind: type) -> bool:
    return issubclass(kind, NUMBERS) and not is_truth(kind) and not hasattr(kind, "__members__")


class _Python(_Generator):
    def random(self) -> Symbol:
        return self._share()

    def uniform(self, a: Any, b: Any) -> Symbol:
        return self._uniform(a, b)

    def gauss(self, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
        return self._normal(mu, sigma, lambda: self._real.gauss(0, 1))

    def normalvariate(self, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
        return self._normal(mu, sigma, lambda: self._real.normalvariate(0, 1))

    def randrange(self, start: Any, stop: Any = None, step: Any = 1) -> Any:
        start, stop = (0, start) if stop is None else (start, stop)
        return self._whole(start, -((start - stop) // step), self._real.randrange, step)

    def randint(self, a: Any, b: Any) -> Any:
        return _Python.randrange(self, a, b + 1)

    def choice(self, seq: Any) -> Any:
        return self._entry(seq, None, lambda: self._real.randrange(len(seq)))

    def choices(self, population: Any, weights: Any = None, *, k: int = 1) -> list[Any]:
        def index() -> Any:
            return self._real.choices(range(len(population)), plain(weights))[0]

        return [self._entry(population, weights, index) for _ in range(k)]


class _Numpy(_Generator):
    def _each(
        self, draw: Callable[..., Any], size: Any, *parameters: Any, dtype: Any = np.float64
    ) -> Any:
        """One draw; or an array of them, if there is a size or a parameter is an array."""
        numpy = self._draws.library.numpy
        if size is None and all(isinstance(x, (Symbol, *NUMBERS)) for x in parameters):
            return draw(*parameters)
        arrays = [numpy.array(x) for x in parameters]
        shape = np.broadcast_shapes(*(x.shape for x in arrays), () if size is None else plain(size))
        columns = [numpy.call(np.broadcast_to, x, shape).values() for x in arrays]
        values = [draw(*(column[i] for column in columns)) for i in range(math.prod(shape))]
        return numpy.array(values, dtype).reshape(shape)

    def _below(self, count: int) -> Any:
        new = isinstance(self._real, np.random.Generator)
        return self._real.integers(count) if new else self._real.randint(count)

    def random(self, size: Any = None) -> Any:
        return self._each(self._share, size)

    random_sample = random

    def rand(self, *shape: int) -> Any:
        return self._each(self._share, shape or None)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each(self._uniform, size, low, high)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(
            lambda m, s: self._normal(m, s, self._real.standard_normal), size, loc, scale
        )

    def standard_normal(self, size: Any = None) -> Any:
        return _Numpy.normal(self, size=size)

    def randn(self, *shape: int) -> Any:
        return _Numpy.normal(self, size=shape or None)

    def _integer(self, low: Any, high: Any, more: int, kind: type) -> Any:
        low, high = (Symbol.of(self._tracer, x).cast(int) for x in (low, high))
        return self._whole(low, high - low + more, self._below).cast(kind)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        ends, kind = (0, low) if high is None else (low, high), np.dtype(dtype).type
        return self._each(lambda a, b: self._integer(a, b, endpoint, kind), size, *ends, dtype=kind)

    def randint(self, low: Any, high: Any = None, size: Any = None) -> Any:
        ends = (0, low) if high is None else (low, high)
        return self._each(lambda a, b: self._integer(a, b, 0, int), size, *ends, dtype=np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def draw(count: Any, chance: Any) -> Symbol:
            count, chance = plain([count, chance])
            if holds_symbol([count, chance]) or count > 256:
                raise Unsupported("a binomial draw that varies, or that has over 256 trials,")
            values = range(count + 1)
            weights = [
                math.comb(count, k) * chance**k * (1 - chance) ** (count - k) for k in values
            ]
            variable = Choice(
                "binomial", values, [max(w, 1e-300 * (0 < chance < 1)) for w in weights]
            )
            return self._draws.take(variable, int, lambda: self._real.binomial(count, chance))

        return self._each(draw, size, n, p, dtype=np.int64)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        if not replace and size not in (None, 1):
            raise Unsupported("a choice of several without replacement")
        if isinstance(a, Span) and p is None and size is None:
            return a.start + a.step * self._whole(0, a.count, self._below).cast(a.start.kind)
        if isinstance(a, (Symbol, *NUMBERS)):
            if p is None:
                return _Numpy.randint(self, a, size=size)
            items = list(range(a))  # type: ignore[arg-type]
        else:
            items = self._draws.library.numpy.call(np.asarray, a)
        chances = None if p is None else plain(p)

        def draw() -> Any:
            return self._entry(items, p, lambda: self._real.choice(len(items), p=chances))

        return self._each(draw, size, dtype=getattr(items, "dtype", np.int64))
