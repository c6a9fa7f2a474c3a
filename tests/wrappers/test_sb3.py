"""The wrapper inside Stable-Baselines3's own code."""

import functools
import warnings

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from shieldgym import ShieldWrapper
from shieldgym.adapters.env_names import make_env


class Watch(Monitor):
    unsafe = replaced = steps = 0

    def step(self, action):
        *result, info = super().step(action)
        self.steps += 1
        self.unsafe += info["unsafe"]
        self.replaced += info.get("shield_intervened", False)
        return *result, info


def test_sb3s_checker(preset):
    with warnings.catch_warnings(action="error"):
        check_env(ShieldWrapper(make_env("bouncing_ball"), preset("bouncing_ball", "energy")))


@pytest.mark.parametrize(("algorithm", "options"), [(PPO, {"n_steps": 256}), (DQN, {})])
def test_agents_and_callbacks_that_know_nothing_of_masks_stay_safe(preset, algorithm, options):
    training, testing = (
        Watch(ShieldWrapper(make_env("water_tank"), preset("water_tank"))) for _ in "ab"
    )
    callback = EvalCallback(testing, n_eval_episodes=1, eval_freq=250, verbose=0)
    algorithm("MlpPolicy", training, seed=0, **options).learn(500, callback)
    assert (training.unsafe, testing.unsafe) == (0, 0)
    assert min(training.replaced, testing.replaced) > 0
    bare = Watch(make_env("water_tank"))
    algorithm("MlpPolicy", bare, seed=0, **options).learn(500)
    assert bare.unsafe > 0


@pytest.mark.parametrize(
    "kind", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="spawn")]
)
@pytest.mark.slow
def test_masks_survive_processes_and_normalisation(preset, kind):
    shield = preset("water_tank")
    wrapped = ShieldWrapper(make_env("water_tank"), shield, on_forbidden="raise")
    other = ShieldWrapper(make_env("water_tank"), shield, on_forbidden="raise")
    envs = VecNormalize(kind([lambda: wrapped, lambda: other]))
    try:
        MaskablePPO("MlpPolicy", envs, n_steps=256, n_epochs=1, seed=0).learn(512)
        envs.reset()
        restricted = 0
        for _ in range(30):
            masks = get_action_masks(envs)
            assert np.array_equal(masks, shield.mask(envs.get_original_obs()))
            restricted += not masks.all()
            assert envs.step(masks.argmax(axis=1))[0].shape == (2, 2)
        assert restricted
    finally:
        envs.close()
