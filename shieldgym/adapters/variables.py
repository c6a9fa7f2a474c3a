"""The names and kinds of an environment's variables, and its start states."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env, active_wrappers, is_own_model, reset
from shieldgym.adapters.private_copy import private_copy, wrapped_copy
from shieldgym.adapters.state import StateSource, as_state, state_attribute, state_reader
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import CompiledModel
from shieldgym.spec.variables import RESERVED, Variable, declare

START_DRAWS = 128

Names = str | Sequence[str | Variable] | None


def name_state(
    env: Env, given: Names, source: StateSource, safe: object = None
) -> tuple[Variable, ...]:
    """The variables of an environment's state: the given ones, its own, or ``s0``, ``s1``, ...

    The attributes in ``source`` name them only if the rule ``safe`` uses those names.
    """
    core: Any = env.unwrapped
    starts = draw_starts(private_copy(core), source, 1)
    words = set(re.findall(r"\w+", safe)) if isinstance(safe, str) else set()
    by_attribute = words & set(_attribute_names(source, starts.shape[1]))
    return variables_of(core, given, starts, source if by_attribute else None)


def wrapped_starts(env: Env, source: StateSource, bare: Floats) -> Floats:
    """The start states that the user's own ``reset`` gives, from those of the bare model."""
    if not len(bare) or is_own_model(env):
        return bare
    if not active_wrappers(env) and not isinstance(env.unwrapped, CompiledModel):
        return bare
    try:
        starts = draw_starts(wrapped_copy(env), source)
    except (ShieldGymError, ValueError):  # The reality check reports a copy that cannot run.
        return bare
    return starts if starts.shape[1] == bare.shape[1] else bare


def draw_starts(twin: Any, source: StateSource, count: int = START_DRAWS) -> Floats:
    """Start states from fixed seeds. It has no columns if the state is not on show."""
    starts, core = [], twin.unwrapped
    with generators.seeded(generators.find_generators(twin), [0]):
        for seed in reversed(range(count)):
            reset(twin, seed)
            if source is None and state_attribute(core) is None:
                return np.empty((0, 0))
            starts.append(as_state(state_reader(core, source)(core)))
    return np.array(starts[::-1])


def variables_of(
    core: Any, given: Names, starts: Floats, source: StateSource = None
) -> tuple[Variable, ...]:
    """The given variables; or the model's own; or the attributes in ``source``; or ``s0``, ..."""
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
        shape = getattr(space, "shape", None) or ()
        numbered = [f"s{i}" for i in range(size or int(np.prod(shape)))]
        given = _attribute_names(source, size) or numbered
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


def _attribute_names(source: StateSource, size: int) -> list[str]:
    """The attributes as names of variables, if each holds one number."""
    paths = [source] if isinstance(source, str) else source
    if not isinstance(paths, list | tuple) or len(paths) != size:
        return []
    names = [str(path).rpartition(".")[2].lstrip("_") for path in paths]
    usable = {name for name in names if name.isidentifier()} - RESERVED - {"state"}
    return names if len(usable) == size else []
