"""The traced functions of whole arrays, such as sums and products, in terms of their entries."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.arrays import Array, as_entries
from shieldgym.tracing.interruptions import Unsupported
from shieldgym.tracing.scalar_functions import ON_SYMBOLS, in_any_order
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.unknown import Unknown

Function = Callable[..., Any]

_OF_ONE = "reshape ravel squeeze transpose expand_dims atleast_1d atleast_2d copy flip roll tile"
_OF_ONE += (
    " repeat delete take split array_split broadcast_to swapaxes diagonal moveaxis flipud fliplr"
)
_OF_MANY = "concatenate stack hstack vstack column_stack"
REARRANGING = {
    getattr(np, name): name in _OF_MANY.split() for name in f"{_OF_ONE} {_OF_MANY}".split()
}
"""They only move entries about. For each, whether its first argument holds several arrays."""


def _along(reduce: Callable[[list[Symbol]], Any]) -> Function:
    def call(array: Array, axis: int | None = None, *, keepdims: bool = False) -> Any:
        entries = (
            array.entries.reshape(-1) if axis is None else np.moveaxis(array.entries, axis, -1)
        )
        result = np.empty(entries.shape[:-1], object)
        for index in np.ndindex(result.shape):
            terms = _symbols(array.like(entries[index]))
            result[index] = array.tracer.joined(functools.partial(reduce, terms))
        return result  # The caller gives it the shape and the type that numpy would.

    return call


def _symbols(array: Array) -> list[Symbol]:
    return [Symbol.of(array.tracer, x) for x in array.values()]


def _sum(terms: list[Symbol], products: bool = False) -> Symbol:
    """numpy adds in pairs, and BLAS fuses a product with its sum."""
    terms = [term.cast(np.int64) if term.dtype.kind in "biu" else term for term in terms]
    return in_any_order(functools.reduce(operator.add, terms), terms, products)


def _inner(left: list[Symbol], right: list[Symbol]) -> Symbol:
    pairs = list(zip(left, right, strict=True))
    pairs = [pair for pair in pairs if all(x.constant != 0 for x in pair)] or pairs[:1]
    exact = all(any(x.constant in (-1, 1) for x in pair) for pair in pairs)
    return _sum([a * b for a, b in pairs], not exact)


def _dot(a: Array, b: Array) -> Any:
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2):
        raise Unsupported("a product of arrays that have no dimension or over two")
    rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1).T
    return as_entries(
        [_inner(_symbols(row), _symbols(column)) for row in rows for column in columns]
    )


def _norm(array: Array, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Any:
    def length(terms: list[Symbol]) -> Any:
        terms = [term if term.dtype.kind == "f" else term.cast(np.float64) for term in terms]
        if ord in (None, 2):
            squares = _inner(terms, terms)
            return ON_SYMBOLS[np.sqrt](squares.apply("max", squares.lift(0.0)))
        return (_sum if ord == 1 else _extreme(np.maximum))([abs(term) for term in terms])

    if ord not in (None, 1, 2, np.inf) or (ord is not None and axis is None and array.ndim > 1):
        raise Unsupported(f"the norm of order {ord} of this array")
    return _along(length)(array, axis)


def _extreme(function: Any) -> Callable[[list[Symbol]], Any]:
    return lambda terms: functools.reduce(ON_SYMBOLS[function], terms)


def _place(pick: Function) -> Function:
    return _along(lambda terms: pick(range(len(terms)), key=terms.__getitem__))


def _running_sum(array: Array, axis: int | None = None) -> Any:
    if array.ndim > 1:
        raise Unsupported("numpy.cumsum of a matrix")
    return as_entries(list(itertools.accumulate(_symbols(array))))


def _interpolate(x: Array, knots: Array, heights: Array) -> Any:
    xs, ys = ([v.cast(np.float64) for v in _symbols(row)] for row in (knots, heights))
    if not all(a < b for a, b in itertools.pairwise(xs)):
        raise Unsupported("numpy.interp between points that do not rise")

    def at(value: Symbol) -> Symbol:
        place = next((i for i, knot in enumerate(xs) if value < knot), len(xs))
        if place in (0, len(xs)):
            return ys[max(place - 1, 0)]
        slope = (ys[place] - ys[place - 1]) / (xs[place] - xs[place - 1])
        return _sum([slope * (value - xs[place - 1]), ys[place - 1]], products=True)

    return as_entries([at(value.cast(np.float64)) for value in _symbols(x)])


def _sorted_place(knots: Array, x: Array, side: str = "left") -> Any:
    before, ordered = operator.le if side == "left" else operator.lt, _symbols(knots)
    if any(b < a for a, b in itertools.pairwise(ordered)):
        raise Unsupported("a search among edges that do not rise")
    places = (
        next((i for i, knot in enumerate(ordered) if before(value, knot)), len(ordered))
        for value in _symbols(x)
    )
    return as_entries(list(places))


def _close(a: Array, b: Array, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    if isinstance(close := abs(a - b) <= atol + rtol * abs(b), Unknown):
        raise Unsupported("a comparison of so many entries")
    return as_entries(close)


def _equal(a: Array, b: Array) -> Any:
    return as_entries(a.shape == b.shape and all(map(operator.eq, _symbols(a), _symbols(b))))


def _cross(a: Array, b: Array) -> Any:
    if not a.shape == b.shape == (3,):
        raise Unsupported("numpy.cross of other than two vectors of three")
    return as_entries([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


ON_ARRAYS: dict[Any, tuple[int, Function]] = {
    np.sum: (1, _along(_sum)),
    np.mean: (1, _along(lambda terms: _sum(terms) / len(terms))),
    np.prod: (1, _along(lambda terms: functools.reduce(operator.mul, terms))),
    **dict.fromkeys((np.min, np.amin), (1, _along(_extreme(np.minimum)))),
    **dict.fromkeys((np.max, np.amax), (1, _along(_extreme(np.maximum)))),
    np.any: (1, _along(any)),
    np.all: (1, _along(all)),
    np.argmin: (1, _place(min)),
    np.argmax: (1, _place(max)),
    np.diff: (1, lambda a: as_entries(a[..., 1:] - a[..., :-1])),
    np.cumsum: (1, _running_sum),
    np.linalg.norm: (1, _norm),
    **dict.fromkeys((np.dot, np.matmul), (2, _dot)),
    np.cross: (2, _cross),
    np.interp: (3, _interpolate),
    np.searchsorted: (2, _sorted_place),
    np.digitize: (
        2,
        lambda x, bins, right=False: _sorted_place(bins, x, "left" if right else "right"),
    ),
    np.isclose: (2, _close),
    np.allclose: (
        2,
        lambda a, b, rtol=1e-5, atol=1e-8: as_entries(all(_close(a, b, rtol, atol).flat)),
    ),
    np.array_equal: (2, _equal),
}
"""How many of its first arguments are arrays, and a function that gives the result's entries."""
