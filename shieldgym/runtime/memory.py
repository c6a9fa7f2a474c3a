"""Sizes in bytes: typed, shown, and free on this machine."""

import contextlib
import functools
import re
from pathlib import Path

import numpy as np

from shieldgym.errors import ShieldGymError, quoted

_SIZE = re.compile(r"\s*([0-9]{1,15}\.?[0-9]*|\.[0-9]+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def parse_size(size: str | float) -> int:
    """Bytes from a number, or from text such as ``8GiB`` or ``500 MB``."""
    match = _SIZE.fullmatch(size if isinstance(size, str) else f"{size:.0f}")
    if match is None or not float(match[1]):
        raise ShieldGymError(f"Cannot read {quoted(size)} as a size. Write it like 8GiB or 1.5GB.")
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.3g} {unit}"


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each batch's arrays to the system, only to fault them in again.

    It keeps up to twice the largest block that has been freed, so free one just under its cap.
    The block is never touched, and elsewhere this does nothing.
    """
    np.empty(2**25 - 2**16, np.uint8)


def available() -> int:
    """The memory that is free now, within a container's limit if there is one."""
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free
