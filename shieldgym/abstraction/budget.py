"""Estimates the time and memory of a synthesis, and refuses one that cannot fit."""

import math
import sys
import time

from shieldgym.errors import ShieldGymError
from shieldgym.games.edges import BLOCK
from shieldgym.games.transitions import EDGE_BYTES
from shieldgym.runtime.memory import available, format_size, parse_size
from shieldgym.space.grid import Grid

MAX_CELLS = 2**31 - 2 * BLOCK
PILOT_TASKS = 24
"""Tasks from all over the grid that run first, and from which the rest is estimated."""

_READER_BYTES = 2
_SAMPLE_BYTES = 160
_WORTH_SAYING_SECONDS, _WORTH_SAYING_BYTES = 5.0, 2**29


class Budget:
    """Checks three times: from the grid alone, after the pilot tasks, and as results arrive."""

    def __init__(
        self,
        grid: Grid,
        n_actions: int,
        samples: int,
        limit: str | float | None,
        say: bool,
        modes: int = 1,
    ) -> None:
        self._grid, self._say, self._chosen = grid, say, limit is not None
        self._limit = available() if limit is None else parse_size(limit)
        self._in_modes = f" in each of {modes:,} monitor states" * (modes > 1)
        cells = -(-grid.n_cells // BLOCK) * BLOCK * modes if modes > 1 else grid.n_cells
        labels = 3 if n_actions <= 8 else 24
        per_cell = math.prod(1 if axis.integer else samples for axis in grid.axes)
        batch = min(BLOCK, grid.n_cells) * per_cell * _SAMPLE_BYTES
        self._fixed = cells * (labels * BLOCK + 40 * n_actions + 48) // BLOCK + batch
        self._check(self._fixed, f"with {per_cell:,} samples each needs at least")
        if cells > MAX_CELLS:
            raise ShieldGymError(
                f"The grid has {grid.n_cells:,} cells{self._in_modes}, past the limit of "
                f"{MAX_CELLS:,}. Use fewer cells or fewer axes."
            )
        self._times: list[float] = []

    def note(self, done: int, total: int, n_edges: int) -> None:
        """Take in that ``done`` of ``total`` tasks gave ``n_edges``."""
        edge_bytes = n_edges * (EDGE_BYTES + _READER_BYTES)
        self._check(self._fixed + edge_bytes, "needs more than")
        if len(self._times) < PILOT_TASKS:
            self._times.append(time.perf_counter())
            if len(self._times) == PILOT_TASKS and done < total:
                self._estimate(self._fixed + edge_bytes * total // done, total - done)

    def _estimate(self, size: int, tasks_left: int) -> None:
        self._check(size, "needs about")
        # The first tasks also pay for starting workers and loading kernels.
        warm = self._times[PILOT_TASKS // 3 :]
        seconds = (warm[-1] - warm[0]) / (len(warm) - 1) * tasks_left
        if self._say and (seconds > _WORTH_SAYING_SECONDS or size > _WORTH_SAYING_BYTES):
            print(
                f"Estimate for {self._grid.n_cells:,} cells: {seconds:,.0f} s of simulation and "
                f"{format_size(size)} of memory.",
                file=sys.stderr,
            )

    def _check(self, size: int, verb: str) -> None:
        if size > self._limit:
            limit = "the limit is" if self._chosen else "this machine has free"
            raise ShieldGymError(
                f"A grid of {self._grid.n_cells:,} cells{self._in_modes} {verb} "
                f"{format_size(size)} of memory, and {limit} {format_size(self._limit)}. "
                "Use fewer cells, axes or samples, or raise max_memory (--max-memory)."
            )
