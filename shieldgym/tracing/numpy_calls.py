"""Applies numpy's functions to symbols and arrays of them.

numpy itself says which type and shape a result has: it is first called on plain examples.
"""

import functools
import inspect
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.array_functions import ON_ARRAYS, REARRANGING
from shieldgym.tracing.arrays import Array, as_entries, cast, holds_symbol
from shieldgym.tracing.containers import Span
from shieldgym.tracing.interruptions import TypesMatter, Unsupported
from shieldgym.tracing.number_types import EITHER, NUMBERS, alternatives
from shieldgym.tracing.scalar_functions import ON_SYMBOLS, on_symbols
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown, find, holds_object, unknown_in

_MAKING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_OF_THE_FORM = (np.zeros_like, np.ones_like, np.shape, np.ndim, np.size, np.isscalar)
_ONLY_BY_ENTRY: dict[Any, Callable[..., Any]] = {
    np.where: lambda test, a, b: a if test else b,
    **{np.bitwise_and: lambda a, b: a & b, np.bitwise_or: lambda a, b: a | b},
    **{np.bitwise_xor: lambda a, b: a ^ b, np.invert: lambda a: ~a},
}
_PARAMETERS: dict[Any, tuple[str, ...]] = {
    np.clip: ("a", "a_min", "a_max"),
    **dict.fromkeys((np.round, np.around), ("a", "decimals")),
}
_MANY_COMPARISONS, _LARGE_ARRAY = 10, 256


def plain(value: Any) -> Any:
    """With numbers and numpy's arrays in place of the symbols and arrays that are known."""
    if type(value) in (tuple, list, deque):
        return (tuple if type(value) is tuple else list)(map(plain, value))
    if isinstance(value, Array):
        return value if value.symbolic else np.asarray(value)
    return value.constant if isinstance(value, Symbol) and value.constant is not None else value


def example(value: Any, side: int = -1) -> Any:
    """A plain value of the same types and shapes. ``side`` picks among a type's alternatives."""
    if isinstance(value, Array):
        return np.ones(value.shape, value.dtype) if value.symbolic else np.asarray(value)
    if isinstance(value, tuple | list | deque):
        return (tuple if isinstance(value, tuple) else list)(example(x, side) for x in value)
    if isinstance(value, Symbol):
        return alternatives(value.kind)[side](1 if value.constant is None else value.constant)
    return 1.0 if isinstance(value, Unknown) else value


def name_of(function: Any) -> str:
    """The module and the name of a function. Every ufunc counts as numpy's or scipy's."""
    name = getattr(function, "__name__", type(function).__name__)
    if isinstance(owner := getattr(function, "__self__", None), np.ufunc):
        return f"{name_of(owner)}.{name}"
    module = getattr(function, "__module__", None) or type(function).__module__
    if isinstance(function, np.ufunc):
        module = "numpy" if getattr(np, name, None) is function else "scipy.special"
    return f"{module}.{name}"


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
        dtype = _model(np.asarray, (value, dtype), {}).dtype
        if dtype.kind not in "biuf":
            raise Unsupported(f"an array of {dtype}")
        return Array(self._tracer, self.call, cast(as_entries(value), dtype), dtype)

    def unknown(self, what: str, like: Any = None) -> Any:
        """An unknown value. It has the type and the shape of ``like``, if that is small."""
        why = self._tracer.located(what)
        self._tracer.require_uncaught(why)
        if not isinstance(like, (np.ndarray, *NUMBERS)) or np.size(like) > _LARGE_ARRAY:
            return Unknown(self._tracer, why)
        if np.asarray(like).dtype.char not in "fdbhilq":  # A bool would fork for each entry.
            return Unknown(self._tracer, why)
        result = self.wrap(np.zeros_like(like))
        result[...] = Unknown(self._tracer, why)
        return _as_model(result, like)

    def call(self, function: Any, *args: Any, **options: Any) -> Any:
        """Call one of numpy's functions. One that is not supported gives an unknown value."""
        if isinstance(function, np.ufunc) and len(args) == function.nin + 1 == function.nargs:
            args, options = args[:-1], options | {"out": args[-1]}
        if (out := options.pop("out", None)) is not None:
            out = out[0] if isinstance(out, tuple) and len(out) == 1 else out
            if "where" in options:
                mask = options.pop("where")
                out[...] = self.call(np.where, mask, self.call(function, *args, **options), out)
            else:
                out[...] = self.call(function, *args, **options)
            return out
        if function is np.copyto and len(args) == 2 and not options:
            return args[0].fill(args[1])
        try:
            if unknown_in([args, options]) is not None:
                raise Unsupported
            return self._supported(function, args, dict(options))
        except Unsupported as error:
            return self.skipped(function, args, options, str(error))

    def skipped(self, function: Any, args: Any, options: dict[str, Any], what: str) -> Any:
        """The unknown result of a call that is not traced. The call must have no other effect."""
        given, what = [args, options], f"{what or name_of(function)} is not supported"
        unknown, model = unknown_in(given), None
        arrays = find(given, lambda x: isinstance(x, Array)) is not None
        if holds_object(given):
            self._tracer.refuse(what)
        if unknown is None or arrays:
            model, writes, shares = _tried(function, args, options)
            if writes:
                self._tracer.refuse(what)
            if shares or function in REARRANGING or function in _MAKING[1:]:
                why = self._tracer.located(what) if unknown is None else unknown._why
                self._tracer.require_uncaught(why)
                return Unknown(self._tracer, why, shared=shares)
        if unknown is not None:
            is_view = function in REARRANGING or function in _MAKING[1:]
            return unknown._part() if is_view else unknown._computed()
        # The shape of another function's result may depend on the values.
        is_typed = isinstance(function, np.ufunc) or isinstance(model, float | np.floating)
        return self.unknown(what, model if is_typed else None)

    def _supported(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        symbolic = holds_symbol(plain([args, *options.values()]))
        has_array = bool(args) and (symbolic or isinstance(args[0], Array))
        if function in _MAKING and has_array:
            array = self.array(args[0], options.get("dtype", args[1] if args[1:] else None))
            shape = _model(function, args, options).shape
            array = array if array.shape == shape else array.reshape(shape)
            copies = options.get("copy", function is np.array)
            return array.copy("K") if copies else array
        if function in REARRANGING and has_array:
            return self._rearranged(function, args[0], plain(args[1:]), options)
        if function in (np.empty, np.empty_like) and (function is np.empty_like or not symbolic):
            like = _model(function, args, options)
            return self.unknown(f"it reads an entry of {name_of(function)} that was not set", like)
        if not symbolic:
            return self._on_numbers(function, args, options)
        if function in _OF_THE_FORM and not holds_symbol([args[1:], options]):
            return self.wrap(_model(function, args, options))
        if function is np.arange and not options:
            return self._span(*args)
        if function is np.append and len(args) == 2:
            flat = options.get("axis") is None
            parts = [self.array(x).ravel() if flat else self.array(x) for x in args]
            return self._rearranged(np.concatenate, parts, (), options)
        if function in (np.full, np.full_like) and len(args) == 2:
            if function is np.full and holds_symbol(args[0]):
                raise Unsupported("numpy.full with a shape that varies")
            (result := self.wrap(_model(function, args, options))).fill(args[1])
            return result
        if function in ON_ARRAYS:
            count, version = ON_ARRAYS[function]
            rest = plain(args[count:])
            if len(args) < count or not _accepts(version, args, options):
                raise Unsupported(f"{name_of(function)} with these arguments")
            entries = version(*map(self.array, args[:count]), *rest, **options)
            return self._as_numpy_gives(entries, _model(function, args, options))
        if function in _PARAMETERS:
            options = {{"min": "a_min", "max": "a_max"}.get(k, k): x for k, x in options.items()}
            args += tuple(options.pop(name, None) for name in _PARAMETERS[function][len(args) :])
            args = args if function is np.clip or args[1] is not None else args[:1]
        by_entry = _ONLY_BY_ENTRY.get(function) or on_symbols(function, len(args))
        if by_entry is None or options or (function is np.where and len(args) != 3):
            raise Unsupported
        return self._by_entry(function, by_entry, args)

    def _on_numbers(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        given = plain(args)
        result = function(*given, **{name: plain(x) for name, x in options.items()})
        if isinstance(result, np.nditer | np.ndarray) and type(result) is not np.ndarray:
            self._tracer.refuse(f"{name_of(type(result))} is not supported")
        for own, copy in zip(args, given, strict=True):
            if isinstance(own, Array) and own.__array__().tobytes() != copy.tobytes():
                own[...] = copy  # The function wrote to it.
            if isinstance(own, Array) and _shares(result, [copy]):
                if own is not args[0] or getattr(result, "dtype", None) != own.dtype:
                    raise Unsupported
                return self._rearranged(function, own, given[1:], options)
        if (
            isinstance(result, np.ndarray)
            and result.dtype == object
            and holds_symbol([*result.flat])
        ):
            self._tracer.refuse(f"{name_of(function)} makes an array of objects")
        return self.wrap(result)

    def _span(self, *args: Any) -> Span:
        start, stop, step = (0, *args, 1) if len(args) == 1 else (*args, 1)[:3]
        kind, whole = np.arange(*example(args)).dtype.type, self._tracer.graph.whole
        start, stop, step = (Symbol.of(self._tracer, x) for x in (start, stop, step))
        if not (whole[start.node] and whole[step.node]):
            raise Unsupported("numpy.arange from or by a fraction that varies")
        count = ON_SYMBOLS[math.ceil](stop - start if step.constant == 1 else (stop - start) / step)
        return Span(self._tracer, start.cast(kind), step.cast(kind), count)

    def _rearranged(self, function: Any, first: Any, args: Any, options: dict[str, Any]) -> Any:
        dtype = options.pop("dtype", None)
        if REARRANGING.get(function):
            if len(args) > 1:
                raise Unsupported(f"{name_of(function)} with these arguments")
            arrays = [self.array(part) for part in first]
            dtype = np.dtype(dtype or np.result_type(*(array.dtype for array in arrays)))
            entries = function([array.astype(dtype).entries for array in arrays], *args, **options)
            return arrays[0].like(entries, dtype)
        if find(args, lambda x: isinstance(x, Array)) is not None:
            raise Unsupported(f"{name_of(function)} with several arrays that vary")
        array = self.array(first)
        result = function(array.entries, *args, **options)
        if isinstance(result, list | tuple):
            return type(result)(map(array.like, result))
        return array.like(result)

    def _by_entry(self, function: Any, version: Callable[..., Any], args: Any) -> Any:
        tracer = self._tracer
        args = [self.array(x) if isinstance(x, list | tuple | np.ndarray) else x for x in args]
        model = _model(function, args, {})
        narrow = any(np.asarray(example(x)).itemsize in (2, 4) for x in args)
        if narrow and tracer.compiled:
            tracer.refuse("arrays of narrow types are not supported")
        is_test = np.size(model) > 1 and model.dtype == bool and not tracer.joins
        if is_test and tracer.skips_forks(by_default=model.size > _MANY_COMPARISONS):
            return self.unknown("it compares too many entries of an array")

        def typed(*entries: Any) -> Symbol:
            return Symbol.of(tracer, version(*entries)).cast(np.asarray(model).dtype.type)

        columns = np.broadcast_arrays(*(as_entries(0 if x is None else x) for x in args))
        result = np.empty(columns[0].shape, object)
        for i in range(result.size):
            entries = (
                x.like(own.flat[i]) if isinstance(x, Array) else x
                for x, own in zip(args, columns, strict=True)
            )
            given = [x if x is None else Symbol.of(tracer, x) for x in entries]
            if tracer.joins:
                result.flat[i] = tracer.joined(functools.partial(typed, *given))
            else:
                result.flat[i] = version(*given)
        return self._as_numpy_gives(result, model)

    def _as_numpy_gives(self, entries: Any, model: Any) -> Any:
        if not isinstance(model, (np.ndarray, *NUMBERS)):
            raise Unsupported
        dtype = np.asarray(model).dtype
        entries = cast(entries, dtype).reshape(np.shape(model))
        return _as_model(Array(self._tracer, self.call, entries, dtype), model)


def _as_model(array: Array, model: Any) -> Any:
    """As an array, a numpy number or a Python number, whichever ``model`` is."""
    if isinstance(model, np.ndarray):
        return array
    return array[()] if isinstance(model, np.generic) else array.item()


def _model(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """The result on examples. Its type must be the same for each type that a symbol may have."""
    merged = find([args, options], lambda x: isinstance(x, Symbol) and x.kind in EITHER)
    models = [
        function(*example(args, side), **{name: example(x, side) for name, x in options.items()})
        for side in ((-1,) if merged is None else (0, -1))
    ]
    if getattr(models[0], "dtype", None) != getattr(models[-1], "dtype", None):
        raise TypesMatter
    return models[-1]


def _tried(function: Any, args: Any, options: dict[str, Any]) -> tuple[Any, bool, bool]:
    """The result on examples, whether the call writes to one, and whether it gives a view."""
    values, arrays = example([*args, *options.values()]), []

    def protect(part: Any) -> bool:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
            arrays.append(part)
        return False

    find(values, protect)
    try:
        result = function(
            *values[: len(args)], **dict(zip(options, values[len(args) :], strict=True))
        )
    except Exception as error:  # The examples may be outside its domain, as a singular matrix is.
        in_domain = not isinstance(error, ValueError | ArithmeticError | TypeError | IndexError)
        writes = in_domain or any(word in str(error) for word in ("read-only", "writ"))
        return None, writes or name_of(function).endswith(".at"), False
    overwrites = any(name.startswith("overwrite") for name in options)
    return result, result is None or overwrites, _shares(result, arrays)


def _shares(result: Any, arrays: list[Any]) -> bool:
    def is_view(part: Any) -> bool:
        return isinstance(part, np.ndarray) and any(np.may_share_memory(part, x) for x in arrays)

    return find(result, is_view) is not None


def _accepts(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*args, **options)
    except TypeError:
        return False
    return not isinstance(options.get("axis"), tuple)
