"""Estimates the time and memory of a synthesis, and refuses one that cannot fit."""

import math
import sys
import time

from shieldgym.errors import ShieldGymError
from shieldgym.grids.games.edges import BLOCK
from shieldgym.grids.games.transitions import EDGE_BYTES
from shieldgym.grids.problem import Problem
from shieldgym.runtime.memory import available, format_size, parse_size

MAX_CELLS = 2**31 - 2 * BLOCK
TIMED_TASKS = 24
"""Tasks from all over the grid that run first, and from which the rest is estimated."""

_READER_BYTES = 2
_SAMPLE_BYTES = 160
_WORTH_SAYING_SECONDS, _WORTH_SAYING_BYTES = 5.0, 2**29


class TooLarge(ShieldGymError):
    """A job needs more memory or more cells than there are."""


class Allowance:
    """The memory that a job on a problem may take."""

    def __init__(self, problem: Problem, limit: str | float | None) -> None:
        self._chosen, modes = limit is not None, problem.n_modes
        self._limit = available() if limit is None else parse_size(limit)
        self._size = f"{problem.grid.n_cells:,} cells"
        self._size += f" in each of {modes:,} monitor states" * (modes > 1)
        self.cells = -(-problem.grid.n_cells // BLOCK) * BLOCK * modes

    def check(self, size: int, verb: str) -> None:
        if size > self._limit:
            limit = "the limit is" if self._chosen else "this machine has free"
            raise TooLarge(
                f"A grid of {self._size} {verb} {format_size(size)} of memory, and {limit} "
                f"{format_size(self._limit)}. Use fewer cells, axes or samples, or raise "
                "max_memory (--max-memory)."
            )
        if self.cells > MAX_CELLS:
            raise TooLarge(
                f"The grid has {self._size}, past the limit of {MAX_CELLS:,}. "
                "Use fewer cells or fewer axes."
            )


class Budget:
    """Checks the memory of sampling: ahead, after the timed tasks, and as results arrive."""

    def __init__(
        self, problem: Problem, samples: int, limit: str | float | None, say: bool
    ) -> None:
        grid, n_actions = problem.grid, len(problem.spec.actions)
        allowance = Allowance(problem, limit)
        self._grid, self._say, self._check = grid, say, allowance.check
        labels, cells = 3 if n_actions <= 8 else 24, allowance.cells
        per_cell = math.prod(1 if axis.enumerated else samples for axis in grid.axes)
        batch = min(BLOCK, grid.n_cells) * per_cell * _SAMPLE_BYTES
        self._fixed = cells * (labels * BLOCK + 40 * n_actions + 48) // BLOCK + batch
        self._check(self._fixed, f"with {per_cell:,} samples each needs at least")
        self._times: list[float] = []

    def note(self, done: int, total: int, n_edges: int) -> None:
        """Record that ``done`` of ``total`` tasks have given ``n_edges`` edges."""
        edge_bytes = n_edges * (EDGE_BYTES + _READER_BYTES)
        self._check(self._fixed + edge_bytes, "needs more than")
        if len(self._times) < TIMED_TASKS:
            self._times.append(time.perf_counter())
            if len(self._times) == TIMED_TASKS and done < total:
                self._estimate(self._fixed + edge_bytes * total // done, total - done)

    def _estimate(self, size: int, tasks_left: int) -> None:
        self._check(size, "needs about")
        # The first tasks also pay for starting workers and loading kernels.
        warm = self._times[TIMED_TASKS // 3 :]
        seconds = (warm[-1] - warm[0]) / (len(warm) - 1) * tasks_left
        if self._say and (seconds > _WORTH_SAYING_SECONDS or size > _WORTH_SAYING_BYTES):
            print(
                f"Estimate for {self._grid.n_cells:,} cells: {seconds:,.0f} s of simulation and "
                f"{format_size(size)} of memory.",
                file=sys.stderr,
            )
