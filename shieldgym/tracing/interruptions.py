"""The exceptions with which the tracer interrupts the user's code.

None is an `Exception`, so ``except Exception`` lets them pass. The tracer also sees each as it
crosses the user's frames, so it counts even if a bare ``except`` swallows it.
"""

import re
import traceback
from pathlib import Path
from types import TracebackType

from shieldgym.tracing import source_lines

_STAND_INS = re.compile(r"\b(Symbol|Array|StandIn|Unknown|Opaque|Log|Silent|Span|_Numpy|_Python)\b")
_TRANSPARENT = {"sandbox", "syntax_hooks", "type_tests", "stand_ins", "containers", "contextlib"}
"""These modules only pass an operation on, so an error that crosses them is the real code's."""


class Refusal(BaseException):
    """Ends the tracing."""


class CutOff(BaseException):
    """Gives up the current path."""


class TypesMatter(BaseException):
    """A value that may have several types is used in a way that tells them apart."""


class Unsupported(BaseException):
    """A library call cannot be traced, so its result is unknown. The message names the call."""


def is_artefact(error: BaseException, frames: TracebackType | None) -> bool:
    """Whether an exception may come from tracing, so that the real code would not raise it."""
    if isinstance(error, CutOff | TypesMatter | Unsupported | RecursionError | NameError):
        return True
    if not isinstance(error, Exception) or isinstance(error, LookupError | StopIteration):
        return False
    if any(isinstance(text, str) and _STAND_INS.search(text) for text in error.args):
        return True
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_tb(frames))
    return not all(source_lines.is_users(file) or Path(file).stem in _TRANSPARENT for file in files)
