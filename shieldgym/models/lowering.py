"""numba extensions that hand a step function its arguments in registers.

A state is a tuple read from a column of a ``(k, N)`` array. The noise is a tuple that also
records which entries were read, so that synthesis can skip the sweep of those that were not.
"""

import itertools
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, overload, register_model

from shieldgym.arrays import Floats
from shieldgym.runtime.jit import intrinsic


class _NoiseType(types.IterableType):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.values = types.UniTuple(types.float64, count)
        super().__init__(f"Noise({count})")

    @property
    def iterator_type(self) -> Any:
        return self.values.iterator_type


class _NoiseModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _NoiseType) -> None:
        members = [("values", kind.values), ("used", types.CPointer(types.uint32))]
        super().__init__(manager, kind, members)


def _entry(context: Any, builder: Any, kind: Any, array: Any, row: int, column: Any) -> Any:
    indices = [context.get_constant(types.intp, row), column]
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, indices)


@intrinsic
def read_column(typing: Any, array: Any, column: Any, like: Any) -> Any:
    """``tuple(array[:, column])``, as long as the tuple ``like``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entries = [_entry(context, builder, array, args[0], i, args[1]) for i in range(len(like))]
        return context.make_tuple(builder, like, [builder.load(entry) for entry in entries])

    return like(array, types.intp, like), lower


@intrinsic
def write_column(typing: Any, array: Any, column: Any, values: Any, like: Any) -> Any:
    """``array[:, column] = values``, for a tuple of numbers as long as ``like``."""
    if not isinstance(values, types.BaseTuple) or len(values) != len(like):
        raise TypeError(f"dynamics must return a tuple of {len(like)} numbers, not {values}")

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for i, kind in enumerate(values):
            value = context.cast(builder, builder.extract_value(args[2], i), kind, types.float64)
            builder.store(value, _entry(context, builder, array, args[0], i, args[1]))
        return context.get_dummy_value()

    return types.none(array, types.intp, values, like), lower


@intrinsic
def track(typing: Any, values: Any) -> Any:
    """Wrap a tuple of noise so that reads of it are recorded."""
    kind = _NoiseType(len(values))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        noise = cgutils.create_struct_proxy(kind)(context, builder)
        noise.values = context.cast(builder, args[0], values, kind.values)
        noise.used = cgutils.alloca_once_value(builder, context.get_constant(types.uint32, 0))
        return noise._getvalue()

    return kind(values), lower


@intrinsic
def bits_used(typing: Any, noise: Any) -> Any:
    """Bit i is set if entry i of tracked noise was read."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(cgutils.create_struct_proxy(noise)(context, builder, args[0]).used)

    return types.uint32(noise), lower


def _mark(context: Any, builder: Any, kind: _NoiseType, value: Any, bits: Any) -> Any:
    noise = cgutils.create_struct_proxy(kind)(context, builder, value)
    builder.store(builder.or_(builder.load(noise.used), bits), noise.used)
    return noise.values


@intrinsic
def _use(typing: Any, noise: Any, bits: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _mark(context, builder, noise, *args)

    return noise.values(noise, types.uint32), lower


_FLOATS = types.CPointer(types.float64)
ADVANCE = types.int64(
    types.int64, _FLOATS, types.int64, _FLOATS, _FLOATS, _FLOATS, types.CPointer(types.uint32)
)
"""A model's step as a C function: the count, then the arguments of `Kernels.advance`."""


@intrinsic
def call_advance(
    typing: Any,
    address: Any,
    states: Any,
    action: Any,
    noise: Any,
    values: Any,
    out: Any,
    used: Any,
) -> Any:
    """Call an `ADVANCE` function on contiguous arrays. It returns 0 if the model raised."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def array(i: int) -> Any:
            return context.make_array(signature.args[i])(context, builder, args[i])

        values = [array(6).nitems, array(1).data, args[2], *(array(i).data for i in range(3, 7))]
        kind = ir.FunctionType(args[0].type, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.int64(types.int64, states, types.int64, noise, values, out, used), lower


def flatten(constants: Any) -> Floats | None:
    """Nested tuples of numbers as one array, unless float64 cannot hold one of them."""
    flat, pending = [], [constants]
    while pending:
        value = pending.pop()
        if isinstance(value, tuple):
            pending += value[::-1]
        else:
            flat.append(value)
    return np.array(flat, np.float64) if all(float(x) == x for x in flat) else None


@intrinsic
def unflatten(typing: Any, pointer: Any, like: Any) -> Any:
    """Undo `flatten`, giving each number the type that it has in ``like``."""
    like = types.unliteral(like)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = itertools.count()

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(part) for part in kind])
            value = builder.load(cgutils.gep(builder, args[0], next(places)))
            return context.cast(builder, value, types.float64, kind)

        return read(like)

    return like(pointer, like), lower


def _get_entry(noise: Any, index: Any) -> Any:
    if not isinstance(noise, _NoiseType) or not isinstance(index, types.Integer):
        return None
    count = len(noise.values)
    return lambda noise, index: _use(noise, 1 << (index % count))[index]


def _length(noise: Any) -> Any:
    count = len(noise.values) if isinstance(noise, _NoiseType) else None
    return None if count is None else lambda noise: count


def _iterate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Unpacking the noise counts as reading all of it."""
    (kind,) = signature.args
    everything = context.get_constant(types.uint32, 2 ** len(kind.values) - 1)
    values = _mark(context, builder, kind, args[0], everything)
    return context.get_function("getiter", kind.iterator_type(kind.values))(builder, [values])


register_model(_NoiseType)(_NoiseModel)
overload(operator.getitem, jit_options={"forceinline": True}, strict=False)(_get_entry)
overload(len, strict=False)(_length)
lower_builtin("getiter", _NoiseType)(_iterate)
