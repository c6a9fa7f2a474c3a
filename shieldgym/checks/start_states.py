"""Whether a shield holds its environment's start states."""

import warnings

import numpy as np

from shieldgym.abstraction.problem import Problem
from shieldgym.errors import ShieldGymWarning
from shieldgym.shields.grid import GridShield


def check_starts(shield: GridShield, problem: Problem) -> None:
    """Warn if the shield is empty, or misses a start state."""
    starts = problem.simulator.starts
    labels = np.array([shield.label(start) for start in starts.tolist()], np.intp)
    lost = ~shield.allows_any[labels]
    remedy = "Try a finer grid, wider bounds"
    remedy += " or out_of_bounds='safe'" if shield.frame.outside == "unsafe" else ""
    remedy += ", and check `safe`; `shieldgym explain` shows why a state is lost."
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
        return
    warnings.warn(message, ShieldGymWarning, stacklevel=4)
