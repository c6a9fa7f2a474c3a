"""Holds each of a learner's actions for several steps of the environment."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn


class RepeatedActions(VecEnvWrapper):
    """Each step is ``repeat`` steps, or fewer once any episode ends. Its reward is their mean.

    ``info["shield_action"]`` is the mean of the actions that ran. ``info["steps"]`` counts them.
    """

    def __init__(self, venv: VecEnv, repeat: int) -> None:
        super().__init__(venv)
        self._repeat = repeat

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        steps = [self.venv.step(self._actions)]
        while len(steps) < self._repeat and not steps[-1][2].any():
            steps.append(self.venv.step(self._actions))
        observations, _, dones, infos = steps[-1]
        for row, info in enumerate(infos):
            own = [step[3][row] for step in steps]
            info["shield_intervened"] = any(each["shield_intervened"] for each in own)
            info["shield_action"] = np.mean([each["shield_action"] for each in own], axis=0)
            info["steps"] = len(steps)
        return (
            observations,
            np.sum([step[1] for step in steps], axis=0) / self._repeat,
            dones,
            infos,
        )
