"""Judging checkpoints, on runs that `evaluate` never makes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.agents.agent import Agent
from shieldgym.agents.folder import Checkpoint
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.statistics import mean_interval

_VALIDATION = 7
"""`evaluate` keys a batch by (seed, first run). With a third entry, no seed gives these runs."""


class Verdict(NamedTuple):
    cost: float
    cost_margin: float
    unsafe_runs: int


def validate(experiment: Experiment, agent: Agent, runs: int, seed: int) -> Verdict:
    """Every checkpoint of a run meets the same starts and noise, so that they compare well."""
    experiment = replace(
        experiment, policy=agent.act, observed=getattr(agent, "observed", None), extras=None
    )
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
    """Lower is better. Under a shield safety comes first; without one, only the reward counts.

    A bound on risk holds for every agent. To prefer fewer failures there would reward not trying.
    """
    strict = experiment.shield is not None and experiment.shield.risk is None
    penalty = (
        getattr(experiment.env.unwrapped, "unsafe_penalty", 0.0) * checkpoint.unsafe_runs / runs
    )
    return checkpoint.unsafe_runs if strict else 0, checkpoint.cost + penalty
