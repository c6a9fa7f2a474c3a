"""Copies of functions that numba compiles, which compute on symbols as the compiled code does.

Even the literals become symbols, since Python's own arithmetic on them is not numba's.
"""

import dis
from collections.abc import Callable, Iterator
from enum import Enum
from types import CodeType, FunctionType
from typing import Any

from shieldgym.runtime.function_copies import rebind
from shieldgym.tracing.number_types import NUMBERS
from shieldgym.tracing.numpy_calls import Numpy
from shieldgym.tracing.programs.program import NotTraceable
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer


def as_symbols(tracer: Tracer, value: Any) -> Any:
    """A number, or nested tuples of them, as symbols. An array can then hold them."""
    if isinstance(value, tuple):
        entries = [as_symbols(tracer, entry) for entry in value]
        return value._make(entries) if hasattr(value, "_make") else tuple(entries)
    if isinstance(value, NUMBERS) and not isinstance(value, bool | Enum):
        return Symbol.of(tracer, value)
    return Numpy(tracer).wrap(value)


def on_symbols(tracer: Tracer, function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a function, and of all that it calls."""
    library = Library(tracer)

    def rewritten(code: CodeType) -> CodeType:
        for op in dis.get_instructions(code):
            if op.opname == "UNARY_INVERT":  # Compiled, it negates a truth. Python gives -1 or -2.
                where = f"{code.co_filename}:{op.positions and op.positions.lineno}"
                raise NotTraceable(f"the operator ~ is not supported: write `not` ({where})")
        code = _with_all_literals_as_constants(code)
        constants = (
            rewritten(x) if isinstance(x, CodeType) else as_symbols(tracer, x)
            for x in code.co_consts
        )
        return code.replace(co_consts=tuple(constants))

    def finish(copy: FunctionType) -> FunctionType:
        copy.__code__ = rewritten(copy.__code__)
        copy.__defaults__ = as_symbols(tracer, copy.__defaults__)
        return copy

    def counted(*args: Any) -> Iterator[Symbol]:
        return (Symbol.of(tracer, i) for i in range(*args))

    def replace(value: Any) -> Any:
        return as_symbols(tracer, library.stand_in(value))

    copy: Callable[..., Any] = rebind(
        function, finish, replace, library.builtins | {"range": counted}
    )
    return copy


def _with_all_literals_as_constants(code: CodeType) -> CodeType:
    """From Python 3.14 on, a small integer is part of its instruction and not in ``co_consts``."""
    instructions, constants = bytearray(code.co_code), list(code.co_consts)
    small = [op for op in dis.get_instructions(code) if op.opname == "LOAD_SMALL_INT"]
    places = {x: i for i, x in enumerate(sorted({op.argval for op in small}), len(constants))}
    if places and len(constants) + len(places) > 256:
        where = f"{code.co_filename}:{code.co_firstlineno}"
        raise NotTraceable(f"a function has over 256 different literals: split it up ({where})")
    for op in small:
        instructions[op.offset : op.offset + 2] = dis.opmap["LOAD_CONST"], places[op.argval]
    return code.replace(co_code=bytes(instructions), co_consts=(*constants, *places))
