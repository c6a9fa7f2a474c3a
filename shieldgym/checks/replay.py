"""Single transitions as text, exact enough to run again."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.checks.shield_and_model import ShieldAndModel
from shieldgym.errors import ShieldGymError
from shieldgym.spec.state_text import parse_values
from shieldgym.spec.variables import Variable


class Transition(NamedTuple):
    """A state, an action's column, and what fixes the randomness: noise, or else a seed."""

    state: Floats
    action: int
    noise: Floats
    seed: int | None
    memory: Floats


def replay(subject: ShieldAndModel, transition: Transition) -> tuple[Floats, str | None]:
    """The successor, and why the step is a leak, if it is one."""
    problem, shield = subject.problem, subject.shield
    state, action, noise, seed, memory = transition
    before = state[:, None].copy()
    with problem.simulator.seeded([seed or 0]):
        trial = subject.try_steps(before, memory[None], action, noise[:, None].copy())
    successor, unsafe_start = trial.successors[:, 0], not problem.safety.of_states(before)[0]
    if shield.mask(state, memory)[action] and (unsafe_start or trial.unsafe[0] or trial.lost[0]):
        return successor, reason(subject, successor, unsafe_start, trial.unsafe[0])
    return successor, None


def reason(subject: ShieldAndModel, successor: Floats, unsafe_start: Any, unsafe_end: Any) -> str:
    """Why a failed trial is a leak."""
    if unsafe_start or unsafe_end:
        return f"the {'state itself' if unsafe_start else 'step'} breaks the safety property"
    if subject.shield.label(successor.tolist()) == -2:
        return "the successor is outside the bounds"
    return "the successor is in a cell that allows nothing"


def to_text(subject: ShieldAndModel, transition: Transition) -> str:
    values = [
        *transition.state,
        *transition.memory,
        transition.action,
        *transition.noise,
        transition.seed,
    ]
    pairs = zip(_fields(subject), values, strict=False)
    return ", ".join(
        f"{field.name}={repr(float(value)).removesuffix('.0')}"
        for field, value in pairs
        if value is not None
    )


def from_text(subject: ShieldAndModel, text: str) -> Transition:
    fields = _fields(subject)
    given = parse_values(text, fields)
    if missing := [field.name for field in fields if field.name not in given]:
        raise ShieldGymError(
            f"The transition to replay lacks {', '.join(missing)}. Copy the whole of what "
            "`verify` printed."
        )
    values, size = np.array([given[field.name] for field in fields]), len(subject.shield.variables)
    state, memory, rest = np.split(values, [size, size + len(subject.shield.spec.memory)])
    subject.shield.mask(state, memory)  # It refuses a memory that the shield cannot have.
    if subject.problem.simulator.noise is None:
        return Transition(state, int(rest[0]), np.empty(0), abs(int(rest[-1])), memory)
    return Transition(state, int(rest[0]), rest[1:], None, memory)


def _fields(subject: ShieldAndModel) -> list[Variable]:
    """The state's variables, the memory, the action, and the noise or seed, each with its name."""
    spec, noise = subject.problem.spec, subject.problem.simulator.noise
    extra = [Variable(register.kind, "integer") for register in subject.shield.spec.memory]
    extra += [Variable.location("action", spec.actions.names)]
    extra += [Variable("seed", "integer")] if noise is None else [Variable(v.name) for v in noise]
    fields = list(spec.variables)
    for field in extra:
        name = re.sub(r"\W|^(?=\d)", "_", field.name)
        while name in [taken.name for taken in fields]:
            name += "_"
        fields.append(dataclasses.replace(field, name=name))
    return fields
