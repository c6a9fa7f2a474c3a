"""Runs ``function(job, task)`` for many tasks: in this thread, on threads, processes or Dask.

Tasks are fixed by the job and results come in the tasks' order, so the choice never shows in
the outcome.
"""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

from shieldgym.errors import ShieldGymError, require_count
from shieldgym.runtime.packed_job import WORKER_DIED, pack, run_packed

Result = TypeVar("Result")

WORTH_PROCESSES_SECONDS = 3.0
"""Starting worker processes takes about a second, so shorter work stays in this process."""

_held = threading.local()


def count_workers(workers: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    if workers is not None:
        return require_count("workers", workers)
    from joblib import cpu_count

    return int(cpu_count())


class Workers:
    """A pool that holds one job. Leaving the ``with`` block ends every worker that it started.

    A job that releases the GIL (``threaded``) runs on threads. Any other runs on processes:
    from the start if ``workers`` is given, and otherwise once it proves slow enough.
    """

    def __init__(self, job: Any, workers: int | None, threaded: bool, client: Any = None) -> None:
        self._job, self._threaded, self._chosen = job, threaded, workers is not None
        self.count = count_workers(workers)
        if not threaded and multiprocessing.current_process().daemon:
            self.count = 1  # A worker of the user's own pool may not have children.
        self._stack = contextlib.ExitStack()
        self._client, self._ahead = client, 4
        self._submit: Callable[[Any, Any], Any] | None = None

    def __enter__(self) -> "Workers":
        if self._client is not None:
            from shieldgym.runtime.cluster import connect

            link = connect(self._client, pack(self._job), self._threaded)
            self._submit, self.count = self._stack.enter_context(link)
        elif self.count > 1 and self._threaded:
            pool = ThreadPoolExecutor(self.count)
            self._stack.callback(pool.shutdown, cancel_futures=True)
            self._submit = lambda function, task: pool.submit(function, self._job, task)
        elif self.count > 1 and self._chosen:
            self._start_processes()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def map(
        self, function: Callable[[Any, Any], Result], tasks: Iterable[Any]
    ) -> Generator[Result, None, None]:
        """The result of each task, in order. Only a few are computed ahead."""
        waiting = collections.deque(tasks)
        if self._submit is None:
            yield from self._map_here(function, waiting)
        running: collections.deque[Any] = collections.deque()
        try:
            while waiting or running:
                while (
                    waiting and len(running) < self._ahead * self.count and self._submit is not None
                ):
                    running.append(self._submit(function, waiting.popleft()))
                yield running.popleft().result()
        except BrokenExecutor as error:
            raise ShieldGymError(WORKER_DIED) from error

    def _map_here(
        self, function: Callable[[Any, Any], Result], waiting: collections.deque[Any]
    ) -> Iterator[Result]:
        seconds: list[float] = []
        while waiting:
            started = time.perf_counter()
            result = function(self._job, waiting.popleft())
            seconds = [*seconds[-1:], time.perf_counter() - started]
            yield result
            # The first call also loads kernels, so take the lesser of two timings.
            slow = len(seconds) > 1 and min(seconds) * len(waiting) > WORTH_PROCESSES_SECONDS
            if self.count > 1 and slow:
                try:
                    self._start_processes()
                    return
                except ShieldGymError:  # The job cannot be pickled, so it stays here.
                    self.count = 1

    def _start_processes(self) -> None:
        from joblib.externals import loky

        pool = loky.ProcessPoolExecutor(
            self.count,
            initializer=_start_worker,
            initargs=(os.getpid(), pack(self._job)),
            env=dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
        )
        latest: list[Any] = []

        def submit(function: Any, task: Any) -> Any:
            latest[:] = [pool.submit(_run_in_worker, function, task)]
            return latest[0]

        def shut_down() -> None:
            # loky prints a traceback if it is stopped with tasks that it has not queued yet.
            # Its queue holds two per worker, so the last one gets there at once.
            deadline = time.monotonic() + 1
            while (
                any(not (f.running() or f.done()) for f in latest) and time.monotonic() < deadline
            ):
                time.sleep(0.002)
            pool.shutdown(kill_workers=True)

        self._stack.callback(shut_down)
        self._submit, self._ahead = submit, 2


def _start_worker(parent: int, packed: tuple[str, bytes]) -> None:
    import psutil

    def follow_parent(process: psutil.Process) -> None:
        with contextlib.suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    _held.packed = packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent gets Ctrl-C too, and ends us.
    os.dup2(2, 1)  # Standard output is for the parent's results.
    threading.Thread(target=follow_parent, args=(psutil.Process(parent),), daemon=True).start()


def _run_in_worker(function: Callable[[Any, Any], Result], task: Any) -> Result:
    return run_packed(function, _held.packed, task)
