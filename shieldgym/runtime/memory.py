"""Parses and formats sizes in bytes, and finds how much memory is free."""

import functools
import re
from pathlib import Path, PurePosixPath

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
    """Stop glibc from returning each batch's arrays to the system, only to ask for them again.

    glibc keeps up to twice the largest block that has been freed, so this frees one just under its
    cap. The block is never touched, and with another allocator this does nothing.
    """
    np.empty(2**25 - 2**16, np.uint8)


def available() -> int:
    """The memory that is free now, within every limit of a container or a batch job."""
    import psutil

    return min([psutil.virtual_memory().available, *cgroup_limits()])


def cgroup_limits(root: str = "/") -> list[int]:
    """The limits of this process's control group and of those above it, in cgroup v1 and v2."""
    groups = {"": "/", "memory": "/"}
    for line in _text(Path(root, "proc/self/cgroup")).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(controllers.split(","), group))
    places = [
        ("sys/fs/cgroup", groups[""], "memory.max"),
        ("sys/fs/cgroup/memory", groups["memory"], "memory.limit_in_bytes"),
    ]
    # A container may see its own group as the top one, so folders on the way may be missing.
    texts = [
        _text(Path(root, mount, *group.parts[1:], name)).strip()
        for mount, own, name in places
        for group in (PurePosixPath(own), *PurePosixPath(own).parents)
    ]
    return [int(text) for text in texts if text.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
