"""Whether a shield holds its environment's start states."""

import contextlib

import numpy as np

from shieldgym.adapters.simulator import Simulator
from shieldgym.checks.reality import Finding
from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem
from shieldgym.models.noise import Choice
from shieldgym.shields.grid import GridShield

_DRAWS = 128


def missed_starts(shield: GridShield, problem: Problem, shortfall: str | None) -> Finding | None:
    """Whether the shield is empty, or misses a start state. A ``shortfall`` says why."""
    starts = problem.simulator.starts
    labels, masks = shield.look(starts, np.tile(shield.start_memory(), (len(starts), 1)))
    lost = np.asarray(~masks.any(axis=1))
    remedy = "Try a finer grid, wider bounds"
    remedy += " or out_of_bounds='safe'" if shield.spec.outside == "unsafe" else ""
    remedy = "Check `safe`" if problem.is_finite else remedy + ", and check `safe`"
    remedy = shortfall or f"{remedy}; `shieldgym explain` shows why a state is lost."
    if shield.risk is None and "risk=" not in remedy:
        remedy += risk_hint(shield, problem)
    if not shield.action_sets.any():
        message = f"The shield is empty: no cell allows any action. {remedy}"
    elif lost.any():
        message = (
            f"The shield misses start states: it allows nothing in {lost.sum()} of {len(lost)} "
            f"tried, such as ({problem.describe(starts[lost][0])}). {remedy}"
        )
    elif (labels == -2).any():
        message = (
            f"The start state ({problem.describe(starts[labels == -2][0])}) is outside the grid, "
            "where the shield checks nothing. Widen the bounds."
        )
    else:
        return None
    return Finding("starts", message)


def risk_hint(shield: GridShield, problem: Problem) -> str:
    """A sentence to append, if the model is random."""
    if shield.risk is not None:
        return " A higher `risk` (--risk) allows more."
    if not _is_random(problem.simulator):
        return ""
    return " It holds against the worst luck; risk=0.05 (--risk) accepts a small chance of harm."


def _is_random(simulator: Simulator) -> bool:
    if simulator.noise is not None:
        return not all(isinstance(v, Choice) and len(v.values) == 1 for v in simulator.noise)
    states = simulator.starts[:1].T.repeat(_DRAWS, axis=1)
    with simulator.seeded([0]), contextlib.suppress(ShieldGymError):
        for action in range(len(simulator.actions) if states.size else 0):
            after = simulator.step(states, action, np.empty((0, _DRAWS))).states
            if (np.ptp(after, axis=1) > 0).any():
                return True
    return False
