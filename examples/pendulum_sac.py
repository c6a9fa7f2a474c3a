"""SAC on Pendulum under a speed limit: continuous actions, and a periodic angle."""

import gymnasium as gym
from stable_baselines3 import SAC

import shieldgym

env = gym.make("Pendulum-v1")
shield = shieldgym.synthesize(
    env,
    variables="theta, speed",
    safe="abs(speed) < 6.5",
    actions=[-2, 0, 2],  # The wrapper moves each action to the nearest allowed one of these.
)
agent = SAC("MlpPolicy", shieldgym.ShieldWrapper(env, shield), train_freq=8, seed=0)
agent.learn(600)
print(shieldgym.evaluate(env, agent, shield=shield, runs=100))
