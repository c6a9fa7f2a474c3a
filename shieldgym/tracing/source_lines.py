"""Finds the line of the user's code that is being traced."""

import dis
import functools
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, FrameType

import numpy as np

_PACKAGE = Path(__file__).parents[1]
_OURS = (str(_PACKAGE / name) for name in ("tracing", "adapters", "models"))
_NOT_THE_USERS = (*_OURS, np.__path__[0], "<frozen")
_CALLERS = tuple(str(_PACKAGE / name) for name in ("synthesis", "checks"))
_UNKNOWN = "an unknown line"
_STANDARD = sysconfig.get_path("stdlib")


@functools.lru_cache(maxsize=1024)
def is_users(file: str) -> bool:
    standard = file.startswith(_STANDARD) and "-packages" not in file
    return not (standard or file.startswith(_NOT_THE_USERS))


def runs_users_code(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    if file == "<string>":  # Python writes the methods of named tuples and dataclasses as text.
        return not str(frame.f_globals.get("__name__")).startswith(("namedtuple_", "shieldgym."))
    return is_users(file)


def current_frame() -> FrameType | None:
    """The innermost frame that runs the user's code."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and not runs_users_code(frame):
        frame = frame.f_back
    return frame


def here(otherwise: str = _UNKNOWN) -> str:
    """The file and line that are being traced, if the tracing is within the user's code."""
    frame = current_frame()
    if frame is None or frame.f_code.co_filename.startswith(_CALLERS):
        return otherwise
    return _first([(frame, frame.f_lineno)])


def origin(error: BaseException) -> str:
    """The user's file and line that raised an error."""
    return _first(reversed(list(traceback.walk_tb(error.__traceback__))))


def definition(function: object) -> str:
    """The file and line at which a function, a method or a callable object begins."""
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return "compiled code" if code is None else f"{code.co_filename}:{code.co_firstlineno}"


def in_loop_test() -> bool:
    """Whether the condition of a ``while`` is being evaluated."""
    frame = current_frame()
    return frame is not None and frame.f_lineno in _loop_tests(_bare(frame.f_code))


def _bare(code: CodeType) -> CodeType:
    """Without its constants. They may be symbols, which fork when printed or compared."""
    return code.replace(co_consts=(None,) * len(code.co_consts))


def _first(frames: Iterable[tuple[FrameType, int]]) -> str:
    places = ((frame.f_code.co_filename, line) for frame, line in frames)
    return next((f"{file}:{line}" for file, line in places if is_users(file)), _UNKNOWN)


@functools.lru_cache(maxsize=1024)
def _loop_tests(code: CodeType) -> frozenset[int | None]:
    ops = {op.offset: op for op in dis.get_instructions(code)}
    jumps = [
        op
        for op in ops.values()
        if "JUMP_BACKWARD" in op.opname
        and ops[op.argval].opname not in ("FOR_ITER", "EXTENDED_ARG")
    ]
    # Up to Python 3.13 a loop ends with a copy of its test. From 3.14 on it jumps back to the test.
    tests = jumps if sys.version_info < (3, 14) else [ops[op.argval] for op in jumps]
    return frozenset(op.positions.lineno for op in tests if op.positions)
