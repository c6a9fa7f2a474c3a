"""What an environment remembers besides its state, and whether a step's result depends on it.

Each slot that steps or resets change is read as further inputs, which may have any value.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

from shieldgym.tracing import source_lines
from shieldgym.tracing.containers import Log
from shieldgym.tracing.forms import Form, contents, form_of, numbers_in
from shieldgym.tracing.number_types import NUMBERS, is_real
from shieldgym.tracing.programs.folding import rewritten
from shieldgym.tracing.programs.program import COMPARISONS, Leaf, Tree, branch, parts, roots
from shieldgym.tracing.sandbox import Sandbox, Slot
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import RAISES, Tracer
from shieldgym.tracing.unknown import Unknown

HIDDEN_STATE = "depends on hidden state"
_MOST_FORMS, _MOST_NUMBERS = 6, 64
_FIRST_INPUT = 2**20
_NONE = form_of(None)


class Changes:
    """The slots that change, with the forms that each has been seen in."""

    def __init__(self) -> None:
        self.forms: dict[Slot, dict[Form, Form]] = {}
        """By their outline."""
        self.real: set[Slot] = set()
        """Those that may hold a fraction."""
        self.by_reset: set[Slot] = set()
        self.at_end: dict[tuple[Slot, Form], None] = {}
        """What only an episode's last step changes, and the forms that it has before and after."""

    def add(self, slot: Slot, form: Form) -> None:
        forms = self.forms.setdefault(slot, {})
        if form == _NONE or not self.is_unbounded(slot):
            forms.setdefault(form.outline(), form)
            if any(map(is_real, form.kinds())):
                self.real.add(slot)

    def is_unbounded(self, slot: Slot) -> bool:
        """Whether its values cannot be listed form by form, as those of a growing list."""
        forms = self.forms[slot]
        sizes = {len(form.parts) for form in forms if form.tag in ("sequence", "table")}
        large = any("object" in f.tags() or len(f.kinds()) > _MOST_NUMBERS for f in forms)
        return large or len(sizes) > 1 or len(forms) > _MOST_FORMS

    @property
    def count(self) -> int:
        """How many facts are known. A pass that leaves this unchanged has found nothing new."""
        return sum(map(len, self.forms.values())) + len(self.real)


class Hidden:
    """Gives one tracer's runs their hidden inputs, and learns what the runs change."""

    def __init__(self, tracer: Tracer, changes: Changes) -> None:
        self._tracer, self._changes = tracer, changes
        self._inputs: dict[Any, int] = {}
        self._owners: dict[int, Slot] = {}
        self.fresh: dict[int, int] = {}
        """For each hidden input, the number that it is after a reset."""
        self._read_at: dict[Slot, str] = {}
        self._strides: defaultdict[Slot, set[Any]] = defaultdict(set)
        self._recalled: dict[Slot, Any] = {}

    def begin(self) -> None:
        self._recalled = {}

    def recall(self, slot: Slot, value: Any, sandbox: Sandbox) -> Any:
        """Any value that the slot may hold, if it is one that changes."""
        changes, tracer = self._changes, self._tracer
        if slot not in changes.forms:
            return NotImplemented
        self._read_at.setdefault(slot, source_lines.here())
        own = form_of(value)
        changes.add(slot, own)
        if changes.is_unbounded(slot):
            none = _NONE in changes.forms[slot] and self._input(slot, "none", int, value is None)
            self._recalled[slot] = None if none else self._log(slot, value, own)
            return self._recalled[slot]
        forms = [own, *(f for key, f in changes.forms[slot].items() if key != own.outline())]
        which, last = self._input(slot, "form", int, 0), len(forms) - 1
        index = next(
            (i for i in range(last) if tracer.decide("==", which.node, which.lift(i).node, 0)), last
        )
        fresh = enumerate(numbers_in(value, truths=False) if index == 0 else itertools.repeat(0))

        def number(kind: type) -> Symbol:
            place, start = next(fresh)
            return self._input(slot, (index, place), kind, start)

        form = forms[index].widened(itertools.repeat(slot in changes.real))
        self._recalled[slot] = form.build(number, sandbox)
        return self._recalled[slot]

    def note(self, sandbox: Sandbox) -> None:
        """Learn from a run after which the episode goes on."""
        for slot, before, now in sandbox.slots():
            if slot in self._recalled:
                self._strides[slot].add(self._stride(self._recalled[slot], now))
            if slot in self._changes.forms or _differs(before, now, sandbox):
                self._changes.add(slot, form_of(before))
                self._changes.add(slot, form_of(now, sandbox=sandbox))
        for slot in self._strides.keys() - self._recalled.keys():
            self._strides[slot].add(None)

    def note_end(self, sandbox: Sandbox) -> None:
        """Learn from a run that ends the episode."""
        for slot, before, now in sandbox.slots():
            if slot not in self._changes.forms and _differs(before, now, sandbox):
                forms = form_of(before), form_of(now, sandbox=sandbox)
                self._changes.at_end |= dict.fromkeys((slot, form) for form in forms)

    def dependence(
        self, tree: Tree, outputs: Sequence[int], excused: Callable[[bool, Tree], bool]
    ) -> Slot | None:
        """A slot on which some of the outputs depend, if there is one.

        The last two outputs are ``terminated`` and ``truncated``. Where hidden values alone end
        the episode, ``excused(whether they are clocks, the tree there)`` may let that pass.
        """
        graph = self._tracer.graph

        def ends(side: Tree) -> bool:
            leaves = [part for part in parts(side) if isinstance(part, Leaf) and part != RAISES]
            return all(any(map(graph.constant, leaf.outputs[-2:])) for leaf in leaves)

        def kept(part: Tree) -> Tree:
            if isinstance(part, Leaf):
                return part if part.tag < 0 else Leaf(tuple(part.outputs[i] for i in outputs))
            if slots := self._read_by([part.left, part.right]):
                test: Any = rewritten(graph, Leaf((part.left, part.right)), self.fresh)
                if None not in (values := [graph.constant(node) for node in test.outputs]):
                    holds = COMPARISONS[part.op](*values)  # type: ignore[arg-type]
                    usual, other = (part.holds, part.fails) if holds else (part.fails, part.holds)
                    clocks = all(map(self._is_clock, slots))
                    if other == RAISES or (ends(other) and excused(clocks, other)):
                        return kept(usual)
            return branch(graph, part.op, part.left, part.right, kept(part.holds), kept(part.fails))

        slots = self._read_by(roots(kept(tree))) if self._owners else []
        return slots[0] if slots else None

    def describe(self, slot: Slot, what: str) -> str:
        verb = "reset draws anew" if slot in self._changes.by_reset else "step changes"
        return (
            f"{what} {HIDDEN_STATE}: `{slot.name}`, which {verb} and which is not part "
            f"of the state ({self._read_at[slot]})"
        )

    def _read_by(self, nodes: Collection[int]) -> list[Slot]:
        needed = self._tracer.graph.needed(list(nodes))
        return [self._owners[node] for node in needed if node in self._owners]

    def _is_clock(self, slot: Slot) -> bool:
        """Whether every step moves it on by the same amount."""
        return len(self._strides[slot]) == 1 and all(self._strides[slot])

    def _stride(self, before: Any, now: Any) -> Any:
        if isinstance(before, Log):
            return now is before and len(before._writes)
        if not (isinstance(before, Symbol) and isinstance(now, Symbol)):
            return None
        graph = self._tracer.graph
        op, args, _ = graph.nodes[now.node]
        op, args, _ = graph.nodes[args[0]] if op in ("below", "float32") else (op, args, 0.0)
        moves = op in ("+", "-") and args[0] == before.node and graph.constant(args[1])
        return (op, args[1]) if moves else None

    def _input(self, slot: Slot, place: Any, kind: type, fresh: Any) -> Symbol:
        index = self._inputs.setdefault((slot, place, kind), _FIRST_INPUT + len(self._inputs))
        node = self._tracer.input(index, not is_real(kind))
        self._owners[node], self.fresh[node] = slot, self._tracer.graph.number(fresh)
        return Symbol(self._tracer, node, kind)

    def _log(self, slot: Slot, value: Any, form: Form) -> Unknown:
        why = self.describe(slot, "the step")
        if not hasattr(value, "__len__"):
            return Unknown(self._tracer, why, shared=not isinstance(value, NUMBERS))
        reads = itertools.count()

        def unknown(length: bool) -> Symbol:
            if length:
                return self._input(slot, ("length", next(reads)), int, len(value))
            return self._input(slot, next(reads), float, 0)

        counts = isinstance(value, Counter) or getattr(value, "default_factory", 0) in (int, float)
        return Log(
            self._tracer, why, unknown, counts or (form.tag == "array" and len(form.layout) == 1)
        )


def _differs(before: Any, now: Any, sandbox: Sandbox) -> bool:
    def identity(value: Any) -> int:
        return id(sandbox.originals.get(id(value), value))

    return bool(contents(before, identity) != contents(now, identity))
