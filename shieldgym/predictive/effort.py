"""Cuts the search for backups down where a step is slow.

The cost of a step is counted in function calls. Seconds would tie the shield to the machine's load,
and the same seed must give the same shield.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from shieldgym.predictive.simulation import GOES_ON, Simulation

_CHEAP_CALLS = 600
"""A step of up to this many calls gets the whole search. That is about a third of a millisecond."""
_STEPS, _VERY_SLOW = 5, 0.05


class Effort(NamedTuple):
    """The share of each of the search's budgets that is spent."""

    share: float = 1.0

    def of(self, count: int, least: int = 1) -> int:
        """For a budget of steps, or a count of runs that are the bulk of a stage."""
        return max(int(count * self.share), min(least, count))

    def sample(self, count: int, least: int = 2) -> int:
        """For the size of a sample, whose worth falls faster than its cost."""
        return max(int(count * self.share**0.5), min(least, count))

    def remark(self) -> str | None:
        """What the user is told where even the shortest search is long."""
        if self.share > _VERY_SLOW:
            return None
        return (
            f"One step makes about {_CHEAP_CALLS / self.share:,.0f} function calls. Even a short "
            "search for backups may take ten minutes or more, and a shielded step plays tens of "
            "steps. If the environment has settings that make it cheaper, use them."
        )


WHOLE = Effort()


def measure_effort(simulation: Simulation) -> Effort:
    """From a few steps of a new episode."""
    rng, costs = np.random.default_rng(0), []
    simulation.start()
    for action in (simulation.controls.sample(rng) for _ in range(_STEPS)):
        calls, verdict = _counted(simulation.step, action)
        costs.append(calls)
        if verdict is not GOES_ON:
            simulation.start()
    return Effort(min(_CHEAP_CALLS / float(np.median(costs)), 1.0))


def _counted(function: Callable[[Any], Any], argument: Any) -> tuple[int, Any]:
    """How many calls a function makes, and its result."""
    calls, earlier = 0, sys.getprofile()

    def count(frame: Any, event: str, value: Any) -> None:
        nonlocal calls
        calls += event.endswith("call")

    sys.setprofile(count)
    try:
        result = function(argument)
    finally:
        # Before Python 3.12, cProfile leaves an object here that only its own method can put back.
        earlier.enable() if hasattr(earlier, "enable") else sys.setprofile(earlier)  # type: ignore[union-attr]
    return calls, result
