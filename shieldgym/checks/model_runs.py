"""Runs of a compiled model that nothing wraps or overrides, many side by side."""

from typing import Any

import numpy as np

from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks import small_batches
from shieldgym.checks.step_log import HUGGING, RANDOM, STUBBORN, StepLog
from shieldgym.grids.problem import Problem
from shieldgym.models.noise import Normal, noise_at
from shieldgym.models.steps import Steps
from shieldgym.rollouts.episodes import NativeEpisodes, Played
from shieldgym.rollouts.runs import Runs
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import guard_for
from shieldgym.wrappers.memory import ALL
from shieldgym.wrappers.step_recorder import Recorded


class _Episodes(NativeEpisodes):
    """Episodes whose ``(m, steps, N)`` noise is given."""

    def __init__(self, simulator: Simulator, states: Floats, noise: Floats) -> None:
        self._step, self.states, self._noise = small_batches.stepper(simulator), states, noise

    def step(self, columns: Ints | None, actions: Any = None) -> Played:
        assert columns is not None
        noise, self._noise = self._noise[:, 0], self._noise[:, 1:]
        outcome: Any = small_batches.step_each(self._step, self.states.T, columns, noise)
        after, reward, ended = outcome.states.T, outcome.reward, outcome.terminated
        step, self.states = Step(self.states, columns, after, reward, ended), after
        steps = Steps(after, -reward, reward, np.zeros(len(after), bool), ended, 1.0)
        return Played(steps, False, Recorded([(ALL, step)]))

    def keep(self, which: Bools) -> None:
        self.states, self._noise = self.states[which], self._noise[..., which]


def model_runs(
    shield: Shield, problem: Problem, count: int, length: int, rng: np.random.Generator
) -> StepLog:
    """``count`` runs of up to ``length`` steps from the start states that the shield holds.

    Every other run meets only the ends of bounded noise, unless the shield bounds a risk, which
    holds for the noise's own distribution alone.
    """
    simulator, declared = problem.simulator, problem.simulator.noise or ()
    switch_chances = np.resize([RANDOM, STUBBORN, HUGGING], count)
    bounded = np.array([not isinstance(variable, Normal) for variable in declared], bool)
    harsh = np.outer(bounded, np.arange(count) % 2 == 1) & (shield.risk is None)
    ranks, shares = (
        rng.random((count, shield.n_actions)),
        rng.random((len(declared), length, count)),
    )
    shares = np.where(harsh[:, None], shares.round(), shares)
    noise = noise_at(declared, shares.reshape(len(declared), length * count)).reshape(shares.shape)
    starts = simulator.starts[np.arange(count) % len(simulator.starts)]
    options = Enforcement(shield, Choices.numbered(simulator.actions)).relaxed()
    guard = guard_for(shield, options, count)
    began: list[Any] = []
    runs = Runs(_Episodes(simulator, starts, noise), guard, problem.safety)
    if guard.empty.all():
        return StepLog.of([], starts.shape[1])
    runs.keep(~guard.empty)

    def choose(_: int) -> tuple[Ints, None]:
        fresh = rng.random(count) < switch_chances
        ranks[fresh] = rng.random((np.count_nonzero(fresh), shield.n_actions))
        began[:] = runs.episodes.states, guard.empty, guard.outside
        return (ranks[runs.numbers] + runs.masks).argmax(axis=1), None

    rows = []
    for tick in runs.play(choose, length, replace=False):
        before, empty, outside = began
        taken = before, tick.actions, tick.after, tick.rewards, tick.terminated
        flags = ~(empty | outside), outside, guard.empty
        rows.append((tick.runs, *taken, *flags, before[:, :0], before[:, :0]))
    log = StepLog._make(map(np.concatenate, zip(*rows, strict=True)))
    return log.at(np.argsort(log.run, kind="stable"))
