"""Which steps of a batch of runs break the rule. It needs no shield, and trusts none."""

import warnings

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymWarning
from shieldgym.shields.memory import Step
from shieldgym.wrappers.memory import Rows


def breaks(safety: Safety, states: Floats, reward: Floats, terminated: Bools) -> Bools:
    """Which steps are unsafe, whatever came before them. A NaN cannot be called safe."""
    unsafe: Bools = ~safety.of_steps(states.T, reward, terminated)
    if np.isnan(states).any():
        unsafe |= np.isnan(states).any(axis=1)
    return unsafe


class Judge:
    """Keeps the state of the rule's monitor for each run, if the rule speaks of the past."""

    def __init__(self, safety: Safety, count: int) -> None:
        self._safety, self._monitor = safety, safety.monitor
        self._reads_reward = safety.rule is not None and "reward" in safety.rule.names
        self._start = self._monitor.start if self._monitor else 0.0
        self._values = np.full(count, self._start)

    def unsafe(self, step: Step, rows: Rows) -> Bools:
        """Judge a step of some runs."""
        if self._reads_reward and np.isnan(step.reward).any():
            self._reads_reward = False
            warnings.warn(
                "The rule reads the unwrapped environment's reward, which is NaN or a vector, so "
                "its verdicts mean nothing. State the rule on the state's variables.",
                ShieldGymWarning,
                stacklevel=2,
            )
        unsafe = breaks(self._safety, step.after, step.reward, step.terminated)
        if self._monitor is not None:
            following = self._monitor.outcomes(self._values[rows], step)
            self._values[rows] = np.where(following < 0, self._values[rows], following)
            unsafe |= following < 0
        return unsafe

    def restart(self, which: Bools) -> None:
        self._values[which] = self._start

    def keep(self, which: Bools) -> None:
        self._values = self._values[which]
