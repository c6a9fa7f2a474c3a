"""Timing for ratios: the things compared take turns, so that they meet the same machine."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any


def in_turns(*jobs: Callable[[], object], rounds: int = 5, warm: bool = True) -> list[list[float]]:
    """Seconds that each job took in each round, after one untimed call if ``warm``."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds + warm):
        for job, record in zip(jobs, times, strict=True):
            started = time.perf_counter()
            job()
            record.append(time.perf_counter() - started)
    return [record[warm:] for record in times]


def ratios(over: Sequence[float], under: Sequence[float], scale: float = 1.0) -> list[float]:
    """Round by round, ``scale * over / under``."""
    return [scale * a / b for a, b in zip(over, under, strict=True)]


def show(title: str, values: Sequence[float], target: str = "") -> None:
    """Print a median with its range."""
    spread = f"({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    goal = f"target {target}" if target else ""
    print(f"{title:<66} {statistics.median(values):>8.3g} {spread:<20} {goal}".rstrip(), flush=True)


def in_fresh_process(code: str) -> Any:
    """Run Python code in a new process, and return the JSON on its last line of output."""
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])
