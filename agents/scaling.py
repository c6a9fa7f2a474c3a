"""Brings observations and rewards to the sizes that networks learn well from."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from shieldgym.adapters.layers import Env
from shieldgym.agents.task import bare, native_model
from shieldgym.agents.vec_env import ShieldVecEnv
from shieldgym.errors import ShieldGymError
from shieldgym.wrappers.choices import random_allowed

_PROBE_STEPS = 200
_LOOSE = 2
"""For an agent of a `Box`, bounds that are this many times the measured range are not used."""
_UNBOUNDED = 1e6
"""Environments write "no bound" as infinity, or as the largest float."""


class ScaledInputs(BaseFeaturesExtractor):
    """Maps each input's usual range to [-1, 1], and adds ``ramps`` soft steps along that range.

    The ramps let a small network draw sharp boundaries. Being part of the network, this leaves an
    agent taking raw observations. Saved agents name this class, so it never moves.
    """

    gain: torch.Tensor
    offset: torch.Tensor

    def __init__(
        self, space: gym.Space[Any], low: Sequence[float], high: Sequence[float], ramps: int
    ) -> None:
        super().__init__(space, len(low) * (1 + ramps))
        start, width = np.array(low)[:, None], np.subtract(high, low)[:, None]
        knots = np.concatenate([[0.5], (np.arange(ramps) + 0.5) / max(ramps, 1)])
        gain = np.array([2.0] + [2.0 * ramps] * ramps) / width
        limit = np.tile([np.inf] + [1.0] * ramps, len(low))
        arrays = {"gain": gain, "offset": -gain * (start + knots * width), "limit": limit}
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32), persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        features = torch.addcmul(self.offset, observations.unsqueeze(2), self.gain).flatten(1)
        limit = self.get_buffer("limit")
        return features.clamp_(-limit, limit)


class ScaledRewards(VecEnvWrapper):
    """Multiplies rewards by a positive factor, which changes no policy's rank."""

    def __init__(self, venv: VecEnv, factor: float) -> None:
        super().__init__(venv)
        self._factor = np.float32(factor)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards * self._factor, dones, infos


def measure_scales(env: Env, probe: ShieldVecEnv) -> dict[str, Any]:
    """Each input's usual range and a typical reward: as declared, or else from random steps."""
    rng = np.random.default_rng(0)
    probe.seed(0)
    seen, rewards = [probe.reset()], []
    for _ in range(_PROBE_STEPS):
        observations, reward, *_ = probe.step(_random_actions(probe, rng))
        seen.append(observations)
        rewards.append(np.abs(reward[reward != 0]))
    probe.close()
    sample, sizes = np.vstack(seen).astype(np.float64), np.concatenate(rewards)
    if not (np.isfinite(sample).all() and np.isfinite(sizes).all()):
        raise ShieldGymError(
            f"{type(env.unwrapped).__name__} gives an observation or a reward that is NaN or "
            "infinite, from which nothing can be learned. Make them finite."
        )
    low, high = _declared_ranges(bare(env))
    # The rest is the shield's memory, from 0 to 1. Like one-hot inputs, it stays as it is.
    memory = np.ones(sample.shape[1] - len(low))
    low, high = np.append(low, -memory), np.append(high, memory)
    declared = (np.abs(low) < _UNBOUNDED) & (np.abs(high) < _UNBOUNDED) & (low < high)
    centre, spread = sample.mean(axis=0), 3 * sample.std(axis=0)
    spread[spread < 1e-9] = 1.0
    if isinstance(probe.action_space, gym.spaces.Box):
        declared &= high - low <= _LOOSE * 2 * spread
    return {
        "low": np.where(declared, low, centre - spread).tolist(),
        "high": np.where(declared, high, centre + spread).tolist(),
        "reward": float(np.median(sizes)) if sizes.size else 1.0,
    }


def _random_actions(probe: ShieldVecEnv, rng: np.random.Generator) -> Any:
    if isinstance(space := probe.action_space, gym.spaces.Box):
        return rng.uniform(space.low, space.high, (probe.num_envs, *space.shape)).astype(
            space.dtype
        )
    return random_allowed(probe.action_masks(), rng)


def _declared_ranges(env: Env) -> Any:
    if (model := native_model(env)) is not None:
        return np.array([(v.low, v.high) for v in model.variables], dtype=np.float64).T
    flat: Any = gym.spaces.flatten_space(env.observation_space)
    low, high = flat.low.astype(np.float64), flat.high.astype(np.float64)
    if not isinstance(env.observation_space, gym.spaces.Box):
        # One-hot inputs stay 0 and 1, so that only the weights of the present value learn.
        low[(low == 0) & (high == 1)] = -1.0
    return low, high
