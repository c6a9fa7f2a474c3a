"""The names and kinds of an environment's variables, and its start states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import CompiledModel
from shieldgym.reading import generators
from shieldgym.reading.layers import Env, reset
from shieldgym.reading.private_copy import private_copy
from shieldgym.reading.state import StateSource, as_state, state_attribute, state_reader
from shieldgym.space.variables import Variable, declare

START_DRAWS = 128

Names = str | Sequence[str | Variable] | None


def name_state(env: Env, given: Names, source: StateSource) -> tuple[Variable, ...]:
    """The variables of an environment's state: the given ones, its own, or ``s0``, ``s1``, ..."""
    core: Any = env.unwrapped
    starts = draw_starts(private_copy(core), source, 1)
    if (
        given is None
        and not hasattr(core, "variables")
        and not hasattr(core.observation_space, "n")
    ):
        given = [f"s{i}" for i in range(max(starts.shape[1], 1))]
    return variables_of(core, given, starts)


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


def variables_of(core: Any, given: Names, starts: Floats) -> tuple[Variable, ...]:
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
