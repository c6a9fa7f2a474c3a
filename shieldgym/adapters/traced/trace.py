"""Runs a hook, or an environment's ``step``, on symbols, and makes one program of all its paths."""

import copy
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.paths import assign, value_at
from shieldgym.adapters.state import StateSetter
from shieldgym.adapters.traced.declared_noise import declare
from shieldgym.adapters.traced.disturbances import Disturbances
from shieldgym.adapters.traced.random_draws import Draws
from shieldgym.adapters.traced.ranged_action import RangedAction
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import MAX_NOISE_VARIABLES
from shieldgym.models.noise import Choice, Noise
from shieldgym.spec.rules.info import info_entry
from shieldgym.tracing import source_lines
from shieldgym.tracing.arrays import Array
from shieldgym.tracing.forms import Form, form_of, numbers_in
from shieldgym.tracing.hidden import Changes, Hidden
from shieldgym.tracing.number_types import is_real, is_truth
from shieldgym.tracing.programs.folding import folded, rewritten
from shieldgym.tracing.programs.program import (
    Leaf,
    NotTraceable,
    Program,
    Tree,
    branch,
    parts,
    roots,
)
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import HIDDEN_STATE, Slot
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import unknown_in

StateForm = tuple[Form, ...]
"""The form of each attribute that holds the state."""

PRECISION = "precision"
"""The name of the noise that picks the state's types, such as float32, if those matter."""
STANDSTILL = "<standstill>"
"""It is among a rule's names if a step that leaves a safe state as it was may break the rule."""
_MOST_FORMS = 24


class Trace:
    """One pass over every action, and over every form that the state is known to take.

    It adds to ``forms`` and ``changes`` what it sees. ``reads`` are the names in the rule.
    """

    def __init__(
        self,
        stepped: HookSimulator,
        forms: dict[StateForm, None],
        changes: Changes,
        reads: Collection[str],
        tracer: Tracer,
        most_runs: float = math.inf,
    ) -> None:
        self.changes, self.runs, self._most_runs = changes, 0, most_runs
        self._stepped, self._all_forms, self._reads, self.tracer = stepped, forms, reads, tracer
        self._library = Library(tracer)
        self._draws, self._hidden = Draws(tracer, self._library), self._new_hidden()
        self.disturbances = Disturbances(tracer, self._draws, self._hidden, changes)
        self._actions = stepped.actions.for_env(stepped.core.unwrapped.action_space)
        self._size = len(stepped.variables)
        self.sets_state = isinstance(stepped.hook, StateSetter)
        self.where = source_lines.definition(stepped.core.step if self.sets_state else stepped.hook)
        tracer.where = self.where
        self.judges_reward = self.has_reward = "reward" in reads
        self.reports_step = self.sets_state
        """Whether the traced code returns a reward and ``terminated``."""
        kinds = [[kind for form in own for kind in form.kinds()] for own in forms]
        if any(len(own) != self._size for own in kinds) or len(forms) > _MOST_FORMS:
            raise NotTraceable(f"the state changes its size, or has too many types ({self.where})")
        self.whole = [not any(map(is_real, column)) for column in zip(*kinds, strict=True)]
        """The entries of the state that are whole numbers in every form."""
        self._inputs = [tracer.input(i, whole) for i, whole in enumerate(self.whole)]
        self._ranged = None
        if (ranges := stepped.actions.ranges) is not None:
            self._ranged = RangedAction(tracer, ranges, self._size, self._actions[0])
        self._forms = list(dict.fromkeys(map(self._widened, forms)))
        self._trees = {form: self._explore(form) for form in self._forms}
        self._noise: dict[int, Noise] = {}

    def finish(self) -> tuple[Program, tuple[Noise, ...]]:
        """The program and its noise, unless a result depends on hidden state."""
        graph, size = self.tracer.graph, self._size
        self._require_nothing_hidden()
        lean = self._fresh(with_reward=False)
        fresh = self._fresh(with_reward=True)
        # A reward that the rule ignores must not cost the proof, nor add noise.
        self.has_reward = self.judges_reward or self._sources(fresh) <= self._sources(lean)
        fresh = fresh if self.has_reward else lean
        drawn = {node: variable for (variable, _), node in self._draws.nodes.items()}
        *others, trees = distinct = self._distinct(fresh)
        if others:
            which = graph.noise(len(drawn), whole=True)
            drawn[which] = Choice(PRECISION, range(len(distinct)))
            for index, own in reversed(list(enumerate(others))):
                sides = zip(own, trees, strict=True)
                trees = [branch(graph, "<=", which, graph.number(index), *pair) for pair in sides]
        self._noise = self._declare(trees, drawn)
        shares: dict[int, Noise] = {}
        if self._ranged is not None:
            trees, shares = self._ranged.spread(trees[0], len(drawn))
        noise, width = self._noise | shares, len(self._stepped.output_names)
        if shares and len(noise) > MAX_NOISE_VARIABLES:
            raise NotTraceable(f"it has too many random draws ({self.where})")
        program = self.tracer.program(trees, size, len(drawn) + len(shares), width)
        return program.keeping(range(width), list(noise)), tuple(noise.values())

    @property
    def draws(self) -> bool:
        return bool(self._draws.nodes)

    @property
    def has_memory(self) -> bool:
        """Whether the next state or the episode's end depends on hidden state in any way."""
        hidden, outputs = self._hidden, [*range(self._size), self._size + 1, self._size + 2]
        trees = (tree for own in self._trees.values() for tree in own)
        return any(
            hidden.slots_behind(hidden.deciding(tree, outputs, lambda *_: False)) for tree in trees
        )

    def noise_at(self, state: Floats, action: int, shares: Floats) -> Floats:
        """The noise that the real step would draw now, from its generators; then the shares."""
        point: dict[int, Any] = dict(zip(self._inputs, state.tolist(), strict=True))
        point |= {node: self.tracer.graph.constant(x) for node, x in self._hidden.fresh.items()}
        point |= self._ranged.point(action, shares) if self._ranged else {}
        if self._draws.nodes:
            self.tracer.follow(functools.partial(self._step, self._forms[0], action), point)
        drawn = [point.get(node, variable.sweep()[0]) for node, variable in self._noise.items()]
        return np.array([*drawn, *shares])

    def _new_hidden(self) -> Hidden:
        return Hidden(self.tracer, self.changes)

    def _explore(self, form: StateForm) -> list[Tree]:
        """A tree for each action."""
        actions = range(1 if self._ranged else len(self._actions))
        return [self.tracer.explore(functools.partial(self._step, form, a)) for a in actions]

    def _declare(self, trees: list[Tree], drawn: dict[int, Noise]) -> dict[int, Noise]:
        return declare(self.tracer.graph, trees, drawn, self.where)

    def _new_sandbox(self) -> Sandbox:
        stand_ins = self._draws.stand_in, self.disturbances.recall
        return Sandbox(self.tracer, self._library, *stand_ins, self.changes.forms)

    def _action(self, sandbox: Sandbox, index: int) -> Any:
        """The action as the step in the sandbox takes it."""
        if self._ranged is not None:
            return self._ranged.symbols(sandbox)
        return sandbox.copy(copy.copy(self._actions[index]))

    def _fresh(self, with_reward: bool) -> dict[StateForm, list[Tree]]:
        """The trees, with the hidden values as reset leaves them, and without ``truncated``."""
        graph, size = self.tracer.graph, self._size

        def wanted(leaf: Leaf) -> Leaf:
            if leaf.tag < 0:
                return leaf
            reward = leaf.outputs[size] if with_reward else graph.number(0)
            return Leaf(
                (*leaf.outputs[:size], reward, leaf.outputs[size + 1], *leaf.outputs[size + 3 :])
            )

        return {
            form: [rewritten(graph, tree, self._hidden.fresh, wanted) for tree in trees]
            for form, trees in self._trees.items()
        }

    def _sources(self, trees: dict[StateForm, list[Tree]]) -> set[int]:
        """The noise, and the values that could not be read, on which trees depend."""
        nodes = [node for own in trees.values() for tree in own for node in roots(tree)]
        return set(self.tracer.graph.needed(nodes)) & {
            *self._draws.nodes.values(),
            *self.tracer.unknowns,
        }

    def _widened(self, form: StateForm) -> StateForm:
        real = (not whole for whole in self.whole)
        return tuple(part.widened(real) for part in form)

    def _distinct(self, trees: dict[StateForm, list[Tree]]) -> list[list[Tree]]:
        """The trees of each form, less those that equal another form's on its rounded state."""
        graph = self.tracer.graph

        def narrow(form: StateForm) -> list[int]:
            kinds = [kind for part in form for kind in part.kinds()]
            return [n for n, kind in zip(self._inputs, kinds, strict=True) if kind is np.float32]

        kept: list[list[Tree]] = []
        for form in sorted(trees, key=lambda form: len(narrow(form))):
            rounded = {node: graph.apply("float32", node) for node in narrow(form)}
            if not any(
                [rewritten(graph, t, rounded) for t in other] == trees[form] for other in kept
            ):
                kept.append(trees[form])
        return kept

    @property
    def noise_nodes(self) -> Collection[int]:
        """The noise that the finished program reads."""
        return self._noise.keys()

    @property
    def slots_read(self) -> set[Slot]:
        return self._hidden.read

    def deciding_slots(self) -> set[Slot]:
        """The changing slots on which a judged output depends. It may raise `NotTraceable`."""
        nodes = [node for _, own in self._judged() for node in own]
        if self.tracer.cut or self.tracer.unknowns.keys() & self.tracer.graph.needed(nodes):
            raise NotTraceable("a part of the step could not be traced")
        return set(self._hidden.slots_behind([*nodes, *self.disturbances.indices_behind(nodes)]))

    def _require_nothing_hidden(self) -> None:
        hidden = self._hidden
        if hidden.edits_state is not None:
            raise NotTraceable(
                f"the next state {HIDDEN_STATE}: `{hidden.edits_state.name}`, which shares its "
                f"memory with the state and which step changes in place ({self.where})"
            )
        for what, nodes in self._judged():
            if slots := hidden.slots_behind(nodes):
                raise NotTraceable(hidden.describe(slots[0], what))

    def _judged(self) -> Iterator[tuple[str, list[int]]]:
        """Each output that a proof relies on, in words, and the nodes that decide it."""
        size, hidden = self._size, self._hidden
        unmoved = [{n, folded(self.tracer.graph, "float32", n)} for n in self._inputs]

        def stays(clocks: bool, side: Tree) -> bool:
            if STANDSTILL in self._reads:
                return False
            leaves = (part for part in parts(side) if isinstance(part, Leaf))
            return all(all(map(operator.contains, unmoved, leaf.outputs)) for leaf in leaves)

        def is_time_limit(clocks: bool, side: Tree) -> bool:
            leaves = (part for part in parts(side) if isinstance(part, Leaf) and part.tag >= 0)
            ends = (node for leaf in leaves for node in leaf.outputs[size + 1 : size + 3])
            return clocks and all(map(self.tracer.graph.constant, ends))

        judged, infos = "terminated" in self._reads, self._stepped.info_names
        checks = [
            ("the next state", range(size), stays),
            ("`terminated`", [size + 1], is_time_limit if judged else lambda *_: True),
            *[("the reward", [size], lambda *_: False)] * self.judges_reward,
            *[(name, [i], lambda *_: False) for i, name in enumerate(infos, size + 3)],
        ]
        for tree in (tree for trees in self._trees.values() for tree in trees):
            for what, outputs, excused in checks:
                yield what, hidden.deciding(tree, outputs, excused)

    def _step(self, form: StateForm, action: int) -> Leaf:
        """One run. Its outputs are the next state, the reward, terminated, truncated and info."""
        tracer, inputs = self.tracer, iter(self._inputs)

        def number(kind: type) -> Any:
            value = Symbol(tracer, next(inputs), kind)
            return (
                kind(bool(value))
                if is_truth(kind)
                else value.fitted(kind)
                if is_real(kind)
                else value
            )

        self._draws.begin()
        self._hidden.begin()
        self.runs += 1
        if self.runs > self._most_runs:
            tracer.refuse("it has too many paths")
        sandbox = self._new_sandbox()
        self.disturbances.begin(sandbox)
        values = [part.build(number, sandbox) for part in form]
        call = self._set_and_step if self.sets_state else self._call_hook
        after, reward, *ends, info = call(sandbox, values, self._action(sandbox, action))
        if (unknown := unknown_in(after)) is not None:
            tracer.stop(unknown._why)
        successor = [Symbol.of(tracer, x).cast(float).node for x in numbers_in(after)]
        if len(successor) != self._size:
            tracer.refuse(f"the next state is not {self._size} numbers")
        ends = [bool(end) for end in ends]
        self.disturbances.end(sandbox)
        if any(ends) and tracer.point is None:
            self._hidden.note_end(sandbox)
        elif tracer.point is None:
            self._hidden.note(sandbox)
            if self.sets_state:
                self._all_forms[tuple(form_of(value, True, sandbox) for value in after)] = None
        gain = self._number("the reward", reward)
        reported = [self._reported(name, info) for name in self._stepped.info_names]
        return Leaf((*successor, gain, *map(tracer.graph.number, ends), *reported))

    def _number(self, what: str, value: Any) -> int:
        numbers = numbers_in(value) if (unknown := unknown_in(value)) is None else [unknown]
        if len(numbers) != 1:
            self.tracer.refuse(f"{what} is not one number")
        return Symbol.of(self.tracer, numbers[0]).cast(float).node

    def _reported(self, name: str, info: Any) -> int:
        try:
            return self._number(name, info_entry(name, info))
        except ShieldGymError:
            self.tracer.refuse(f"a step may not report {name}")

    def _set_and_step(self, sandbox: Sandbox, values: list[Any], action: Any) -> Iterable[Any]:
        setter: Any = self._stepped.hook
        core = sandbox.copy(setter.core)
        for name, value in zip(setter.names, values, strict=True):
            assign(name, core, value)
        self._hidden.watch_state(sandbox, values)
        observation, *report = sandbox.copy(setter.outer).step(action)
        self._hidden.note_observation(sandbox, observation)
        return [value_at(name, core) for name in setter.names], *report

    def _call_hook(self, sandbox: Sandbox, values: list[Any], action: Any) -> Iterable[Any]:
        stepped, (state,) = self._stepped, values
        if stepped.batched:
            state, action = state.reshape(1, -1), sandbox.library.numpy.array([action])
        result = sandbox.copy(stepped.hook)(state, action)
        triple = isinstance(result, tuple) and len(result) == 3
        if triple and (self._size == 1 or isinstance(result[0], Array | tuple | list)):
            self.reports_step = True
            return *result, False, {}
        return result, 0.0, False, False, {}
