import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import HerReplayBuffer

import shieldgym
from shieldgym import ShieldGymError, ShieldWrapper
from shieldgym.agents import MaskableDQN
from tests.toys import LINE, Line


class Errand(gym.Wrapper):
    """A walk to a goal."""

    def __init__(self):
        super().__init__(Line(length=6))
        keys = ("observation", "achieved_goal", "desired_goal")
        self.observation_space = gym.spaces.Dict({k: gym.spaces.Box(-9, 9, (1,)) for k in keys})

    def compute_reward(self, achieved, desired, info):
        return (achieved == desired)[..., 0] - 1.0

    def reset(self, **options):
        place, info = self.env.reset(**options)
        self.goal = np.float32(self.np_random.choice([[-2], [2]]))
        return self.shown(place), info

    def step(self, action):
        place, _, *rest = self.env.step(action)
        return self.shown(place), self.compute_reward(place, self.goal, None), *rest

    def shown(self, place):
        return {"observation": place, "achieved_goal": place, "desired_goal": self.goal}


def test_hindsight_changes_goals_and_keeps_masks(tmp_path):
    shield = shieldgym.synthesize(Line(), **LINE)
    env = ShieldWrapper(Errand(), shield, on_forbidden="raise")
    options = {"replay_buffer_class": HerReplayBuffer, "buffer_size": 150, "seed": 0}
    options["replay_buffer_kwargs"] = {"n_sampled_goal": 3}
    agent = MaskableDQN("MultiInputPolicy", env, learning_starts=150, **options).learn(200)
    batch = agent.replay_buffer.sample_masked(200, 1, 0.9)
    after = {key: part.numpy() for key, part in batch.next_observations.items()}
    assert np.array_equal(batch.next_masks, shield.mask(after["observation"]))
    assert not batch.next_masks.all()
    assert (np.abs(after["desired_goal"]) < 2).any()
    assert np.array_equal(
        batch.returns + 1, (after["achieved_goal"] == after["desired_goal"])[:, 0]
    )
    assert np.allclose(batch.discounts, 0.9)

    agent.save(tmp_path / "agent")
    agent.save_replay_buffer(tmp_path / "buffer")
    again = MaskableDQN.load(tmp_path / "agent", env)
    again.load_replay_buffer(tmp_path / "buffer", truncate_last_traj=False)
    assert again.learn(8, reset_num_timesteps=False).num_timesteps == 208
    with pytest.raises(ShieldGymError, match="n_steps"):
        MaskableDQN("MultiInputPolicy", env, n_steps=2, **options)
    with pytest.raises(ShieldGymError, match="achieved_goal"):
        MaskableDQN("MlpPolicy", ShieldWrapper(Line(), shield), **options)
