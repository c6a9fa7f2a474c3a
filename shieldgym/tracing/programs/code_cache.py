"""Keeps the machine code of the latest programs, so that a program is plain data."""

import threading
from collections import OrderedDict
from collections.abc import Callable

from shieldgym.tracing.programs.assembly import MachineCode
from shieldgym.tracing.programs.program import Program

_KEPT = 64
_codes: OrderedDict[tuple[str, str], MachineCode] = OrderedDict()
_lock = threading.Lock()


def compiled(program: Program, write: Callable[[Program], str], name: str) -> MachineCode:
    """The function ``name`` of the text that ``write`` gives. Hold it while it runs."""
    key = program.key, name
    with _lock:
        if key not in _codes:
            _codes[key] = MachineCode(write(program), name)
            if len(_codes) > _KEPT:
                _codes.popitem(last=False)
        _codes.move_to_end(key)
        return _codes[key]
