"""What an environment remembers besides its state, and whether a step's result depends on it.

Each slot that steps or resets change is read as further inputs, which may have any value. So is a
slot that shares its memory with one that a step edits.
"""

import copy
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from shieldgym.tracing import source_lines
from shieldgym.tracing.aliases import Alias, Edits, aliases_among, overlap
from shieldgym.tracing.containers import Log
from shieldgym.tracing.forms import Form, contents, form_of, numbers_in
from shieldgym.tracing.number_types import NUMBERS, is_real
from shieldgym.tracing.programs.folding import rewritten
from shieldgym.tracing.programs.program import COMPARISONS, Leaf, Tree, branch, parts, roots
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import HIDDEN_STATE, REDRAWN, Slot
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import RAISES, Tracer
from shieldgym.tracing.unknown import Unknown

_MOST_FORMS, MOST_NUMBERS = 6, 64
_FIRST_INPUT = 2**20
_NONE = form_of(None)


class Parameter(NamedTuple):
    """A value that only `reset` changes, and the range of each of its numbers."""

    path: tuple[str, ...]
    form: Form
    lows: list[float]
    highs: list[float]
    is_series: bool
    """Whether it is a long series, whose entries all have one range."""


class Changes:
    """The slots that change, with the forms that each has been seen in."""

    def __init__(self) -> None:
        self.forms: dict[Slot, dict[Form, Form]] = {}
        """The forms of each slot, keyed by their outline."""
        self.real: set[Slot] = set()
        """The slots that may hold a fraction."""
        self.by_reset: set[Slot] = set()
        self.at_end: dict[tuple[Slot, Form], None] = {}
        """What only an episode's last step changes, and the forms that it has before and after."""
        self.parameters: dict[Slot, Parameter] = {}
        self.written: set[Slot] = set()
        """The slots that seemed to be parameters until a path of the step wrote to them."""
        self.supposed: set[Slot] = set()
        """The constants that are only supposed to change, to see what depends on them."""
        self.aliases: set[Alias] = set()
        self.shares_observation = False
        """Whether `step` may return an observation that shares memory with a slot."""

    def copy(self) -> "Changes":
        own = Changes()
        vars(own).update({name: copy.copy(value) for name, value in vars(self).items()})
        own.forms = {slot: dict(forms) for slot, forms in self.forms.items()}
        return own

    def add(self, slot: Slot, form: Form) -> None:
        forms = self.forms.setdefault(slot, {})
        if form == _NONE or not self.is_unbounded(slot):
            forms.setdefault(form.outline(), form)
            if any(map(is_real, form.kinds())):
                self.real.add(slot)

    def is_unbounded(self, slot: Slot) -> bool:
        """Whether a slot takes too many forms to list, as a growing list does."""
        forms = self.forms[slot]
        sizes = {len(form.parts) for form in forms if form.tag in ("sequence", "table")}
        large = any("object" in f.tags() or len(f.kinds()) > MOST_NUMBERS for f in forms)
        return large or len(sizes) > 1 or len(forms) > _MOST_FORMS

    @property
    def count(self) -> int:
        """How many facts are known. A pass that leaves this unchanged has found nothing new."""
        slots = len(self.forms) + sum(map(len, self.forms.values()))
        return slots + len(self.real) + len(self.aliases) + len(self.written)


class Hidden:
    """Gives one tracer's runs their hidden inputs, and records what the runs change."""

    def __init__(self, tracer: Tracer, changes: Changes) -> None:
        self._tracer, self._changes = tracer, changes
        self._inputs: dict[Any, int] = {}
        self._owners: dict[int, Slot] = {}
        self.fresh: dict[int, int] = {}
        """For each hidden input, the number that it is after a reset."""
        self._read_at: dict[Slot, str] = {}
        self._strides: defaultdict[Slot, set[Any]] = defaultdict(set)
        self._recalled: dict[Slot, Any] = {}
        self.read: set[Slot] = set()
        """Every slot that a run has read, whether it changes or not."""
        self.edits_state: Slot | None = None
        """A slot through which a run changed the state in place."""
        self._aliased = {alias.slot for alias in changes.aliases}
        self._edits: dict[Slot, Edits | None] = {}
        self._state: set[Slot] = set()

    def begin(self) -> None:
        self._recalled, self._edits = {}, {}

    def watch_state(self, sandbox: Sandbox, values: Sequence[Any]) -> None:
        """The run has been given these values as its state."""
        for slot, _, now in sandbox.slots() if self._aliased else ():
            if slot in self._aliased and overlap(now, values):
                self._state.add(slot)
                self._edits[slot] = Edits(now)

    def note_observation(self, sandbox: Sandbox, observation: Any) -> None:
        if not self._changes.shares_observation:
            held = [now for _, _, now in sandbox.slots()]
            self._changes.shares_observation = overlap(observation, held)

    def recall(self, slot: Slot, value: Any, sandbox: Sandbox) -> Any:
        """What a run reads from a slot: any value that it may hold, if it is one that changes."""
        self.read.add(slot)
        own = self._any_value(slot, value, sandbox)
        if slot in self._aliased:
            unbounded = own is not NotImplemented and self._changes.is_unbounded(slot)
            own = sandbox.copy(value) if own is NotImplemented else own
            self._edits[slot] = None if unbounded else Edits(own)
        return own

    def _any_value(self, slot: Slot, value: Any, sandbox: Sandbox) -> Any:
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
        """Record what a run changed, if the episode goes on after it."""
        self._note_edits()
        self._changes.aliases.update(aliases_among((s, now) for s, _, now in sandbox.slots()))
        for slot, before, now in sandbox.slots():
            if slot in self._recalled:
                self._strides[slot].add(self._stride(self._recalled[slot], now))
            if slot in self._changes.forms or _differs(before, now, sandbox):
                self._changes.add(slot, form_of(before))
                self._changes.add(slot, form_of(now, sandbox=sandbox))
        for slot in self._strides.keys() - self._recalled.keys():
            self._strides[slot].add(None)

    def note_end(self, sandbox: Sandbox) -> None:
        """Record what a run changed, if it ends the episode."""
        self._note_edits()
        for slot, before, now in sandbox.slots():
            if slot not in self._changes.forms and _differs(before, now, sandbox):
                forms = form_of(before), form_of(now, sandbox=sandbox)
                self._changes.at_end |= dict.fromkeys((slot, form) for form in forms)

    def _note_edits(self) -> None:
        """What a run has edited in place has changed for every other slot that holds it too."""
        for slot, edits in self._edits.items():
            depths = {False} if edits is None else edits.found()
            for alias in self._changes.aliases if depths else ():
                if alias.slot == slot and alias.nested in depths:
                    self._changes.forms.setdefault(alias.other, {})
                    if alias.other in self._state:
                        self.edits_state = min(self.edits_state or slot, slot, key=_name)

    def deciding(
        self, tree: Tree, outputs: Sequence[int], excused: Callable[[bool, Tree], bool]
    ) -> list[int]:
        """The nodes that decide some of the outputs.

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
            if slots := self.slots_behind([part.left, part.right]):
                test: Any = rewritten(graph, Leaf((part.left, part.right)), self.fresh)
                if None not in (values := [graph.constant(node) for node in test.outputs]):
                    holds = COMPARISONS[part.op](*values)  # type: ignore[arg-type]
                    usual, other = (part.holds, part.fails) if holds else (part.fails, part.holds)
                    clocks = all(map(self._is_clock, slots))
                    if other == RAISES or (ends(other) and excused(clocks, other)):
                        return kept(usual)
            return branch(graph, part.op, part.left, part.right, kept(part.holds), kept(part.fails))

        return roots(kept(tree)) if self._owners else []

    def describe(self, slot: Slot, what: str) -> str:
        verb = REDRAWN if slot in self._changes.by_reset else "step changes"
        name = slot.name if slot.name.isidentifier() else f"a cached result for {slot.name}"
        return (
            f"{what} {HIDDEN_STATE}: `{name}`, which {verb} and which is not part "
            f"of the state ({self._read_at[slot]})"
        )

    def slots_behind(self, nodes: Collection[int]) -> list[Slot]:
        """The changing slots from which the nodes are computed."""
        needed = self._tracer.graph.needed(list(nodes))
        return [self._owners[node] for node in needed if node in self._owners]

    def _is_clock(self, slot: Slot) -> bool:
        """Whether every step advances a slot by the same amount."""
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


def _name(slot: Slot) -> str:
    return slot.name


def _differs(before: Any, now: Any, sandbox: Sandbox) -> bool:
    def identity(value: Any) -> int:
        return id(sandbox.originals.get(id(value), value))

    return bool(contents(before, identity) != contents(now, identity))
