"""Runs of a compiled model that nothing wraps or overrides, many side by side."""

import numpy as np

from shieldgym.abstraction.problem import Problem
from shieldgym.checks import light
from shieldgym.checks.runs import HUGGING, RANDOM, STUBBORN, Runs
from shieldgym.models.noise import Normal, noise_at
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step


def model_runs(
    shield: Shield, problem: Problem, count: int, length: int, rng: np.random.Generator
) -> Runs:
    """``count`` runs of up to ``length`` steps from the start states that the shield holds.

    Every other run meets only the ends of bounded noise, unless the shield bounds a risk, which
    holds for the noise's own distribution alone.
    """
    simulator, step = problem.simulator, light.stepper(problem.simulator)
    declared = simulator.noise or ()
    states = simulator.starts[np.arange(count) % len(simulator.starts)]
    memory = np.tile(shield.start_memory(), (count, 1))
    labels, masks = light.look(shield, states, memory)
    lanes, going = np.arange(count), masks.any(axis=1)
    fickleness = np.resize([RANDOM, STUBBORN, HUGGING], count)
    bounded = np.array([not isinstance(variable, Normal) for variable in declared], bool)
    harsh = np.outer(bounded, lanes % 2 == 1) & (shield.risk is None)
    ranks, rows = rng.random(masks.shape), []
    shares = rng.random((len(declared), length, count))
    shares = np.where(harsh[:, None], shares.round(), shares)
    noise = noise_at(declared, shares.reshape(len(declared), length * count)).reshape(shares.shape)
    for time in range(length):
        fresh = rng.random(count) < fickleness
        ranks[fresh] = rng.random((np.count_nonzero(fresh), masks.shape[1]))
        actions = (ranks + masks).argmax(axis=1)
        after, reward, ended, _ = light.step_each(step, states.T, actions, noise[:, time])
        assert reward is not None
        assert ended is not None
        taken = Step(states, actions, after.T, reward, ended)
        allowed, outside = masks[lanes, actions] & (labels >= 0), labels == light.OUTSIDE
        memory = shield.advance(memory, labels, taken)
        labels, masks = light.look(shield, taken.after, memory)
        rows.append((going, lanes, *taken, allowed, outside, ~masks.any(axis=1) & ~ended))
        going = going & ~ended & (labels != light.INVALID)
        if not going.any():
            break
        states = np.where(going[:, None], taken.after, states)
    kept, *columns = (np.stack(column, axis=1) for column in zip(*rows, strict=True))
    return Runs._make(column[kept] for column in columns)
