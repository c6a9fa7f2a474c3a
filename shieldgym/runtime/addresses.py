"""Lets a kernel read, write and call what it knows only by an address."""

from typing import Any

import numba
from llvmlite import ir

from shieldgym.runtime.jit import intrinsic

_WORD = ir.IntType(64)


def _pointer(element: Any) -> Any:
    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(numba.int64), lower

    return pointer


floats_at, whole_numbers_at = _pointer(numba.float64), _pointer(numba.int64)
"""From an address to something that can be indexed, with no check of its bounds."""


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that takes a tuple of addresses or int64 numbers, and returns nothing."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(arguments))
        words = [builder.extract_value(args[1], i) for i in range(len(arguments))]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.types.UniTuple(numba.int64, len(arguments))), lower
