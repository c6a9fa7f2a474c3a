"""Compiles the kernels of a later stage on another core, into numba's cache on disk.

numba compiles one function at a time in a process, so this takes a second process. The work
never depends on it: whatever it fails to leave in the cache is compiled here when it is needed.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

import numba

from shieldgym.runtime.compile_time import CLOCK
from shieldgym.runtime.jit import is_cached_on_disk
from shieldgym.runtime.workers import count_workers

_MOST_SECONDS = 60


@contextlib.contextmanager
def compiling_ahead(rehearse: Callable[[], None]) -> Iterator[None]:
    """If this block compiles anything, run ``rehearse`` in a second process, and wait for it.

    ``rehearse`` is a module's function, which calls the later kernels on a tiny input.
    """
    started: list[subprocess.Popen[bytes] | None] = []

    def start() -> None:
        if not started:
            started.append(_start(rehearse))

    try:
        with CLOCK.watched(start):
            yield
        for child in filter(None, started):
            with CLOCK.counting(), contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_MOST_SECONDS)
    finally:
        for child in filter(None, started):
            child.kill()
            child.wait()


def _start(rehearse: Callable[[], None]) -> subprocess.Popen[bytes] | None:
    # In a frozen program, `sys.executable` is the program itself, and cannot run our code.
    is_python = sys.executable and not getattr(sys, "frozen", False)
    if not is_python or not is_cached_on_disk() or count_workers(None) < 2:
        return None
    code = f"import gc; gc.disable(); import {rehearse.__module__} as m; m.{rehearse.__name__}()"
    settings = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
    }
    nowhere = subprocess.DEVNULL
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=nowhere,
            stdout=nowhere,
            stderr=nowhere,
            env=os.environ | settings,
        )
    except OSError:
        return None
