"""Describes a leak to the user, with text that is exact enough to run the same step again."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.checks.leak_search import Leaks
from shieldgym.checks.shield_and_model import ShieldAndModel
from shieldgym.errors import ShieldGymError
from shieldgym.moved import GrownRecord
from shieldgym.spec.state_text import parse_values
from shieldgym.spec.variables import Variable

_SEEDS_TRIED = 2000


@dataclass(frozen=True)
class Counterexample(GrownRecord):
    """A state in a safe cell, and an allowed action, whose successor is not in a safe cell."""

    state: list[float]
    action: int
    """The action's index in a mask."""
    noise: dict[str, float]
    successor: list[float]
    reason: str
    description: str
    replay: str | None
    """Text for ``verify(..., replay=)``; None if no seed made a plain hook repeat the leak."""
    memory: list[float] = field(default_factory=list)
    """What the shield remembered before the step."""


class Transition(NamedTuple):
    """A state, an action's column, and what fixes the randomness: noise, or else a seed."""

    state: Floats
    action: int
    noise: Floats
    seed: int | None
    memory: Floats


def counterexample_of(paired: ShieldAndModel, leak: Leaks) -> Counterexample:
    """The counterexample for one of the leaks that a search found."""
    step = Transition(leak.states, int(leak.actions), leak.noise, None, leak.memory)
    # A plain hook's draw cannot be read out, so look for a seed that draws another leak.
    for seed in range(_SEEDS_TRIED) if paired.problem.simulator.noise is None else [None]:
        if example := _run(paired, step._replace(seed=seed)):
            return example
    return _described(paired, step, leak.successors, leak.unsafe_start, leak.unsafe_end)


def replayed(paired: ShieldAndModel, text: str) -> Counterexample | None:
    """Run the step that a counterexample's ``replay`` gives. None means that it is no leak."""
    return _run(paired, _from_text(paired, text))


def _run(paired: ShieldAndModel, step: Transition) -> Counterexample | None:
    problem, (state, action, noise, seed, memory) = paired.problem, step
    before = state[:, None].copy()
    with problem.simulator.seeded([seed or 0]):
        tried = paired.try_steps(before, memory[None], action, noise[:, None].copy())
    unsafe_start, unsafe_end = not problem.safety.of_states(before)[0], tried.unsafe[0]
    if not (
        paired.shield.mask(state, memory)[action] and (unsafe_start or unsafe_end or tried.lost[0])
    ):
        return None
    example = _described(paired, step, tried.successors[:, 0], unsafe_start, unsafe_end)
    pairs = zip(_fields(paired), [*state, *memory, action, *noise, seed], strict=False)
    parts = [f"{v.name}={repr(float(x)).removesuffix('.0')}" for v, x in pairs if x is not None]
    return replace(example, replay=", ".join(parts))


def _described(
    paired: ShieldAndModel, step: Transition, successor: Floats, unsafe_start: Any, unsafe_end: Any
) -> Counterexample:
    problem, (state, action, noise, _, memory) = paired.problem, step
    if unsafe_start or unsafe_end:
        why = f"the {'state itself' if unsafe_start else 'step'} breaks the safety property"
    elif paired.shield.label(successor.tolist()) == -2:
        why = "the successor is outside the bounds"
    else:
        why = "the successor is in a cell that allows nothing"
    registers = zip(paired.shield.spec.memory, memory, strict=True)
    held = "".join(f", remembering {register.describe(value)}" for register, value in registers)
    words = (
        f"In ({problem.describe(state)}){held}, action {problem.spec.actions.names[action]} is "
        f"allowed, but it can lead to ({problem.describe(successor)}): {why}."
    )
    named, after = problem.name_noise(noise), successor.tolist()
    return Counterexample(state.tolist(), action, named, after, why, words, None, memory.tolist())


def _from_text(paired: ShieldAndModel, text: str) -> Transition:
    fields = _fields(paired)
    given = parse_values(text, fields)
    if missing := [variable.name for variable in fields if variable.name not in given]:
        raise ShieldGymError(
            f"The transition to replay lacks {', '.join(missing)}. Copy the whole of what "
            "`verify` printed."
        )
    values, size = (
        np.array([given[variable.name] for variable in fields]),
        len(paired.shield.variables),
    )
    state, memory, rest = np.split(values, [size, size + len(paired.shield.spec.memory)])
    paired.shield.mask(state, memory)  # It refuses a memory that the shield cannot have.
    if paired.problem.simulator.noise is None:
        return Transition(state, int(rest[0]), np.empty(0), abs(int(rest[-1])), memory)
    return Transition(state, int(rest[0]), rest[1:], None, memory)


def _fields(paired: ShieldAndModel) -> list[Variable]:
    """The state's variables, the memory, the action, and the noise or seed, each with its name."""
    spec, noise = paired.problem.spec, paired.problem.simulator.noise
    extra = [Variable(register.kind, "integer") for register in paired.shield.spec.memory]
    extra += [Variable.location("action", spec.actions.names)]
    extra += [Variable("seed", "integer")] if noise is None else [Variable(v.name) for v in noise]
    fields = list(spec.variables)
    for variable in extra:
        name = re.sub(r"\W|^(?=\d)", "_", variable.name)
        while name in [taken.name for taken in fields]:
            name += "_"
        fields.append(replace(variable, name=name))
    return fields
