"""Runs a function along each path that its comparisons may take, and joins the paths in a tree.

A run answers each new comparison one way. Another run later repeats its answers up to there, and
then answers the other way. Paths beyond the limits end in `UNKNOWN`.
"""

import heapq
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FrameType
from typing import NoReturn

import numpy as np

from shieldgym.programs.program import UNKNOWN, Graph, Leaf, Tree, Unreadable, branch
from shieldgym.tracing.ranges import Range, Ranges

MAX_PATHS = 1024
"""For one action."""
MAX_BRANCHES = 128
"""Comparisons on one path whose answer is open."""
MAX_VALUES = 1024
"""An index or a count is followed up to this size."""
ANY_STATE = Range(-1e100, 1e100, False)

Question = tuple[str, int, int]
_NOT_THE_USERS = (str(Path(__file__).parent), str(Path(np.__file__).parent), "<frozen")
_STANDARD = sysconfig.get_path("stdlib")


class Refusal(BaseException):
    """Ends the tracing. No ``except Exception`` in the traced code can swallow it."""


class CutOff(BaseException):
    """Gives up the current path."""


def place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The file and line of the first frame that runs traced code."""
    for frame, line in frames:
        file = frame.f_code.co_filename
        standard = file.startswith(_STANDARD) and "-packages" not in file
        if not (standard or file.startswith(_NOT_THE_USERS)):
            return f"{file}:{line}"
    return "an unknown line"


class Tracer:
    """Holds the graph that symbols write to, and answers their comparisons.

    With ``compiled``, arithmetic is numba's. Otherwise it is Python's and numpy's.
    """

    def __init__(self, compiled: bool = False) -> None:
        self.graph, self.compiled = Graph(), compiled
        self.given: dict[int, Range] = {}
        """What is known of the inputs and the noise."""
        self.ranges = Ranges(self.graph, self.given)
        self._script: tuple[bool, ...] = ()
        self._answers: dict[Question, bool] = {}
        self._picked = (0, 0)
        self._refusal: str | None = None

    def input(self, index: int, whole: bool = False) -> int:
        self.given[node := self.graph.input(index, whole)] = ANY_STATE
        return node

    def noise(self, index: int, bounds: tuple[float, float], whole: bool) -> int:
        self.given[node := self.graph.noise(index, whole)] = Range(*bounds, False)
        return node

    def refuse(self, what: str) -> NoReturn:
        """Give up, naming the line that is being traced."""
        self._refusal = self._refusal or f"{what} ({place(traceback.walk_stack(sys._getframe()))})"
        raise Refusal

    def decide(self, op: str, left: int, right: int) -> bool:
        """Answer a comparison of `COMPARISONS`."""
        question = op, left, right
        if question in self._answers:
            return self._answers[question]
        if (answer := self.ranges.answer(*question)) is not None:
            return answer
        asked = len(self._answers)
        if asked >= MAX_BRANCHES:
            raise CutOff
        answer = self._answers[question] = (
            self._script[asked] if asked < len(self._script) else True
        )
        self.ranges.learn(*question, answer)
        return answer

    def pick(self, node: int) -> int:
        """Fork on each value of a whole number, the small ones first."""

        def within(size: int) -> bool:
            if negative:
                return self.decide("<=", self.graph.number(-1 - size), node)
            return self.decide("<=", node, self.graph.number(size))

        negative = not self.decide("<=", self.graph.number(0), node)
        first, low, high = len(self._answers), 0, 0
        while not within(high):
            low, high = high + 1, 2 * high + 1
            if low >= MAX_VALUES:
                raise CutOff
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if within(middle) else (middle + 1, high)
        self._picked = first, len(self._answers)
        return -1 - low if negative else low

    def explore(self, function: Callable[[], Leaf]) -> Tree:
        """The tree of all the paths through ``function``."""
        questions: dict[tuple[bool, ...], Question] = {}
        leaves: dict[tuple[bool, ...], Leaf] = {}
        pending: list[tuple[int, tuple[bool, ...]]] = [(0, ())]
        failure = None
        for _ in range(MAX_PATHS):
            if not pending:
                break
            script = heapq.heappop(pending)[1]
            result = self._run(function, script)
            path, stop = tuple(self._answers.values()), len(self._answers)
            if isinstance(result, Leaf):
                leaves[path] = result
            else:
                failure = failure or result
                if isinstance(result, IndexError) and self._picked[1] == stop:
                    stop = self._picked[0]  # Larger indices would fail too.
            for depth, question in enumerate(self._answers):
                if questions.setdefault(path[:depth], question) != question:
                    raise Unreadable("the step does not do the same each time that it is run")
                if len(script) <= depth < stop:
                    heapq.heappush(pending, (depth, (*path[:depth], not path[depth])))
        if not leaves:
            raise Unreadable(_describe(failure))

        def join(path: tuple[bool, ...]) -> Tree:
            if path not in questions:
                return leaves.get(path, Leaf((), UNKNOWN))
            return branch(self.graph, *questions[path], join((*path, True)), join((*path, False)))

        return join(())

    def _run(self, function: Callable[[], Leaf], script: tuple[bool, ...]) -> Leaf | BaseException:
        self._script, self._answers, self._picked = script, {}, (0, -1)
        self.ranges = Ranges(self.graph, self.given)
        result: Leaf | BaseException
        try:
            with np.errstate(all="ignore"):
                result = function()
        except (Exception, Refusal, CutOff) as error:
            result = error
        if self._refusal is not None:
            raise Unreadable(self._refusal)
        if isinstance(result, TypeError | AttributeError | NameError):
            raise Unreadable(_describe(result)) from result
        return result


def _describe(error: BaseException | None) -> str:
    assert error is not None
    where = place(reversed(list(traceback.walk_tb(error.__traceback__))))
    if isinstance(error, CutOff):
        return f"no path ends within {MAX_BRANCHES} comparisons ({where})"
    text = " ".join(str(error).split())[:120]
    return f"on symbolic values it raises {type(error).__name__}: {text} ({where})"
