"""Runs a program on boxes: one at a time from a kernel, or a batch from Python."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.runtime.jit import intrinsic, kernel_using
from shieldgym.tracing.programs import box_function as function
from shieldgym.tracing.programs.box_function import COUNT_MASK, box_function, most_images
from shieldgym.tracing.programs.program import Program


class Images(NamedTuple):
    """What N boxes lead to. A box has an image for each path that it can take to an output."""

    owners: Ints
    """``(M,)``: the box of each image."""
    tags: Ints
    bounds: Floats
    """``(M, n_outputs, 2)``."""
    unknown: Bools
    """``(N,)``: the boxes with a path that could not be read or bounded."""
    bad: Bools
    harmless: Bools


def images_of(program: Program, action: int, boxes: Floats) -> Images:
    """Enclose every result of ``(N, n_inputs + n_noise, 2)`` boxes. It does not hold the GIL."""
    boxes = np.require(boxes, np.float64, ["C", "W"])
    assert boxes.shape[1:] == (program.n_inputs + program.n_noise, 2)
    code, most = box_function(program), most_images(program)
    results, done = np.empty(len(boxes), np.int64), 0
    found: list[Floats] = []
    while not found or done < len(boxes):
        rows = np.empty((len(boxes) - done + most, 1 + 2 * program.n_outputs))
        count, used = _bound_many(code.address, action, boxes[done:], most, rows, results[done:])
        found.append(rows[:used])
        done += count
    rows = found[0] if len(found) == 1 else np.concatenate(found)
    flags = function.MAY_BE_UNKNOWN, function.MAY_BE_BAD, function.MAY_BE_HARMLESS
    return Images(
        np.arange(len(boxes)).repeat(results & COUNT_MASK),
        rows[:, 0].astype(np.int64),
        rows[:, 1:].reshape(len(rows), program.n_outputs, 2),
        *(results & flag != 0 for flag in flags),
    )


def _lower_call(typing: Any, address: Any, action: Any, box: Any, images: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (2, 3)]
        values = [args[1], *(array.data for array in arrays)]
        kind = ir.FunctionType(args[0].type, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.int64(types.int64, types.int64, box, images), lower


call_bound: Any = intrinsic(_lower_call)
"""In a kernel: ``call_bound(address, action, box, images)``, on contiguous arrays."""


@kernel_using(function)
def _bound_many(
    address: int, action: int, boxes: Floats, most: int, rows: Floats, results: Ints
) -> tuple[int, int]:
    """Bound boxes for as long as the rows last. Returns how many of each were used."""
    box = used = 0
    while box < len(boxes) and used + most <= len(rows):
        results[box] = call_bound(address, action, boxes[box], rows[used:])
        used += results[box] & COUNT_MASK
        box += 1
    return box, used
