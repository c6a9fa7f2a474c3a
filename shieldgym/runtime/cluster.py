"""Runs tasks on other machines, through Dask. No other module imports Dask."""

import contextlib
import functools
import os
import pickle
import select
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.packed_job import WORKER_DIED, run_packed
from shieldgym.version import VERSION

CONNECT_SECONDS = 10
WORKER_SECONDS = 60
_IDLE_SECONDS = 30

_own = threading.local()


@contextlib.contextmanager
def connect(
    client: Any, packed: tuple[str, bytes], threaded: bool
) -> Iterator[tuple[Callable[[Any, Any], Any], int]]:
    """Connect to a Dask client or address. Yield ``submit(function, task)`` and the threads."""
    try:
        import distributed
    except ImportError:
        raise ShieldGymError(
            'A scheduler needs Dask. Install it with `pip install ".[cluster]"` in a clone.'
        ) from None
    with contextlib.ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            try:
                opened = distributed.Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise ShieldGymError(
                    f"Cannot reach a Dask scheduler at {quoted(client)}: {error}. "
                    "Start one with `dask scheduler`, and give the address that it prints."
                ) from error
            client = stack.enter_context(opened)
        _wait_for_workers(client)
        # Dask can rebuild a task's result when its worker dies, but not scattered data.
        job = client.submit(functools.partial(tuple, packed), key=f"shieldgym-job-{packed[0]}")
        if (theirs := _Remote(client, client.submit(_version, pure=False)).result()) != _version():
            raise ShieldGymError(
                f"The workers run shieldgym {theirs}, and this is {_version()}. "
                "Install the same version everywhere."
            )

        run = run_packed if threaded else _run_isolated

        def submit(function: Any, task: Any) -> _Remote:
            return _Remote(client, client.submit(run, function, job, task, pure=False))

        yield submit, sum(client.nthreads().values())


class _Remote:
    """A Dask future that raises an error, and does not hang, if the cluster fails."""

    def __init__(self, client: Any, future: Any) -> None:
        self._client, self._future = client, future

    def result(self) -> Any:
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return self._future.result(timeout=5)
                except TimeoutError:
                    if self._future.done() and self._future.status == "error":
                        raise
                    _wait_for_workers(self._client)
        except KilledWorker as error:
            raise ShieldGymError(
                "The same task killed several Dask workers, by a crash or for lack of memory. "
                "See their logs, or run without the scheduler."
            ) from error
        except (CancelledError, OSError) as error:
            raise ShieldGymError(
                f"Lost the Dask scheduler ({error}). Start it again; a checkpoint keeps the "
                "work that is done."
            ) from error


def _wait_for_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise ShieldGymError(
            f"The Dask scheduler has had no worker for {WORKER_SECONDS} s. "
            "Start one with `dask worker ADDRESS`."
        ) from None


def _version() -> str:
    return VERSION


class _Child:
    """A process that runs tasks. It ends when it has been idle, or when its worker dies."""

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


def _run_isolated(function: Callable[..., Any], packed: tuple[str, bytes], task: Any) -> Any:
    """Run a plain-Python task in this thread's own child process.

    The other threads of a Dask worker share its `random`, so a seeded hook would not repeat there.
    A child also has its own GIL, and its crash does not take the worker down.
    """
    for retry in (False, True):  # The child may just have ended from being idle.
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
