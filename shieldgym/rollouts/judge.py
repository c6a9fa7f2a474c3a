"""Which steps of a batch of runs break the rule. It needs no shield, and trusts none."""

import warnings
from typing import Any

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
    """Keeps the rule's memory for each run: the state of its monitor, and its totals."""

    def __init__(self, safety: Safety, count: int) -> None:
        self._safety = safety
        self._reads_reward = safety.rule is not None and "reward" in safety.rule.names
        self._values = np.tile(safety.start_memory(), (count, 1))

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
        unsafe, self._values[rows] = self._safety.judge(self._values[rows], step)
        return unsafe

    def restart(self, which: Bools) -> None:
        self._values[which] = self._safety.start_memory()

    def keep(self, which: Bools) -> None:
        self._values = self._values[which]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._values = self._values.reshape(len(self._values), -1)  # Release 2 kept one number.
