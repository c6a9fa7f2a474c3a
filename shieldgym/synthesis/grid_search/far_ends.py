"""Finds out, by short runs, what lies beyond the states that an exploration has reached."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Floats, Ints
from shieldgym.rollouts.model_episodes import IDLE, step_episodes
from shieldgym.synthesis.grid_search.layouts import End

_RUNS, _SLOW_RUNS, _STEPS = 256, 24, 20
_SPANS, _SLOW_SPANS = 1000, 100
"""How far out a variable is tried, in lengths of the range that runs have covered."""
_MOST_LINES = 500_000


def far_end(
    simulator: Simulator, safety: Safety, visited: Floats, row: int, side: int, whole: bool
) -> End:
    """The kind of end that a variable's axis needs below (``side`` is -1) or above (1).

    This only guides a search: no guarantee rests on it.
    """
    count, spans = (_SLOW_RUNS, _SLOW_SPANS) if simulator.noise is None else (_RUNS, _SPANS)
    values = side * visited[row]
    outermost = visited[:, np.resize(np.argsort(-values, kind="stable")[: count // 4], count)]
    far = visited[:, np.random.default_rng(0).integers(len(values), size=count)]
    far[row] = side * np.ceil(values.max() + spans * np.ptp(values))
    try:
        from_outermost = side * _survivors(simulator, safety, outermost)[0][row]
        with _within_lines(_MOST_LINES):
            going, all_fail = _survivors(simulator, safety, far)
    except Exception:  # A model need not take states that its runs never reach.
        return End.UNKNOWN
    goes_further = bool((from_outermost > values.max()).any())
    if all_fail:
        # Whole numbers that no run gets past are all the values there are.
        return End.FINITE if goes_further or not whole else End.UNKNOWN
    grows = goes_further and (side * going[row] > side * far[row, 0]).any()
    return End.OPEN if grows else End.UNKNOWN


def _survivors(simulator: Simulator, safety: Safety, starts: Floats) -> tuple[Floats, bool]:
    """Repeat one action from each start.

    Returns the last states of the runs that are still going, and whether every run failed.
    """
    states, rng = np.array(starts, order="C"), np.random.default_rng(0)
    actions: Ints = rng.integers(len(simulator.actions), size=len(states.T))
    finished = False
    with simulator.seeded([0]), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            safe, ended = step_episodes(simulator, safety, states, actions, rng)
            finished |= bool((safe & ended).any())
            actions[ended | ~safe | ~np.isfinite(states).all(axis=0)] = IDLE
    return states[:, actions != IDLE], not finished and bool((actions == IDLE).all())


@contextlib.contextmanager
def _within_lines(most: int) -> Iterator[None]:
    """Raise once so many lines have run. Far out, a loop that wraps an angle may never end."""
    earlier, lines = sys.gettrace(), 0

    def count(frame: Any, event: str, value: Any) -> Any:
        nonlocal lines
        if (lines := lines + 1) > most:
            raise TimeoutError(f"over {most:,} lines have run")
        return count

    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(earlier)
