"""Measures the time that numba spends compiling. Loading from its cache does not count."""

import contextlib
import time
from collections.abc import Callable, Iterator


class CompileClock:
    """A stopwatch. numba compiles under one lock, so starts and ends nest across threads."""

    def __init__(self) -> None:
        self._depth, self._since, self._past = 0, 0.0, 0.0
        self._watchers: list[Callable[[], None]] = []

    @property
    def running(self) -> bool:
        return self._depth > 0

    @property
    def seconds(self) -> float:
        return self._past + (time.monotonic() - self._since if self.running else 0)

    def note(self, change: int) -> None:
        """Record that a function has started (1) or finished (-1) compiling."""
        self._past, self._since = self.seconds, time.monotonic()
        self._depth = max(self._depth + change, 0)
        for watcher in self._watchers[:]:
            watcher()

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """Count this block as compiling."""
        self.note(1)
        try:
            yield
        finally:
            self.note(-1)

    @contextlib.contextmanager
    def watched(self, watcher: Callable[[], None]) -> Iterator[None]:
        """Within this block, call ``watcher`` after each `note`."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)


CLOCK = CompileClock()
