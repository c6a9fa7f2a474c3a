"""Stable-Baselines3's own SAC under a predictive shield, which grows with the agent."""

import gymnasium as gym
from stable_baselines3 import SAC

import shieldgym
from shieldgym.agents import ShieldCallback

ENV_ID, STEPS = "Hopper-v5", 30_000

shield = shieldgym.synthesize(gym.make(ENV_ID), safe="not terminated")
env = shieldgym.ShieldWrapper(gym.make(ENV_ID), shield)
callback = ShieldCallback(penalty=0.1, refit_every=STEPS // 3)
agent = SAC("MlpPolicy", env, policy_kwargs={"net_arch": [128, 128]}, seed=0)
agent.learn(STEPS, callback)
callback.shield.save("grown.json")  # The agent leans on these backups, so keep the two together.
print(shieldgym.evaluate(gym.make(ENV_ID), agent, shield=callback.shield, runs=3))
