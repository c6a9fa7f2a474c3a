"""Runs a function along each path that its comparisons may take, and joins the paths in a tree.

A run answers each new comparison one way. Another run later repeats its answers up to there, and
then answers the other way. Paths beyond the limits end in `UNKNOWN`. The limits count paths and
lines, never seconds, so a trace is the same on every machine.
"""

import contextlib
import heapq
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from shieldgym.tracing import source_lines
from shieldgym.tracing.fork_sites import ForkSites
from shieldgym.tracing.instrument import unhooked_syntax
from shieldgym.tracing.interruptions import CutOff, Refusal, TypesMatter, Unsupported, is_artefact
from shieldgym.tracing.programs.folding import evaluate, rewritten
from shieldgym.tracing.programs.program import (
    COMPARISONS,
    UNKNOWN,
    Graph,
    Leaf,
    NotTraceable,
    Program,
    Tree,
    branch,
    roots,
)
from shieldgym.tracing.ranges import Range, Ranges

MAX_PATHS = 1024
"""The most paths that are explored for one action."""
MAX_BRANCHES = 128
"""The most comparisons on one path that can go either way."""
MAX_VALUES = 1024
"""An index or a count is followed up to this size."""
MAX_LINES, MAX_LINES_IN_ALL = 50_000, 2_000_000
"""Lines of the user's code that one path, and that all paths together, may run."""
MAX_NODES = 100_000
ANY_STATE = Range(-1e100, 1e100, False)
RAISES = Leaf((), -9)
"""Where the code raises an error. In a program it is `UNKNOWN`, like a path that was cut off."""

_FEW_TURNS = 2
_UNTRACEABLE = (TypeError, AttributeError, NameError, RecursionError, Unsupported)
Question = tuple[str, int, int]
Path = tuple[bool, ...]


class Tracer:
    """Holds the graph that symbols write to, and answers their comparisons.

    With ``compiled``, arithmetic is numba's. Otherwise it is Python's and numpy's. Once there
    are ``patience`` paths, no more are begun that go round a ``while`` more than twice.
    """

    joins = False
    """Whether it joins the paths through each region of the code, as a subclass does."""
    scope: tuple[int, ...] = ()
    """The region that is being run: its number among its siblings, and those of its parents."""

    def __init__(
        self,
        compiled: bool = False,
        patience: int = 256,
        merging: bool = True,
        sites: ForkSites | None = None,
    ) -> None:
        self.graph, self.compiled, self.patience = Graph(), compiled, patience
        self.merging = merging
        """Whether ``min`` and ``max`` of two types give one value, of either type."""
        self.given: dict[int, Range] = {}
        """What is known of the inputs and the noise."""
        self.ranges = Ranges(self.graph, self.given)
        self.point: dict[int, Any] | None = None
        """The values of nodes, while one path is followed."""
        self.unknowns: dict[int, str] = {}
        """The nodes that stand for what could not be traced, and why."""
        self.catching = 0
        """How many blocks are open whose errors the user's code may catch."""
        self.placeholders: list[str] | None = None
        """While text is written: why each value in it is not known."""
        self.look_up: Callable[[Any, Any], Any] = lambda table, index: NotImplemented
        """It may answer ``table[index]`` without following the index."""
        self.sites = sites or ForkSites()
        self._unhooked: set[str] = set()
        self._interruption: BaseException | None = None
        self.cut: str | None = None
        """Why the first path was cut off."""
        self.results: dict[Any, Any] = {}
        """A cache of arithmetic, so that a run need not repeat what an earlier one has done."""
        self.questions = 0
        """How many comparisons of symbols have been asked for."""
        self._script: Path = ()
        self._answers: dict[Question, bool] = {}
        self._detours: list[int] = []
        self._lines_asked: list[str] = []
        self._picked, self._lines, self._last_line = (0, 0), 0, 0
        self._unknowns_met: Counter[str] = Counter()
        self.where = "its definition"
        """What a refusal names when none of the user's lines is running."""
        self._refusal: str | None = None

    def input(self, index: int, whole: bool = False, bounds: Range = ANY_STATE) -> int:
        self.given[node := self.graph.input(index, whole)] = bounds
        self.ranges.assume(node, bounds)
        return node

    def noise(self, index: int, bounds: tuple[float, float], whole: bool) -> int:
        self.given[node := self.graph.noise(index, whole)] = Range(*bounds, False)
        self.ranges.assume(node, self.given[node])
        return node

    def located(self, what: str) -> str:
        """A reason, with the file and the line that are being traced."""
        return f"{what} ({source_lines.here(self.where)})"

    def unknown(self, why: str) -> int:
        """A new number of which nothing is known. It does harm only if a result depends on it."""
        self._unknowns_met[why] += 1
        key = why, self.scope, self._unknowns_met[why]
        index = self.results.setdefault(key, len(self.unknowns))
        self.unknowns[node := self.graph.unknown(index)] = why
        return node

    def require_uncaught(self, why: str) -> None:
        """Allow an operation on unknown values, unless the code could notice how it turns out.

        It may raise an error, or give None, and only instrumented code reports that it looks.
        """
        self._unhooked.add("unknown")
        if self.may_catch or "none" in self._unhooked:
            self.stop(why)

    @property
    def may_catch(self) -> bool:
        """Whether the user's code may catch an error that is raised now."""
        return bool(self.catching) or "try" in self._unhooked

    def skips_forks(self, by_default: bool) -> bool:
        """Whether the line that is being traced should give an unknown value, and not fork."""
        return not (self.compiled or self.may_catch) and self.sites.skips(
            source_lines.here(), by_default
        )

    @contextlib.contextmanager
    def writing_text(self) -> Iterator[list[str]]:
        """Within this block a symbol may be written as text. The list says if one was."""
        self.placeholders = []
        try:
            yield self.placeholders
        finally:
            self.placeholders = None

    def placeholder(self, why: str) -> str:
        """The text of a value that is not known."""
        if self.placeholders is None:
            self.stop(why)
        self.placeholders.append(why)
        return "?"

    def refuse(self, what: str) -> NoReturn:
        """Give up, naming the line that is being traced."""
        self.stop(self.located(what))

    def stop(self, why: str) -> NoReturn:
        """Give up, for a reason that already names its line."""
        self._refusal = self._refusal or why
        raise Refusal

    def cut_off(self, why: str) -> NoReturn:
        """Give up this path."""
        self.cut = self.cut or self.located(why)
        self._interruption = self._interruption or CutOff()
        raise CutOff

    def decide(self, op: str, left: int, right: int, detour: int | None = None) -> bool:
        """Answer a comparison of `COMPARISONS`. ``detour`` postpones the path where it fails."""
        question, asked = (op, left, right), len(self._answers)
        self.questions += 1
        if question in self._answers:
            return self._answers[question]
        if self.point is not None:
            return bool(COMPARISONS[op](self.value(left), self.value(right)))
        if (answer := self.ranges.answer(*question)) is not None:
            return answer
        if asked >= MAX_BRANCHES:
            self.cut_off(f"a path has over {MAX_BRANCHES} comparisons")
        usual = True
        if detour is None and source_lines.in_loop_test():
            # Failing usually leaves the loop. If that goes on and on, holding does.
            detour, usual = 1, sum(self._detours[len(self._script) :]) // 8 % 2 == 1
        answer = self._answers[question] = (
            self._script[asked] if asked < len(self._script) else usual
        )
        self._detours.append(detour or 0)
        self._lines_asked.append(source_lines.here())
        self.ranges.learn(*question, answer)
        return answer

    def joined(self, compute: Callable[[], Any]) -> Any:
        """The number that a function with no other effect gives. Here it may fork."""
        return compute()

    def region(self, body: Callable[[], Any], repeats: bool) -> Any:
        """Run one of the regions that `with_regions` marks. Here it may fork."""
        return body()

    def value(self, node: int) -> float:
        """What a node is at the point that is being followed."""
        assert self.point is not None
        return float(evaluate(self.graph, [node], self.point)[0])

    def pick(self, node: int) -> int:
        """Fork on each value of a whole number, the small ones first."""

        def within(size: int) -> bool:
            detour = 1 + _FEW_TURNS if size == high >= 31 else 0
            if negative:
                return self.decide("<=", self.graph.number(-1 - size), node, detour)
            return self.decide("<=", node, self.graph.number(size), detour)

        negative = not self.decide("<=", self.graph.number(0), node, 1 + _FEW_TURNS)
        first, low, high = len(self._answers), 0, 0
        while not within(high):
            low, high = high + 1, 2 * high + 1
            if low >= MAX_VALUES:
                self.cut_off(f"an index or a count may be over {MAX_VALUES}")
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if within(middle) else (middle + 1, high)
        self._picked = first, len(self._answers)
        return -1 - low if negative else low

    def follow(self, function: Callable[[], Leaf], point: dict[int, Any]) -> None:
        """Run the one path that the values of the inputs take."""
        self.point, lines = point, self._lines
        try:
            self._run(function, ())
        finally:
            self.point, self._lines = None, lines

    def explore(self, function: Callable[[], Leaf]) -> Tree:
        """The tree of all the paths through ``function``."""
        questions: dict[Path, Question] = {}
        leaves: dict[Path, Leaf] = {}
        pending: list[tuple[int, int, Path, str]] = [(0, 0, (), "")]
        failure, level = None, _FEW_TURNS
        for count in range(MAX_PATHS + 1):
            if not pending:
                break
            turns, _, script, line = heapq.heappop(pending)
            if count == MAX_PATHS or (turns > level and count >= self.patience):
                self.cut = self.cut or f"it has over {count} paths ({line})"
                break
            result, level = self._run(function, script), max(level, turns)
            path, stop = tuple(self._answers.values()), len(self._answers)
            if isinstance(result, Leaf):
                leaves[path] = result
            elif not isinstance(result, CutOff):
                leaves[path], failure = RAISES, failure or result
                if isinstance(result, IndexError) and self._picked[1] == stop:
                    stop = self._picked[0]  # Larger indices would fail too.
            for depth, question in enumerate(self._answers):
                if questions.setdefault(path[:depth], question) != question:
                    raise NotTraceable("two runs on the same inputs took different branches")
                other = (*path[:depth], not path[depth])
                if depth >= stop and depth >= len(script):
                    leaves[other] = RAISES
                elif depth >= len(script):
                    cost = turns + self._detours[depth]
                    heapq.heappush(pending, (cost, depth, other, self._lines_asked[depth]))
        if all(leaf.tag < 0 for leaf in leaves.values()):
            raise NotTraceable(self.cut if failure is None else self._describe(failure))

        def join(path: Path) -> Tree:
            if path not in questions:
                return leaves.get(path, Leaf((), UNKNOWN))
            return branch(self.graph, *questions[path], join((*path, True)), join((*path, False)))

        return join(())

    def program(
        self, trees: Sequence[Tree], n_inputs: int, n_noise: int, n_outputs: int
    ) -> Program:
        """The trees as a program, unless they depend on something that could not be traced."""
        for node in self.graph.needed([node for tree in trees for node in roots(tree)]):
            if node in self.unknowns:
                raise NotTraceable(self.unknowns[node])
        final = [
            rewritten(
                self.graph, tree, {}, lambda leaf: Leaf((), UNKNOWN) if leaf.tag < 0 else leaf
            )
            for tree in trees
        ]
        return Program(self.graph, tuple(final), n_inputs, n_noise, n_outputs)

    def _run(self, function: Callable[[], Leaf], script: Path) -> Leaf | BaseException:
        self._script, self._answers, self._detours, self._picked = script, {}, [], (0, -1)
        self.ranges, self._unknowns_met = Ranges(self.graph, self.given), Counter()
        self._lines_asked, self._unhooked, self._interruption, self.catching = [], set(), None, 0
        self._last_line, debugger = self._lines + MAX_LINES, sys.gettrace()
        result: Leaf | BaseException
        try:
            with np.errstate(all="ignore"):
                sys.settrace(self._on_call)
                result = function()
        except (Exception, Refusal, CutOff, TypesMatter, Unsupported) as error:
            result = error
        finally:
            sys.settrace(debugger)
        if self._refusal is not None:
            raise NotTraceable(self._refusal)
        if (caught := self._interruption) is not None and caught is not result:
            result = caught  # It counts although the user's code has caught it.
            if isinstance(caught, Exception) and not isinstance(caught, _UNTRACEABLE):
                self.cut, result = self.cut or self._describe(caught), CutOff()
        if isinstance(result, TypesMatter):
            raise result
        if isinstance(result, _UNTRACEABLE):
            raise NotTraceable(self._describe(result)) from result
        return result

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if not source_lines.runs_users_code(frame):
            return None
        if not self.compiled:
            self._unhooked |= unhooked_syntax(frame)
            if "identity" in self._unhooked or {"none", "unknown"} <= self._unhooked:
                self.refuse("it tests a type or an identity in code that cannot be recompiled")
        return self._on_line

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and self._interruption is None and is_artefact(*argument[1:]):
            self._interruption = argument[1]
        self._lines += 1
        if self._lines > MAX_LINES_IN_ALL or len(self.graph.nodes) > MAX_NODES:
            self.refuse(f"it takes over {MAX_LINES_IN_ALL:,} lines or {MAX_NODES:,} operations")
        if self._lines > self._last_line:
            self.cut_off(f"a path does not end within {MAX_LINES:,} lines")
        return self._on_line

    def _describe(self, error: BaseException) -> str:
        with self.writing_text():
            text = " ".join(str(error).split())[:120]
        where = source_lines.origin(error)
        if isinstance(error, Unsupported):
            return f"{text} is not supported ({where})"
        return f"on symbolic values it raises {type(error).__name__}: {text} ({where})"
