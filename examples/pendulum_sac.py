"""SAC on Pendulum under a speed limit: continuous actions, and a periodic angle."""

import gymnasium as gym
from stable_baselines3 import SAC

import shieldgym

env = gym.make("Pendulum-v1")
shield = shieldgym.synthesize(env, variables="theta, speed", safe="abs(speed) < 6.5")
# A safe torque runs unchanged. The wrapper moves any other to the nearest that is proven safe.
agent = SAC("MlpPolicy", shieldgym.ShieldWrapper(env, shield), train_freq=8, seed=0)
agent.learn(600)
print(shieldgym.evaluate(env, agent, shield=shield, runs=100))
