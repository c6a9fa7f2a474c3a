"""Runs a plain function on a batch of intervals, along every path that its branches may take.

At a comparison, the run goes on with the lanes that can go the more common way. The lanes that
can go the other way are run again later, with the same answers up to that branch. A lane that
can go both ways takes both.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints

Result = TypeVar("Result")

MAX_BRANCHES = 1000
"""Comparisons on one path. Past it, as in a loop that intervals cannot end, lanes are given up."""
MAX_PATHS = 4096
"""Paths in one batch. Past it, the lanes that are left are given up."""


class Unbounded(BaseException):
    """Gives up the current path. No ``except Exception`` in a model can swallow it."""


class Path:
    """One run through the function."""

    def __init__(self, size: int, answers: tuple[float, ...]) -> None:
        self.size = size
        self.active = np.ones(size, bool)
        """The lanes that can have come this way. The others hold meaningless values."""
        self.forks: list[tuple[Bools, tuple[float, ...]]] = []
        self._answers = list(answers)
        self._asked = 0

    def decide(self, can_hold: Bools, can_fail: Bools) -> bool:
        """Answer a comparison that may hold in some lanes, and may fail in some."""
        self._asked += 1
        if self._asked <= len(self._answers):
            return bool(self._answers[self._asked - 1])
        if self._asked > MAX_BRANCHES:
            raise Unbounded
        holding, failing = can_hold & self.active, can_fail & self.active
        answer = bool(np.count_nonzero(holding) >= np.count_nonzero(failing))
        self.active, others = (holding, failing) if answer else (failing, holding)
        if others.any():
            self.forks.append((others, (*self._answers, not answer)))
        self._answers.append(answer)
        return answer

    def pick(self, values: Floats) -> float:
        """The least value in an active lane. A fork that comes this way again gets the same."""
        self._asked += 1
        if self._asked > len(self._answers):
            self._answers.append(float(values[self.active].min()))
        return self._answers[self._asked - 1]


def all_paths(
    function: Callable[[Path, Ints], Result], size: int
) -> Iterator[tuple[Ints, Bools, Result | None]]:
    """Call ``function(path, lanes)`` until every path of every lane is covered.

    Yields the lanes of each call, those of them that its result is for, and the result, which
    is None for lanes that were given up.
    """
    pending: list[tuple[Ints, tuple[float, ...]]] = [(np.arange(size), ())] * (size > 0)
    paths = 0
    while pending:
        lanes, answers = pending.pop()
        path, result, paths = Path(len(lanes), answers), None, paths + 1
        if paths <= MAX_PATHS:
            with contextlib.suppress(Unbounded), np.errstate(all="ignore"):
                result = function(path, lanes)
        pending += [(lanes[others], prefix) for others, prefix in path.forks]
        yield lanes, path.active, result
