"""Progress of long work, shown on standard error."""

import contextlib
import sys
import threading
import time
from typing import Any

from shieldgym.runtime.compile_time import CLOCK

COMPILING = "compiling, first use only"

_QUIET_SECONDS = 0.5
_LOG_SECONDS = 5.0
_QUIET_COMPILE_SECONDS = 1.0
# The time left is shown only after this many pieces, and a share of the work or a long time.
_FEWEST_PIECES, _LEAST_SHARE, _LEAST_SECONDS, _AMPLE_SECONDS = 8, 0.05, 1.0, 15.0

_open: list["Progress"] = []
"""The bars that are open, the innermost last. Only that one reports compilation."""
_lock = threading.RLock()


class Progress:
    """A bar with the time left on a terminal, or a line every few seconds in a log.

    Work that ends within half a second shows nothing. With no ``total`` there is no share and no
    estimate. With no ``title`` either, it only says when numba is compiling.
    """

    def __init__(self, title: str = "", total: float | None = None, show: bool = True) -> None:
        self._title, self._total, self._show = title, total, show
        self._done, self._pieces, self._note = 0.0, 0, ""
        self._first: tuple[float, float] | None = None
        self._next_line = _working_time() + _QUIET_SECONDS
        self._compiled_before, self._has_said_compiling = CLOCK.seconds, False
        self._bar: Any = None
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> "Progress":
        if self._show:
            with _lock:
                for outer in _open:
                    outer._erase()
                _open.append(self)
            self._stack.callback(_open.remove, self)
            self._stack.enter_context(CLOCK.watched(self._on_compile))
        return self

    def __exit__(self, *exception: object) -> None:
        with _lock:
            self._stack.close()
            self._erase()

    def advance(self, amount: float = 1, note: str = "") -> None:
        """Count ``amount`` more as done; ``note`` is shown beside the title."""
        self._done, self._pieces, self._note = self._done + amount, self._pieces + 1, note
        if not self._show:
            return
        # The first piece includes starting workers and loading kernels, so it sets no pace.
        now = _working_time()
        self._first = self._first or (now, self._done)
        if now < self._next_line or self._pieces == 1:
            return
        if _is_screen():
            self._draw(self._status())
        elif self._total is None or self._done < self._total:
            print(self._status(), file=sys.stderr, flush=True)
            self._next_line = now + _LOG_SECONDS

    def _status(self) -> str:
        title = f"{self._title} {self._note}".strip()
        if not self._total or self._first is None:
            return title
        seconds, done = _working_time() - self._first[0], self._done - self._first[1]
        enough = done >= _LEAST_SHARE * self._total and seconds >= _LEAST_SECONDS
        known = self._pieces > _FEWEST_PIECES and done > 0 and (enough or seconds >= _AMPLE_SECONDS)
        left = seconds * (self._total - self._done) / done if known else 0
        estimate = f", about {left:.0f} s left" if left >= 1 else ""
        return f"{title}: {self._done / self._total:.0%}{estimate}"

    def _on_compile(self) -> None:
        with _lock:
            if not _open or _open[-1] is not self:
                return
            if CLOCK.seconds - _open[0]._compiled_before < _QUIET_COMPILE_SECONDS:
                return
            text = f"{self._title}: {COMPILING}" if self._title else f"shieldgym: {COMPILING}"
            if not _is_screen():
                if not _open[0]._has_said_compiling:
                    print(text, file=sys.stderr, flush=True)
                _open[0]._has_said_compiling = True
            elif CLOCK.running:
                self._draw(text)
            elif self._title:
                self._draw(self._status())
            else:
                self._erase()

    def _draw(self, text: str) -> None:
        with _lock:
            if self._bar is None:
                from rich import console, progress

                self._bar = progress.Progress(
                    progress.BarColumn(20),
                    progress.TextColumn("{task.description}", markup=False),
                    console=console.Console(stderr=True),
                    transient=True,
                    redirect_stdout=False,
                )
                self._bar.add_task(text, total=self._total, completed=self._done)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], completed=self._done, description=text)

    def _erase(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _working_time() -> float:
    """A clock that stands still while numba compiles."""
    return time.monotonic() - CLOCK.seconds


def _is_screen() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules
