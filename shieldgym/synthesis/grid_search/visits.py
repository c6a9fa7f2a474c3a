"""The safe states that runs of a model reach."""

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Floats
from shieldgym.models.noise import draw

_RUNS, _SLOW_RUNS, _STEPS = 256, 48, 300
_RESTARTS = 0.1
"""The share of failed runs that start anew. The others go on from a run that is still safe."""


def visit(simulator: Simulator, safety: Safety, seed: int) -> Floats:
    """``(k, N)`` states of runs that range from random to stubborn, from the starts onwards."""
    rng, starts = np.random.default_rng(seed), simulator.starts.T
    count = _SLOW_RUNS if simulator.noise is None else _RUNS
    states, visited = starts[:, rng.integers(starts.shape[1], size=count)], [starts]
    switch_chances, actions = np.geomspace(0.02, 1, count), np.zeros(count, np.intp)
    fresh = np.ones(count, bool)
    with simulator.seeded([seed]):
        for _ in range(_STEPS):
            fresh |= rng.random(count) < switch_chances
            actions[fresh] = rng.integers(len(simulator.actions), size=fresh.sum())
            safe, going = np.zeros((2, count), bool)
            for action in np.unique(actions).tolist():
                own = actions == action
                noise = draw(simulator.noise or (), rng, own.sum())
                outcome = simulator.step(np.ascontiguousarray(states[:, own]), action, noise)
                states[:, own] = outcome.states
                safe[own] = safety.of_steps(outcome.states, outcome.reward, outcome.terminated)
                going[own] = True if outcome.terminated is None else ~outcome.terminated
            safe &= np.isfinite(states).all(axis=0)
            visited.append(states[:, safe])
            fresh = ~(safe & going)
            pool = starts[:, rng.integers(starts.shape[1], size=count)]
            if not fresh.all():
                others = states[:, rng.choice(np.flatnonzero(~fresh), count)]
                pool = np.where(rng.random(count) < _RESTARTS, pool, others)
            states[:, fresh] = pool[:, fresh]
    return np.concatenate(visited, axis=1)
