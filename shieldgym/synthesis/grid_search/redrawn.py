"""Finds the variables that only `reset` changes, such as the places of obstacles."""

import numpy as np

from shieldgym.adapters.simulator import Simulator
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import draw

MOST_REDRAWN = 3
"""Each value of such an axis is a problem of its own, so more of them make a search too long."""
_STARTS, _STEPS = 8, 12


def redrawn_variables(simulator: Simulator) -> set[str]:
    """The real variables that differ between starts and that no step was seen to change.

    It is empty if they are no more than `MOST_REDRAWN`.
    """
    starts = simulator.starts[:_STARTS].T.copy()
    found = (starts != starts[:, :1]).any(axis=1) & (starts % 1 != 0).any(axis=1)
    states, rng = starts, np.random.default_rng(0)
    with simulator.seeded([0]):
        for action in rng.integers(len(simulator.actions), size=_STEPS).tolist():
            if found.sum() <= MOST_REDRAWN:
                return set()
            noise = draw(simulator.noise or (), rng, starts.shape[1])
            try:
                states = simulator.step(states, action, noise).states
            except ShieldGymError:  # The search reports that, if it meets it too.
                return set()
            found &= (states == starts).all(axis=1)
    return {variable.name for variable, own in zip(simulator.variables, found, strict=True) if own}
