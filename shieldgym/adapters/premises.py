"""What a new shield relies on: its model's constants, and whether that model can be trusted."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from shieldgym.adapters.constants.recording import Constant, constants_in, records_of
from shieldgym.adapters.environment import Environment
from shieldgym.adapters.exploration import Exploration, reach_of
from shieldgym.adapters.inspection import effects
from shieldgym.adapters.inspection.references import Found, Path, Reach
from shieldgym.adapters.inspection.source import read_names, written_names
from shieldgym.adapters.layers import (
    STEP_METHODS,
    Env,
    active_wrappers,
    render_mode_matters,
    roots_of,
)
from shieldgym.adapters.private_copy import wrapped_copy
from shieldgym.adapters.state import StateSource, state_names
from shieldgym.adapters.table import TableSimulator
from shieldgym.adapters.table_check import departure_from_table
from shieldgym.adapters.traced.simulator import TracedSimulator
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import CompiledModel
from shieldgym.shields.constants import WRAPPERS, path_text
from shieldgym.tracing.slots import HIDDEN_STATE

_MODEL_METHODS = ("simulate_from", "simulate_from_batch")
_TABLES = ("P", "get_transition_matrix", "get_successor_states_dict")


class Premises(NamedTuple):
    constants: list[dict[str, Any]]
    """As the provenance keeps them."""
    doubt: str | None
    """Why nothing that is computed from the model may be called proven, as a clause."""


def premises_of(environment: Environment, proven: bool, may_step: bool) -> Premises:
    """Doubts are looked for only if the shield is ``proven``.

    Unless it ``may_step``, it steps no environment that has a hook or a `simulate` for that.
    """
    inspection = _Inspection(environment, may_step)
    constants = [*inspection.of_model(), *inspection.of_rule()]
    unchecked = {"action_space"}  # A wrapper refuses other actions outright.
    if not render_mode_matters(environment.real):
        unchecked.add("render_mode")
    constants = [constant for constant in constants if constant.path[0] not in unchecked]
    records = [*records_of(constants), inspection.of_wrappers()]
    return Premises(records, next(inspection.doubts(), None) if proven else None)


def constants_of_step(
    env: Env, actions: Sequence[Any], source: StateSource
) -> list[dict[str, Any]]:
    """Records of the values that `step` names, and that neither it nor `reset` changes."""
    found = Exploration(wrapped_copy(env), (), actions)
    step = Reach(roots_of(found.twin), STEP_METHODS)
    changing, written = found.changing | _state_paths(found, source), written_names(step.functions)
    # A flag that `reset` clears may be set by an engine's callback, which no source shows.
    written |= written_names(Reach(roots_of(found.twin), ["reset"]).functions)
    idle = effects.only_reported(step.functions, True)
    steady = (x for x in step.found if not (_changes(x, changing, written) or x.path[-1] in idle))
    unchecked = ("action_space", "render_mode")
    return [*records_of([own for own in constants_in(steady) if own.path[0] not in unchecked])]


def _state_paths(found: Exploration, source: StateSource) -> set[Path]:
    held = state_names(found.twin.unwrapped, source)
    return {tuple(name.partition("[")[0].split(".")) for name in held}


def _changes(found: Found, changing: set[Path], written: set[str]) -> bool:
    """Whether a step or a reset changes it, or something on the way to it."""
    path, slot = found.path, found.reference.slot
    on_the_way = any(path[:length] in changing for length in range(1, len(path) + 1))
    return on_the_way or (slot is not None and slot.name in written)


class _Inspection:
    def __init__(self, environment: Environment, may_step: bool) -> None:
        self._environment, self._real = environment, environment.real
        self._way, simulator = environment.stepped.way, environment.simulator
        self._reads = simulator.reads if isinstance(simulator, TracedSimulator) else ()
        self._wrappers = active_wrappers(self._real)
        function, simulate = environment.safety.function, environment.options.simulate
        self._functions = [(("<simulate>",), simulate)] if simulate else []
        self._rule: Reach | None = None
        if function is not None:
            self._rule = Reach([(("<safe>",), function)], (), anchors=roots_of(self._real))
        self._changing: set[Path] = set().union(*(reads.changing for reads in self._reads))
        self._shares_observation = any(reads.shares_observation for reads in self._reads)
        self._exploration: Exploration | None = None
        self._step: Reach | None = None
        self._written: set[str] = set()
        known = self._way == "compiled" or (self._reads and self._way == "step")
        if not known or self._rule or (self._wrappers and not self._reads):
            with contextlib.suppress(ShieldGymError):  # The reality check reports a failed copy.
                self._explore(may_step or self._way not in ("hook", "function"))

    def _explore(self, may_step: bool) -> None:
        actions = self._environment.simulator.actions.for_env(self._real.unwrapped.action_space)
        others = [*self._functions, *(self._rule.roots if self._rule else ())]
        found = Exploration(wrapped_copy(self._real), (), actions if may_step else (), others)
        self._exploration = found
        self._changing |= found.changing
        self._shares_observation |= found.shares_observation
        self._changing |= _state_paths(found, self._environment.options.state)
        entries = *STEP_METHODS, *_MODEL_METHODS, *(_TABLES if self._way == "table" else ())
        self._step = Reach([*roots_of(found.twin), *self._functions], entries)
        if not (self._reads and self._way == "step"):
            self._written = written_names(self._step.functions)

    def _changes(self, found: Found) -> bool:
        return _changes(found, self._changing, self._written)

    def of_model(self) -> Iterator[Constant]:
        """What the trace read. Of a step that was not traced, what it names and never changes."""
        for reads in self._reads:
            yield from reads.that_matter()
        if self._way == "compiled":
            yield from _of_compiled(self._real.unwrapped, self._environment.safety.reads_step)
        elif self._step is not None and not (self._reads and self._way == "step"):
            judged = set().union(*(reads.paths for reads in self._reads))
            rule = self._environment.safety.rule
            judges_reward = rule is not None and "reward" in rule.names
            idle = effects.only_reported(self._step.functions, judges_reward)
            steady = (x for x in self._step.found if not (self._changes(x) or x.path[-1] in idle))
            yield from (own for own in constants_in(steady) if own.path not in judged)

    def of_rule(self) -> Iterator[Constant]:
        if self._rule is not None:
            varying = self._varying_in_rule(self._rule)
            yield from constants_in(
                found for found in self._rule.found if found.path not in varying
            )

    def of_wrappers(self) -> dict[str, Any]:
        record: dict[str, Any] = {"path": [*WRAPPERS], "value": _names(self._wrappers)}
        if self._way in ("hook", "function") and (required := self._changers()):
            record["required"] = _names(required)
        return record | ({"shares_observation": True} if self._shares_observation else {})

    def doubts(self) -> Iterator[str]:
        if self._rule is not None:
            used = read_names(self._rule.functions)
            for path, name in self._varying_in_rule(self._rule).items():
                if name in used:
                    yield (
                        f"`safe` {HIDDEN_STATE}: `{path_text(path)}`, which changes and is not "
                        "part of the state. Add it to state= and to the grid"
                    )
        if self._way == "compiled":
            for name in _names(self._changers()):
                yield f"the wrapper {name} may change the step. Put it outside the shield"
            if effects.overrides_dynamics(self._real.unwrapped):
                yield "`step` may do more than `dynamics`. Put all of the step in `dynamics`"
        table = self._environment.simulator
        if isinstance(table, TableSimulator) and self._exploration and self._step:
            used = read_names(self._step.functions)
            slots = [(found, found.reference.slot) for found in self._step.found]
            hidden = [x for x, slot in slots if slot and slot.name in used and self._changes(x)]
            if words := departure_from_table(
                self._environment, table, self._exploration, self._step, hidden
            ):
                yield words

    def _changers(self) -> list[Any]:
        return [x for x in self._wrappers if effects.may_change_step(x, self._shares_observation)]

    def _varying_in_rule(self, rule: Reach) -> dict[Path, str]:
        """The paths from `safe` to what changes, with the name by which it is read."""
        everything = reach_of(self._real, self._functions).found
        slots = {found.reference.slot for found in everything if self._changes(found)}
        written = written_names(rule.functions)
        return {
            found.path: slot.name
            for found in rule.found
            if (slot := found.reference.slot) is not None
            and (slot in slots or found.path in self._changing or slot.name in written)
        }


def _of_compiled(model: Any, reads_step: bool) -> Iterator[Constant]:
    assert isinstance(model, CompiledModel)
    for name, value in model.constants._asdict().items():
        yield Constant.of(("constants", name), value)
    for name in ("disturbances", *["unsafe_penalty"] * reads_step):
        yield Constant.of((name,), getattr(model, name))
    reach = Reach([((), model)], ("dynamics", *["cost"] * reads_step), _is_no_attribute)
    yield from constants_in(reach.found)


def _is_no_attribute(found: Found, named: bool) -> bool:
    """A compiled function is static, so a name in it is never an attribute of the model."""
    return named and (len(found.path) > 1 or found.path[0] in ("dynamics", "cost"))


def _names(wrappers: list[Any]) -> list[str]:
    return [type(wrapper).__name__ for wrapper in wrappers]
