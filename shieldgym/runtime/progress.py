"""Progress of long work, shown on standard error."""

import sys
import time
from types import TracebackType
from typing import Any

_QUIET_SECONDS = 0.5
_LOG_SECONDS = 5.0


class Progress:
    """A bar with the time left on a terminal, or a line every few seconds in a log.

    Work that ends within half a second shows nothing.
    """

    def __init__(self, title: str, total: float | None, show: bool = True) -> None:
        self._title, self._total, self._show = title, total, show
        self._done = 0.0
        self._first: tuple[float, float] | None = None
        self._next_line = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def advance(self, amount: float = 1, note: str = "") -> None:
        """Count ``amount`` more as done; ``note`` is shown beside the title."""
        self._done += amount
        now = time.monotonic()
        # The first piece of work may include compiling, so the pace is measured after it.
        self._first = self._first or (now, self._done)
        since, base = self._first
        if not self._show or now < self._next_line or self._done <= base:
            return
        title = f"{self._title} {note}".strip()
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._draw(title)
        elif self._total is None:
            print(title, file=sys.stderr, flush=True)
            self._next_line = now + _LOG_SECONDS
        elif self._done < self._total:
            left = (now - since) * (self._total - self._done) / (self._done - base)
            share = self._done / self._total
            print(f"{title}: {share:.0%}, about {left:.0f} s left", file=sys.stderr, flush=True)
            self._next_line = now + _LOG_SECONDS

    def _draw(self, title: str) -> None:
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task(title, total=self._total, completed=self._done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done, description=title)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            self._bar.stop()
