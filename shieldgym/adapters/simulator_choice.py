"""Chooses how an environment is simulated: by a hook, its compiled form, a table or its step."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.foreign import ForeignEnv
from shieldgym.adapters.hook import Hook, HookSimulator
from shieldgym.adapters.layers import Env, constants_of, layers, require_env
from shieldgym.adapters.matrix import has_matrix
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.simulator import CompiledSimulator, Simulator
from shieldgym.adapters.state import (
    StateSetter,
    StateSource,
    state_names,
)
from shieldgym.adapters.state_search import find_state
from shieldgym.adapters.table import TableSimulator, has_table
from shieldgym.adapters.variables import (
    START_DRAWS,
    Names,
    draw_starts,
    variables_of,
    wrapped_starts,
)
from shieldgym.errors import NoGrid, ShieldGymError, ShieldGymWarning, quoted
from shieldgym.models.compiled import CompiledModel
from shieldgym.spec.actions import Actions, example_actions
from shieldgym.spec.parser import parse_condition

_HOOKS = ("simulate_from_batch", "simulate_from")


@dataclass(frozen=True)
class ModelOptions:
    """What a user may say about an environment that it does not say itself."""

    variables: Names = None
    simulate: Hook | None = None
    batched: bool = False
    actions: Any = None
    state: StateSource = None
    domain: str | None = None
    safe: SafeOption = None
    traced: bool = True
    """Whether a plain model is read as a program, where that can be done."""
    joined: bool = False
    """Whether that program joins its paths. It is then smaller, but gives wider intervals."""
    complete: bool = True
    """Whether ``state`` is all that a step depends on, as far as is known."""
    searched: bool = False
    """Whether `with_state` has already completed ``state`` and ``variables``."""
    axes: str | None = None
    """Text that names the variables which must stay in a state that is found. None keeps all."""
    spare: Mapping[str, range] | None = None
    clocks: Sequence[str] = ()
    """These two are as in `FoundState`."""


def choose_simulator(env: Env, options: ModelOptions, with_reward: bool = False) -> Simulator:
    """The environment's simulator, with the domain that the user or else the model declares."""
    simulator = _way_in(env, options, with_reward)
    simulator.starts = wrapped_starts(env, options.state, simulator.starts)
    core = env.unwrapped
    domain = options.domain or (core.domain if isinstance(core, CompiledModel) else None)
    if domain is not None:
        simulator.domain = parse_condition(domain, simulator.variables, constants_of(core))
    return simulator


def adapted_by_trial(env: object) -> Env:
    """`require_env`, where a step of a copy may show that the environment needs the adapter."""
    checked = require_env(env)
    core = checked.unwrapped
    is_known = type(core).__module__.startswith("gymnasium.envs.")
    if is_known or find_hook(checked)[1] or isinstance(core, CompiledModel | ForeignEnv):
        return checked
    try:
        twin: Any = private_copy(core)
        with generators.seeded(generators.find_generators(twin), [0]):
            start = twin.reset(seed=0)
            result = twin.step(example_actions(twin.action_space)[0])
    except Exception:  # A later stage that needs a step reports the failure.
        return checked
    return require_env(checked, foreign=len(result) != 5 or not isinstance(start, tuple))


def with_state(env: Env, options: ModelOptions) -> ModelOptions:
    """With the state found and named, unless a hook, a table or a compiled model settles that."""
    if options.searched:
        return options
    core: Any = env.unwrapped
    modelled_apart = options.simulate is not None or find_hook(env)[1]
    if isinstance(core, CompiledModel) or has_table(core) or (modelled_apart and not options.state):
        return options
    found = find_state(core, options.state, options.variables, options.safe, options.actions)
    variables = found.variables or options.variables
    options = replace(options, spare=found.spare, clocks=found.clocks, searched=True)
    return replace(options, state=found.source, variables=variables, complete=found.complete)


def may_leave_out(options: ModelOptions) -> list[str]:
    """The spare paths in the state that nothing names, or finds by its place."""
    if options.axes is None or not options.spare or not isinstance(options.safe, str):
        return []
    words = set(re.findall(r"\w+", f"{options.axes} {options.domain} {options.safe}"))
    variables: Any = options.variables
    if variables is None and any(re.fullmatch("s[0-9]+", word) for word in words):
        return []

    def names(path: str, places: range) -> set[str]:
        own = {variables[place].name for place in places} if variables else set()
        return {path.rpartition(".")[2].lstrip("_"), *own}

    return [path for path, places in options.spare.items() if not words & names(path, places)]


def leaving_out(options: ModelOptions, paths: Collection[str]) -> ModelOptions:
    """The options with a state that lacks some of the spare paths."""
    found: Any = options
    gone = {place for path in paths for place in found.spare[path]}
    variables = found.variables and [v for i, v in enumerate(found.variables) if i not in gone]
    state = tuple(path for path in found.state if path not in paths)
    clocks = [path for path in options.clocks if path not in paths]
    return replace(options, state=state, variables=variables, spare=None, clocks=clocks)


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
        variables_of(core, options.variables, starts)
        return CompiledSimulator(core, starts, with_reward)
    twin: Any = private_copy(host)
    starts = draw_starts(twin, options.state)
    variables = variables_of(core, options.variables, starts, options.state)
    about = variables, actions, starts if starts.size else np.empty((0, len(variables)))
    if simulate is not None:
        if isinstance(simulate, MethodType) and simulate.__self__ is host:
            simulate = MethodType(simulate.__func__, twin)
        return HookSimulator(twin, simulate, options.batched, *about, "function")
    if hook is not None:
        return HookSimulator(twin, getattr(twin, hook), hook == _HOOKS[0], *about)
    if has_table(twin):
        return TableSimulator(twin, *about)
    if not (names := state_names(twin, options.state)) or not options.complete:
        raise NoGrid(
            "no state was found that can be set and that decides the next step",
            f"{type(core).__name__} has no simulate_from(state, action), and no state that can be "
            "set: `state`, `s`, or attributes named as in state=('x', 'v'). A function can only "
            "read it. Add the hook, or pass simulate=.",
        )
    if len(names) == 1 and starts.shape[1] == 1 and has_matrix(twin):
        return TableSimulator(twin, *about, names[0])
    return HookSimulator(twin, StateSetter(twin, names), False, *about, "step")
