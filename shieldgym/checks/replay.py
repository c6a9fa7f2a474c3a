"""Single transitions as text, exact enough to run again."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.checks.subject import Subject
from shieldgym.errors import ShieldGymError
from shieldgym.games.edges import FINISHED, VIOLATION
from shieldgym.language.state_text import parse_values
from shieldgym.space.variables import Variable


class Transition(NamedTuple):
    """A state, an action's column, and what fixes the randomness: noise, or else a seed."""

    state: Floats
    action: int
    noise: Floats
    seed: int | None


def replay(subject: Subject, transition: Transition) -> tuple[Floats, str | None]:
    """The successor, and why the step is a leak, if it is one."""
    problem, shield = subject.problem, subject.shield
    state, action, noise, seed = transition
    before = state[:, None].copy()
    with problem.simulator.seeded([seed or 0]):
        outcome = problem.simulator.step(before, action, noise[:, None].copy())
    successor = outcome.states[:, 0]
    target = problem.judge(before, action, outcome)[0]
    if not shield.mask(state)[action]:
        return successor, None
    unsafe_start, unsafe_end = not problem.safety.of_states(before)[0], target == VIOLATION
    lost = target != FINISHED and not shield.mask(successor).any()
    leaks = unsafe_start or unsafe_end or lost
    return successor, reason(subject, successor, unsafe_start, unsafe_end) if leaks else None


def reason(subject: Subject, successor: Floats, unsafe_start: Any, unsafe_end: Any) -> str:
    """Why a failed trial is a leak."""
    if unsafe_start or unsafe_end:
        return f"the {'state itself' if unsafe_start else 'step'} breaks the safety property"
    if subject.shield.label(successor.tolist()) == -2:
        return "the successor is outside the bounds"
    return "the successor is in a cell that allows nothing"


def to_text(subject: Subject, transition: Transition) -> str:
    values = [*transition.state, transition.action, *transition.noise, transition.seed]
    pairs = zip(_fields(subject), values, strict=False)
    return ", ".join(
        f"{field.name}={repr(float(value)).removesuffix('.0')}"
        for field, value in pairs
        if value is not None
    )


def from_text(subject: Subject, text: str) -> Transition:
    fields = _fields(subject)
    given = parse_values(text, fields)
    if missing := [field.name for field in fields if field.name not in given]:
        raise ShieldGymError(
            f"The transition to replay lacks {', '.join(missing)}. Copy the whole of what "
            "`verify` printed."
        )
    values, size = np.array([given[field.name] for field in fields]), len(subject.shield.variables)
    if subject.problem.simulator.noise is None:
        return Transition(values[:size], int(values[size]), np.empty(0), abs(int(values[-1])))
    return Transition(values[:size], int(values[size]), values[size + 1 :], None)


def _fields(subject: Subject) -> list[Variable]:
    """The state's variables, the action, and the noise or the seed, each with its own name."""
    frame, noise = subject.problem.frame, subject.problem.simulator.noise
    extra = [Variable.location("action", frame.actions.names)]
    extra += [Variable("seed", "integer")] if noise is None else [Variable(v.name) for v in noise]
    fields = list(frame.variables)
    for field in extra:
        name = re.sub(r"\W|^(?=\d)", "_", field.name)
        while name in [taken.name for taken in fields]:
            name += "_"
        fields.append(dataclasses.replace(field, name=name))
    return fields
