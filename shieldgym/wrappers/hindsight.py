"""The penalty for an intervention, in rewards that hindsight replay computes again."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.errors import ShieldGymWarning


class PenalisedReward:
    """Stands for a goal environment's ``compute_reward``, and takes off what the wrapper did."""

    def __init__(self, env: Env, penalty: float) -> None:
        self._env, self._penalty, self._warned = env, penalty, False

    def __call__(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        rewards = self._env.get_wrapper_attr("compute_reward")(achieved_goal, desired_goal, info)
        infos = [info] if info is None or isinstance(info, Mapping) else info
        flags: list[Any] = [(own or {}).get("shield_intervened") for own in infos]
        if any(flag is None for flag in flags):
            self._warn()
            return rewards
        return rewards - self._penalty * np.reshape(flags, np.shape(rewards))

    def _warn(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                "compute_reward was given infos without 'shield_intervened', so its rewards lack "
                "the shield's penalty. Pass the steps' own infos; for SB3's HerReplayBuffer, set "
                "copy_info_dict=True.",
                ShieldGymWarning,
                stacklevel=3,
            )
