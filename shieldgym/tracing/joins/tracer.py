"""A tracer that explores each region of a step by itself, and goes on from it along one path.

It runs a region along each of its paths, and undoes what each did. Then every place that one of
them changed gets a value that selects among theirs. Nothing is approximated but what becomes
unknown. A region that cannot be undone or joined is run like any other code, and forks.
"""

import contextlib
import types
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from shieldgym.tracing.joins.heap import CannotJoin, Heap
from shieldgym.tracing.joins.sandbox import JoiningSandbox
from shieldgym.tracing.joins.values import Joiner
from shieldgym.tracing.programs.folding import selection
from shieldgym.tracing.programs.program import UNKNOWN, Leaf, NotTraceable, Tree, parts
from shieldgym.tracing.slots import Slot
from shieldgym.tracing.tracer import Tracer

_OF_A_RUN = ("_script", "_answers", "_detours", "_picked", "ranges", "_lines_asked", "catching")
_OF_A_RUN += ("_unknowns_met", "_unhooked", "_interruption", "_last_line")  # type: ignore[assignment]


class _Late(CannotJoin):
    """The region needs slots that were not copied before it began."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = slots


class JoiningTracer(Tracer):
    joins = True

    def __init__(self, like: Tracer) -> None:
        super().__init__(False, like.patience, like.merging, like.sites)
        self.counters: list[Counter[Any]] = []
        """What else counts events along a path. Each region counts by itself."""
        self.must_fork: Callable[[list[int]], Any] = lambda nodes: False
        """Whether a single choice has to stay a branch, given the nodes that it compares."""
        self._needs: defaultdict[Any, dict[Slot, None]] = defaultdict(dict)
        self._regions = 0

    def begin(self, sandbox: JoiningSandbox) -> None:
        """A run of the whole step begins in this sandbox."""
        self._sandbox, self._regions = sandbox, 0

    def joined(self, compute: Callable[[], Any]) -> Any:
        if self.point is not None or self.may_catch:
            return compute()
        results: dict[int, Any] = {}

        def path() -> Leaf:
            results[len(results)] = compute()
            return Leaf((len(results) - 1,))

        try:
            tree = self._paths(path)
            value = Joiner(self, tree, None, blurs=True).value(results)
        except CannotJoin:
            return compute()
        self._go_on(tree)
        return value

    def region(self, body: Callable[[], Any], repeats: bool) -> Any:
        """Run a region, which ``repeats`` if it is part of a loop."""
        if self.may_catch or (self.scope and not repeats):
            return body()
        with self._own_scope() as rewind:
            needs = self._needs[body.__code__.co_firstlineno, self.scope]
            while self.point is None:
                self._sandbox.load(needs)
                try:
                    tree, value = self._join(body, repeats, rewind)
                except _Late as late:
                    if needs.keys() >= set(late.slots):
                        break
                    needs |= dict.fromkeys(late.slots)
                except CannotJoin:
                    break
                else:
                    self._go_on(tree)
                    return value
            rewind()
            return body()

    @contextlib.contextmanager
    def _own_scope(self) -> Iterator[Callable[[], None]]:
        """Within the block, draws and unknown values are numbered as those of a new region."""
        outer, number = self.scope, self._regions
        counts = [(own, own.copy()) for own in (self._unknowns_met, *self.counters)]

        def rewind() -> None:
            self._regions = 0
            for counter, before in counts:
                counter.clear()
                counter.update(before)

        self.scope = (*outer, number)
        try:
            yield rewind
        finally:
            rewind()
            self.scope, self._regions = outer, number + 1

    def _join(
        self, body: Callable[[], Any], repeats: bool, rewind: Callable[[], None]
    ) -> tuple[Tree, Any]:
        """The paths of a region and its joined result. If this raises, nothing has changed."""
        sandbox = self._sandbox
        heap, mark = Heap([body, *sandbox.roots()]), sandbox.mark()
        results: dict[int, Any] = {}
        changes: dict[int, Any] = {}

        def undo() -> None:
            heap.restore()
            sandbox.forget_since(mark)
            rewind()

        def path() -> Leaf:
            undo()
            try:
                result = body()
            finally:
                if (late := sandbox.read_since(mark)) or sandbox.has_copied_since(mark):
                    raise _Late(late)
            number = len(results)
            results[number], changes[number] = result, heap.changes()
            return Leaf((number,))

        try:
            tree = self._paths(path)
            if isinstance(tree, Leaf):
                return tree, results[0]
            tests = [
                node for part in parts(tree) if not isinstance(part, Leaf) for node in part[1:3]
            ]
            if not repeats and self.must_fork(tests):
                raise CannotJoin
            undo()
            return tree, self._merged(Joiner(self, tree, heap, repeats), heap, changes, results)
        except CannotJoin:
            undo()
            raise

    def _merged(
        self, joiner: Joiner, heap: Heap, changes: dict[int, Any], results: dict[int, Any]
    ) -> Any:
        changed = {key: entry[:2] for own in changes.values() for key, entry in own.items()}
        value = joiner.value(results)
        # A local variable is often dead, so it should not be the one to claim a new object.
        for container, before in sorted(changed.values(), key=_is_variable):
            key = id(container)
            contents = {p: own[key][2] if key in own else before for p, own in changes.items()}
            if issubclass(type(container), dict):
                names = [{k for k in own.keys if type(k) is str} for own in contents.values()]
                if some := set.union(*names) - set.intersection(*names):
                    raise _Late(self._sandbox.slots_in(container, some))
            joiner.container(container, contents, heap.dtypes.get(key))
        joiner.write()
        return value

    def _paths(self, path: Callable[[], Leaf]) -> Tree:
        """Explore a function in the middle of a run, assuming nothing of that run's answers."""
        outer, lines = {name: getattr(self, name) for name in _OF_A_RUN}, self._lines

        def inner() -> Leaf:
            self._unknowns_met, self._unhooked = outer["_unknowns_met"], outer["_unhooked"]
            return path()

        try:
            return self.explore(inner)
        except NotTraceable:
            raise CannotJoin from None  # If the code is at fault, it fails again when it forks.
        finally:
            vars(self).update(outer)
            self._last_line += self._lines - lines

    def _go_on(self, tree: Tree) -> None:
        """Fork only on whether one of the joined paths has failed."""
        for node, bounds in self.given.items():
            self.ranges.assume(node, bounds)
        failures = {part.tag for part in parts(tree) if isinstance(part, Leaf) and part.tag < 0}
        if not failures:
            return
        graph = self.graph
        failed = selection(graph, tree, lambda leaf: graph.number(leaf.tag < 0))
        assert failed is not None
        if not self.decide("==", failed, graph.number(0)):
            if UNKNOWN in failures:
                self.cut_off("a path could not be followed")
            raise ValueError("one of its paths raises an error")


def _is_variable(entry: tuple[Any, Any]) -> bool:
    return type(entry[0]) is types.CellType
