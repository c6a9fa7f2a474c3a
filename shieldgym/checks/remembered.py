"""What a shield's memory has to do with its verdicts in one state, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.shields.budget import Budget
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.plans import NO_PLAN, Plans

_ACTIONS_SHOWN = 8


def memory_of(shield: PartitionShield, given: Any) -> Floats:
    """One memory, from numbers or from text such as ``"3, 0"``."""
    if given is None:
        return shield.start_memory()
    try:
        parts = given.strip("[]() ").replace(",", " ").split() if isinstance(given, str) else given
        return np.array(parts, np.float64).reshape(len(shield.spec.memory))
    except (TypeError, ValueError):
        kinds = "; ".join(register.summary() for register in shield.spec.memory)
        remedy = f"Give a number for each of: {kinds}." if kinds else "It has none: leave it out."
        raise ShieldGymError(f"{quoted(given)} is not a memory of this shield. {remedy}") from None


def memory_words(shield: PartitionShield, state: Floats, memory: Floats) -> Iterator[str]:
    """What it remembers, and the plan by which each action holds the state."""
    label = shield.label(state.tolist(), memory[None])
    for register, value in zip(shield.spec.memory, memory, strict=True):
        yield f"Memory: {register.describe(value)}"
        if not isinstance(register, Plans):
            continue
        if value != NO_PLAN:
            going_on = shield.action_names[register.actions[int(value)]]
            yield f"  {going_on} goes on with that plan."
        for action in np.flatnonzero(shield.masks[label])[: _ACTIONS_SHOWN * (label >= 0)]:
            plan = register.follow_ups[label, action]
            then = "in one step" if plan == NO_PLAN else f"if followed by {register.describe(plan)}"
            yield f"  {shield.action_names[action]} ends in a safe cell {then}."
        if label >= 0 and not shield.allows_any[label]:
            yield "  No plan holds this cell: none is proven to end in a safe one."


def risk_words(shield: PartitionShield, state: Floats, memory: Floats, action: int) -> str:
    """Why a shield that bounds a risk forbids an action."""
    label, name = shield.label(state.tolist(), memory[None]), shield.action_names[action]
    if label < 0:
        return f"{name} is forbidden: outside the grid, no risk is bounded."
    for register, value in zip(shield.spec.memory, memory, strict=True):
        if isinstance(register, Budget) and shield.masks[label, action]:
            price = register.prices[label, action] * register.unit
            spare = register.available(np.array([value]), np.array([label]))[0] * register.unit
            if price > spare:
                return (
                    f"{name} is forbidden: it adds a risk of up to {price:.3g} to that of the "
                    f"safest action, and only {spare:.3g} is left to spend."
                )
    return (
        f"{name} is forbidden: here it is too likely to end unsafe for a risk of {shield.risk:g}."
    )
