"""Episodes of a model with no shield and no environment, which only explore where it can go."""

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.noise import draw

IDLE = -1
"""In place of an action, this leaves an episode where it is."""


def step_episodes(
    simulator: Simulator, safety: Safety, states: Floats, actions: Ints, rng: np.random.Generator
) -> tuple[Bools, Bools]:
    """Step ``(k, N)`` states in place. Returns which steps were safe, and which were the last."""
    safe, ended = np.zeros((2, len(actions)), bool)
    for action in np.unique(actions[actions != IDLE]).tolist():
        own = actions == action
        noise = draw(simulator.noise or (), rng, own.sum())
        outcome = simulator.step(states.compress(own, axis=1), action, noise)
        states[:, own] = outcome.states
        safe[own] = safety.of_steps(
            outcome.states, outcome.reward, outcome.terminated, outcome.info
        )
        ended[own] = False if outcome.terminated is None else outcome.terminated
    return safe, ended
