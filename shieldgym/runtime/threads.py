"""Threads that stay, for jobs too short to start a pool of `Workers` for."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from shieldgym.runtime.workers import count_workers


@functools.cache
def _helpers(process: int) -> tuple[int, ThreadPoolExecutor]:
    """For each process, since a fork has none of its parent's threads."""
    count = count_workers(None) - 1
    return count, ThreadPoolExecutor(max(count, 1), "shieldgym")


def on_threads(function: Callable[..., None], *columns: Sequence[Any]) -> None:
    """Call it on each row of the columns, on every core. The caller's thread takes rows too."""
    rows = iter(list(zip(*columns, strict=True)))

    def work() -> None:
        for row in rows:
            function(*row)

    count, pool = _helpers(os.getpid())
    helping = [pool.submit(work) for _ in range(min(count, len(columns[0]) - 1))]
    try:
        work()
    finally:
        wait(helping)
    for helper in helping:
        helper.result()
