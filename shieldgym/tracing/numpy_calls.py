"""Applies numpy's functions to symbols and arrays of them.

numpy itself says which type and shape a result has: it is first called on plain examples.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.array_functions import ON_ARRAYS, REARRANGING
from shieldgym.tracing.arrays import Array, as_entries, cast, holds_symbol
from shieldgym.tracing.containers import Span
from shieldgym.tracing.number_types import EITHER, NUMBERS, definite
from shieldgym.tracing.scalar_functions import ON_SYMBOLS
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer, TypesMatter

_MAKING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_OF_THE_FORM = (np.zeros_like, np.ones_like, np.empty_like, np.shape, np.ndim, np.size, np.isscalar)
_BY_ENTRY: dict[Any, Callable[..., Any]] = {
    **ON_SYMBOLS,
    np.where: lambda test, a, b: a if test else b,
    **{np.bitwise_and: lambda a, b: a & b, np.bitwise_or: lambda a, b: a | b},
    **{np.bitwise_xor: lambda a, b: a ^ b, np.invert: lambda a: ~a},
}
_NAMED = {
    np.clip: ("a", "a_min", "a_max"),
    np.round: ("a", "decimals"),
    np.around: ("a", "decimals"),
}


def plain(value: Any) -> Any:
    """With numbers and numpy's arrays in place of the symbols and arrays that are known."""
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    if isinstance(value, Array):
        return value if value.symbolic else np.asarray(value)
    return value.constant if isinstance(value, Symbol) and value.constant is not None else value


def example(value: Any) -> Any:
    """A plain value of the same types and shapes."""
    if isinstance(value, Array):
        return np.ones(value.shape, value.dtype) if value.symbolic else np.asarray(value)
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(example, value))
    if isinstance(value, Symbol):
        return definite(value.kind)(1) if value.constant is None else value.constant
    return value


class Numpy:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer

    def wrap(self, value: Any) -> Any:
        """With an `Array` in place of each of numpy's arrays of numbers."""
        if type(value) is np.ndarray and value.dtype.kind in "biuf":
            return Array(self._tracer, self.call, value.astype(object), value.dtype)
        return type(value)(map(self.wrap, value)) if type(value) in (tuple, list) else value

    def array(self, value: Any, dtype: Any = None) -> Array:
        """``np.asarray``."""
        if isinstance(value, Array) and (dtype is None or value.dtype == dtype):
            return value
        dtype = np.asarray(example(value), dtype).dtype
        if dtype.kind not in "biuf":
            self._tracer.refuse(f"an array of {dtype} is not supported")
        return Array(self._tracer, self.call, cast(as_entries(value), dtype), dtype)

    def call(self, function: Any, *args: Any, **options: Any) -> Any:
        if (out := options.pop("out", None)) is not None:
            out[...] = self.call(function, *args, **options)
            return out
        symbolic = holds_symbol(plain([args, *options.values()]))
        if function in _MAKING and args and (symbolic or isinstance(args[0], Array)):
            array = self.array(args[0], options.get("dtype", args[1] if args[1:] else None))
            array = array.reshape(function(example(args[0]), *args[1:], **options).shape)
            return array.copy() if function is np.array and options.get("copy", True) else array
        if function in REARRANGING and (symbolic or isinstance(args[0], Array)):
            return self._rearranged(function, args[0], plain(args[1:]), options)
        if function is np.copyto and len(args) == 2 and not options:
            return args[0].fill(args[1])
        if function in (np.empty, np.empty_like):
            function = np.zeros if function is np.empty else np.zeros_like
        if not symbolic:
            return self._on_numbers(function, args, options)
        if function in _OF_THE_FORM:
            return self.wrap(function(*example(args), **options))
        if function is np.arange and not options:
            return self._span(*args)
        if function is np.append:
            parts = [self.array(x) if "axis" in options else self.array(x).ravel() for x in args]
            return self._rearranged(np.concatenate, parts, (), options)
        if function in (np.full, np.full_like) and len(args) == 2:
            (result := self.wrap(function(*example(args), **options))).fill(args[1])
            return result
        if function in ON_ARRAYS and not options.keys() - {"axis", "keepdims", *_options(function)}:
            count, version = ON_ARRAYS[function]
            arrays = [self.array(x) for x in args[:count]]
            return self._as_numpy_gives(
                version(*arrays, *plain(args[count:]), **options), function, args, options
            )
        if function in _NAMED:
            options = {{"min": "a_min", "max": "a_max"}.get(k, k): x for k, x in options.items()}
            args += tuple(options.pop(name, None) for name in _NAMED[function][len(args) :])
            args = args if function is np.clip or args[1] is not None else args[:1]
        arity = getattr(function, "nin", 3 if function is np.where else len(args))
        if (
            (function in _BY_ENTRY or isinstance(function, np.ufunc))
            and not options
            and len(args) == arity
        ):
            return self._by_entry(function, args)
        return self._tracer.refuse(f"{name_of(function)} is not supported")

    def _on_numbers(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        given = plain(args)
        result = function(*given, **{name: plain(x) for name, x in options.items()})
        for own, copy in zip(args, given, strict=True):
            if isinstance(own, Array) and own.__array__().tobytes() != copy.tobytes():
                own[...] = copy  # The function wrote to it.
        return self.wrap(result)

    def _span(self, *args: Any) -> Span:
        start, stop, step = (0, *args, 1) if len(args) == 1 else (*args, 1)[:3]
        kind, whole = np.arange(*example(args)).dtype.type, self._tracer.graph.whole
        start, stop, step = (Symbol.of(self._tracer, x) for x in (start, stop, step))
        if not (whole[start.node] and whole[step.node]):
            self._tracer.refuse("numpy.arange is supported only from and by whole numbers")
        count = ON_SYMBOLS[math.ceil](stop - start if step.constant == 1 else (stop - start) / step)
        return Span(self._tracer, start.cast(kind), step.cast(kind), count)

    def _rearranged(self, function: Any, first: Any, args: Any, options: dict[str, Any]) -> Any:
        dtype = options.pop("dtype", None)
        if REARRANGING[function]:
            arrays = [self.array(part) for part in first]
            dtype = np.dtype(dtype or np.result_type(*(array.dtype for array in arrays)))
            entries = function([array.astype(dtype).entries for array in arrays], *args, **options)
            return arrays[0].like(entries, dtype)
        array = self.array(first)
        result = function(array.entries, *args, **options)
        return list(map(array.like, result)) if isinstance(result, list) else array.like(result)

    def _by_entry(self, function: Any, args: Any) -> Any:
        tracer = self._tracer
        args = [self.array(x) if isinstance(x, list | tuple | np.ndarray) else x for x in args]
        narrow = any(getattr(x, "dtype", np.dtype(float)).itemsize in (2, 4) for x in args)
        if narrow and any(
            getattr(x, "kind", None) in EITHER for x in args if isinstance(x, Symbol)
        ):
            raise TypesMatter
        if narrow and tracer.compiled:
            tracer.refuse("arrays of narrow types are not supported")
        columns = np.broadcast_arrays(*(as_entries(0 if x is None else x) for x in args))
        result = np.empty(columns[0].shape, object)
        for i in range(result.size):
            entries = [
                None
                if x is None
                else Symbol.of(tracer, x.like(own.flat[i]) if isinstance(x, Array) else x)
                for x, own in zip(args, columns, strict=True)
            ]
            if function in _BY_ENTRY:
                result.flat[i] = _BY_ENTRY[function](*entries)
            else:
                result.flat[i] = Symbol(
                    tracer, tracer.gap(f"{name_of(function)} is not supported"), float
                )
        return self._as_numpy_gives(result, function, args, {})

    def _as_numpy_gives(
        self, entries: Any, function: Any, args: Any, options: dict[str, Any]
    ) -> Any:
        model = function(*example(args), **options)
        if not isinstance(model, (np.ndarray, *NUMBERS)):
            self._tracer.refuse(f"{name_of(function)} is not supported")
        dtype = np.asarray(model).dtype
        result = Array(
            self._tracer, self.call, cast(entries, dtype).reshape(np.shape(model)), dtype
        )
        return (
            result
            if isinstance(model, np.ndarray)
            else result[()]
            if isinstance(model, np.generic)
            else result.item()
        )


def _options(function: Any) -> list[str]:
    count, version = ON_ARRAYS[function]
    return [*list(inspect.signature(version).parameters)[count:], "rtol", "atol"]


def name_of(function: Any) -> str:
    module = getattr(function, "__module__", None) or type(function).__module__
    return f"{module}.{getattr(function, '__name__', type(function).__name__)}"
