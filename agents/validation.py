"""Validates checkpoints, on runs whose random streams `evaluate` never uses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.agents.agent import Agent
from shieldgym.agents.folder import Checkpoint
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.statistics import mean_interval

_VALIDATION = 7
"""A third entry for the random key. `evaluate` uses only the seed and the first run."""


class Verdict(NamedTuple):
    cost: float
    cost_margin: float
    unsafe_runs: int


def validate(experiment: Experiment, agent: Agent, runs: int, seed: int) -> Verdict:
    """Measure an agent. All checkpoints of a run get the same starts and noise."""
    observed = getattr(agent, "observed", None)
    experiment = replace(experiment, policy=agent.act, observed=observed, extras=None)
    experiment = replace(experiment, ignores_masks=getattr(agent, "ignores_masks", False))
    costs, unsafe = np.zeros(runs), 0
    for first in range(0, runs, experiment.batch_size):
        key = (seed, first, _VALIDATION)
        with experiment.open(min(experiment.batch_size, runs - first), key) as episodes:
            for tick in experiment.run(episodes, key):
                costs[first + tick.runs] += tick.costs
                unsafe += int(np.count_nonzero(tick.unsafe))
    margin = mean_interval(costs, 0.99)[1] - costs.mean() if runs > 1 else 0.0
    return Verdict(float(costs.mean()), float(margin), unsafe)


def rank(checkpoint: Checkpoint, experiment: Experiment, runs: int) -> tuple[int, float]:
    """A key by which the best checkpoint sorts first. Under a shield, safety comes before cost.

    That is not so under a bound on risk, which holds for every agent. To prefer fewer failures
    there would reward an agent for not trying.
    """
    strict = experiment.shield is not None and experiment.shield.risk is None
    penalty = getattr(experiment.env.unwrapped, "unsafe_penalty", 0.0)
    cost = checkpoint.cost + penalty * checkpoint.unsafe_runs / runs
    return checkpoint.unsafe_runs if strict else 0, cost
