"""Runs a Dask thread's plain-Python tasks in a child process of its own.

A Dask worker's other threads draw from the process's `random` too, which would make a seeded
hook unrepeatable. A child also has its own GIL, and its crash does not take the worker down.
"""

import contextlib
import os
import pickle
import select
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle

from shieldgym.errors import ShieldGymError
from shieldgym.runtime.packed_job import WORKER_DIED, run_packed

_IDLE_SECONDS = 30

_own = threading.local()


class _Child:
    """It ends when its pipe closes, as it does if the worker dies, or when it has been idle."""

    def __init__(self, packed: tuple[str, bytes]) -> None:
        self.key = packed[0]
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        self._unsent = [packed]

    def call(self, function: Callable[..., Any], task: Any) -> tuple[Any, Exception | None]:
        cloudpickle.dump((function, task, *self._unsent), self._process.stdin)
        self._process.stdin.flush()
        self._unsent = []
        answer: tuple[Any, Exception | None] = pickle.load(self._process.stdout)
        return answer

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError):
            self._process.communicate()


def run_isolated(function: Callable[..., Any], packed: tuple[str, bytes], task: Any) -> Any:
    """`run_packed`, in this thread's child."""
    for retry in (False, True):  # The first may meet a child that has just gone idle.
        child = getattr(_own, "child", None)
        if child is None or child.key != packed[0] or retry:
            if child is not None:
                child.close()
            child = _own.child = _Child(packed)
        try:
            result, error = child.call(function, task)
        except (EOFError, OSError, pickle.UnpicklingError):
            continue
        if error is not None:
            raise error
        return result
    raise ShieldGymError(WORKER_DIED)


def serve() -> None:
    """The child's loop. Whatever the model prints goes to standard error."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    packed: Any = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while os.name == "nt" or select.select([sys.stdin], [], [], _IDLE_SECONDS)[0]:
            function, task, *job = pickle.load(sys.stdin.buffer)
            packed = job[0] if job else packed
            try:
                answer: tuple[Any, Exception | None] = run_packed(function, packed, task), None
            except Exception as error:
                answer = None, error
            cloudpickle.dump(answer, answers)
            answers.flush()
