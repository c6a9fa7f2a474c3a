"""Traces a step once for all joint actions, with a symbol for each component of the action.

The paths through each region of the code are joined, so ten carts with three branches each make
thirty short runs and not 59,049. In the program, the components are noise variables. `JoinedTrace`
only joins the paths, for a step that is run on points and not proven.
"""

import functools
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.traced.trace import StateForm, Trace
from shieldgym.arrays import Floats
from shieldgym.models.noise import Choice, Noise
from shieldgym.spec.components import Components
from shieldgym.tracing.containers import Log
from shieldgym.tracing.hidden import Changes, Hidden
from shieldgym.tracing.joins.sandbox import JoiningSandbox
from shieldgym.tracing.joins.tracer import JoiningTracer
from shieldgym.tracing.joins.values import BLURRED
from shieldgym.tracing.programs.program import Tree, roots
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.slots import Slot
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

_MOST_RUNS = 64
"""More runs of the whole step than this mean that its paths still multiply."""


def component_name(index: int) -> str:
    """The name of the noise variable that stands for a component of the action."""
    return f"action[{index}]"


class JoinedTrace(Trace):
    """Joins the paths through each region of the step, so that they do not multiply."""

    tracer: JoiningTracer

    def __init__(
        self,
        stepped: HookSimulator,
        forms: dict[StateForm, None],
        changes: Changes,
        reads: Collection[str],
        tracer: Tracer,
        most_runs: float = math.inf,
    ) -> None:
        most_runs = min(most_runs, self._most_runs_for(stepped) * len(forms))
        super().__init__(stepped, forms, changes, reads, JoiningTracer(tracer), most_runs)
        self._most_runs = math.inf  # From here on, a run only follows one real step.

    def _most_runs_for(self, stepped: HookSimulator) -> int:
        return _MOST_RUNS * len(stepped.actions)

    def _new_hidden(self) -> Hidden:
        return _JoinedHidden(self.tracer, self.changes)

    def _new_sandbox(self) -> Sandbox:
        self.tracer.counters, self.tracer.must_fork = [self._draws.drawn], self._hidden.slots_behind
        stand_ins = self._draws.stand_in, self.disturbances.recall
        sandbox = JoiningSandbox(self.tracer, self._library, *stand_ins, self.changes.forms)
        self.tracer.begin(sandbox)
        return sandbox


class JointTrace(JoinedTrace):
    """Every action of ``stepped`` gets the same tree. They serve only to compare real steps."""

    def __init__(
        self,
        stepped: HookSimulator,
        forms: dict[StateForm, None],
        changes: Changes,
        reads: Collection[str],
        tracer: Tracer,
        most_runs: float = math.inf,
    ) -> None:
        components = Components.of(stepped.core.unwrapped.action_space)
        assert components is not None
        ranges = zip(components.starts, components.sizes, strict=True)
        self._components = [
            Choice(component_name(i), range(start, start + size))
            for i, (start, size) in enumerate(ranges)
        ]
        super().__init__(stepped, forms, changes, reads, tracer, most_runs)

    def _most_runs_for(self, stepped: HookSimulator) -> int:
        return _MOST_RUNS + 2 * len(self._components)

    @property
    def draws(self) -> bool:
        return len(self._draws.nodes) > len(self._components)

    def noise_at(self, state: Floats, action: int, shares: Floats) -> Floats:
        if self.draws:
            return super().noise_at(state, action, shares)
        values = dict(zip(self._components, np.ravel(self._actions[action]).tolist(), strict=True))
        return np.array([values.get(own, 0.0) for own in self._noise.values()])  # type: ignore[arg-type]

    def _explore(self, form: StateForm) -> list[Tree]:
        return [self.tracer.explore(functools.partial(self._step, form, 0))] * len(self._actions)

    def _declare(self, trees: list[Tree], drawn: dict[int, Noise]) -> dict[int, Noise]:
        """Each part declares its own noise, since all of it together is too much to sweep."""
        return {n: drawn[n] for n in self.tracer.graph.needed(roots(trees[0])) if n in drawn}

    def _action(self, sandbox: Sandbox, index: int) -> Any:
        example = self._actions[index]
        symbols = [
            self._draws.take(variable, example.dtype.type, value.item)
            for variable, value in zip(self._components, example.ravel(), strict=True)
        ]
        self._draws.drawn.clear()  # They do not count among the step's own draws.
        return sandbox.library.numpy.array(symbols, example.dtype).reshape(example.shape)


class _JoinedHidden(Hidden):
    """A slot that a join has made unknown, but for no container, is noted as holding ``...``.

    So a flag that is None on some paths and 0 on others is unknown when it is next read. It would
    otherwise count as an object of any kind, to which nothing may be done.
    """

    def recall(self, slot: Slot, value: Any, sandbox: Sandbox) -> Any:
        own = super().recall(slot, value, sandbox)
        if own is not ...:
            return own
        return Unknown(self._tracer, f"{BLURRED} (`{slot.name}`)", optional=True)

    def note(self, sandbox: Sandbox) -> None:
        super().note(_marked(sandbox))

    def note_end(self, sandbox: Sandbox) -> None:
        super().note_end(_marked(sandbox))

    def _stride(self, before: Any, now: Any) -> Any:
        """A log's writes are not undone between paths, so it cannot be shown to be a clock."""
        return None if isinstance(before, Log) else super()._stride(before, now)


def _marked(sandbox: Sandbox) -> Sandbox:
    assert isinstance(sandbox, JoiningSandbox)
    for slot, _, now in list(sandbox.slots()):
        if type(now) is Unknown and not now._shared and now._why.startswith(BLURRED):
            sandbox.replace(slot, ...)
    return sandbox
