"""Picks the way in that an environment offers, and names its state."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from types import MethodType
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted
from shieldgym.language.parser import parse_condition
from shieldgym.models import seeding
from shieldgym.models.access import (
    StateSource,
    as_state,
    constants_of,
    layers,
    reset,
    state_attribute,
    state_names,
    state_reader,
)
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.copying import private_copy
from shieldgym.models.making import Env
from shieldgym.models.plain import Hook, HookSimulator
from shieldgym.models.setting import StateSetter
from shieldgym.models.simulator import CompiledSimulator, Simulator
from shieldgym.models.table import TableSimulator, has_table
from shieldgym.space.actions import Actions
from shieldgym.space.variables import Variable, declare

START_DRAWS = 128
_HOOKS = ("simulate_from_batch", "simulate_from")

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


def find_hook(env: Env) -> tuple[Any, str | None]:
    """The outermost layer with a hook of its own, and the hook's name; or else the core."""
    for layer in layers(env):
        for name in _HOOKS:
            inherited = getattr(type(layer), name, None) is CompiledModel.simulate_from
            if hasattr(layer, name) and not inherited:
                return layer, name
    return env.unwrapped, None


def _way_in(env: Env, options: ModelOptions, with_reward: bool) -> Simulator:
    """In order: ``simulate``, a batched hook, a hook, a compiled model, ``P``, then ``step``."""
    core: Any = env.unwrapped
    simulate, (host, hook) = options.simulate, find_hook(env)
    if simulate is not None and not callable(simulate):
        raise ShieldGymError(f"`simulate` must be a function, not {quoted(simulate)}.")
    actions = Actions.of(core.action_space, options.actions, getattr(core, "action_names", None))
    if isinstance(core, CompiledModel) and simulate is None and hook is None:
        if type(core).step is not CompiledModel.step:
            warnings.warn(
                f"{type(core).__name__} overrides `step`, but the shield is about `dynamics`. "
                "`check_model` tests that they agree.",
                ShieldGymWarning,
                stacklevel=5,
            )
        starts = core.starts(np.random.default_rng(0), START_DRAWS)
        _variables(core, options.variables, starts)
        return CompiledSimulator(core, starts, with_reward)
    twin: Any = private_copy(host)
    starts = _draw_starts(twin, options.state)
    variables = _variables(core, options.variables, starts)
    about = variables, actions, starts if starts.size else np.empty((0, len(variables)))
    if simulate is not None:
        if isinstance(simulate, MethodType) and simulate.__self__ is host:
            simulate = MethodType(simulate.__func__, twin)
        return HookSimulator(twin, simulate, options.batched, *about, "function")
    if hook is not None:
        return HookSimulator(twin, getattr(twin, hook), hook == _HOOKS[0], *about)
    if has_table(twin):
        return TableSimulator(twin, *about)
    if not (names := state_names(twin, options.state)):
        raise ShieldGymError(
            f"{type(core).__name__} has no simulate_from(state, action), and no state that can be "
            "set: `state`, `s`, or attributes named as in state=('x', 'v'). A function can only "
            "read it. Add the hook, or pass simulate=."
        )
    return HookSimulator(twin, StateSetter(twin, names), False, *about, "step")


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
    starts, core = [], twin.unwrapped
    with seeding.seeded(seeding.find_generators(twin), [0]):
        for seed in reversed(range(count)):
            reset(twin, seed)
            if source is None and state_attribute(core) is None:
                return np.empty((0, 0))
            starts.append(as_state(state_reader(core, source)(core)))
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
