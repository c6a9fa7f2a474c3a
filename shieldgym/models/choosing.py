"""Picks the way in that an environment offers, and names its state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.language.parser import parse_condition
from shieldgym.models import seeding
from shieldgym.models.access import (
    StateSource,
    as_state,
    constants_of,
    private_copy,
    state_attribute,
    state_reader,
)
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.making import Env
from shieldgym.models.plain import Hook, HookSimulator, StateSetter
from shieldgym.models.simulator import CompiledSimulator, Simulator
from shieldgym.models.table import TableSimulator, has_table
from shieldgym.space.actions import Actions
from shieldgym.space.variables import Variable, declare

START_DRAWS = 128

Names = str | Sequence[str | Variable] | None


@dataclass(frozen=True)
class ModelOptions:
    """What a user may say about an environment that it does not say itself."""

    variables: Names = None
    simulate: Hook | None = None
    batched: bool = False
    actions: Any = None
    state: StateSource = None
    domain: str | None = None


def choose_simulator(env: Env, options: ModelOptions, with_reward: bool = False) -> Simulator:
    """The environment's simulator, with the domain that the user or else the model declares."""
    simulator = _way_in(env, options, with_reward)
    core = env.unwrapped
    domain = options.domain or (core.domain if isinstance(core, CompiledModel) else None)
    if domain is not None:
        simulator.domain = parse_condition(domain, simulator.variables, constants_of(core))
    return simulator


def _way_in(env: Env, options: ModelOptions, with_reward: bool) -> Simulator:
    """In order: ``simulate``, a compiled model, a batched hook, a hook, ``P``, then ``step``."""
    core: Any = env.unwrapped
    if options.simulate is not None and not callable(options.simulate):
        raise ShieldGymError(f"`simulate` must be a function, not {quoted(options.simulate)}.")
    actions = Actions.of(core.action_space, options.actions, getattr(core, "action_names", None))
    twin: Any
    if isinstance(core, CompiledModel):
        twin, starts = core, core.starts(np.random.default_rng(0), START_DRAWS)
    else:
        twin = private_copy(core)
        starts = _draw_starts(twin, options.state)
    variables = _variables(core, options.variables, starts)
    if starts.shape[1] != len(variables):
        starts = np.empty((0, len(variables)))
    if options.simulate is not None:
        hook, batched = options.simulate, options.batched
        return HookSimulator(twin, hook, batched, variables, actions, starts, "function")
    if isinstance(core, CompiledModel):
        return CompiledSimulator(core, starts, with_reward)
    for name, batched in (("simulate_from_batch", True), ("simulate_from", False)):
        if hasattr(twin, name):
            return HookSimulator(twin, getattr(twin, name), batched, variables, actions, starts)
    if has_table(twin):
        return TableSimulator(twin, variables, actions, starts)
    attribute = options.state if isinstance(options.state, str) else state_attribute(twin)
    if attribute is None or callable(options.state):
        raise ShieldGymError(
            f"{type(core).__name__} has no simulate_from(state, action), and no `state` or `s` "
            "that can be set. Add the hook, or pass simulate=."
        )
    setter = StateSetter(twin, attribute)
    return HookSimulator(twin, setter, False, variables, actions, starts, "step")


def name_state(env: Env, given: Names, source: StateSource) -> tuple[Variable, ...]:
    """The variables of an environment's state: the given ones, its own, or ``s0``, ``s1``, ..."""
    core: Any = env.unwrapped
    starts = _draw_starts(private_copy(core), source, 1)
    if (
        given is None
        and not hasattr(core, "variables")
        and not hasattr(core.observation_space, "n")
    ):
        given = [f"s{i}" for i in range(max(starts.shape[1], 1))]
    return _variables(core, given, starts)


def _draw_starts(twin: Any, source: StateSource, count: int = START_DRAWS) -> Floats:
    """Start states from fixed seeds. It has no columns if the state is not on show."""
    starts = []
    with seeding.seeded(seeding.find_generators(twin), [0]):
        for seed in reversed(range(count)):
            twin.reset(seed=seed)
            if source is None and state_attribute(twin) is None:
                return np.empty((0, 0))
            starts.append(as_state(state_reader(twin, source)(twin)))
    return np.array(starts[::-1])


def _variables(core: Any, given: Names, starts: Floats) -> tuple[Variable, ...]:
    own = getattr(core, "variables", None)
    if isinstance(core, CompiledModel):
        variables = declare(core.variables)
        names = [variable.name for variable in variables]
        if given is not None and [variable.name for variable in declare(given)] != names:
            raise ShieldGymError(f"This model's variables are {', '.join(names)}. Leave them out.")
        return variables
    space, size = core.observation_space, starts.shape[1]
    counted = isinstance(space, spaces.Discrete) and size <= 1
    if given is None and own is None and not counted:
        entries = f"the {size} entries" if size else "the entries"
        raise ShieldGymError(
            f"{type(core).__name__} does not name {entries} of its state. "
            "Name them in order, as in variables='x,v' (--variables x,v)."
        )
    variables = declare(given if given is not None else own if own is not None else ["s"])
    if size and size != len(variables):
        raise ShieldGymError(
            f"The state of {type(core).__name__} has {size} entries, but {len(variables)} "
            "variables are named. Name each entry in order; the grid may omit some."
        )
    if counted and len(variables) == 1 and variables[0].low is None:
        return (Variable.integer(variables[0].name, space.start, space.start + space.n - 1),)
    fractional = (starts % 1 != 0).any(axis=0) if size else np.zeros(len(variables), bool)
    return tuple(
        Variable(variable.name, "real") if real and variable.kind == "undeclared" else variable
        for variable, real in zip(variables, fractional, strict=True)
    )
