"""CartPole as Gymnasium ships it, and plain PPO: the wrapper keeps the pole up.

With safe="not terminated" it guards the ends of the track too, which takes half a minute.
"""

import gymnasium as gym
from stable_baselines3 import PPO

import shieldgym

env = gym.make("CartPole-v1")
shield = shieldgym.synthesize(env, variables="x, dx, theta, dtheta", safe="abs(theta) < 0.2")
agent = PPO("MlpPolicy", shieldgym.ShieldWrapper(env, shield, penalty=1.0), n_steps=512, seed=0)
agent.learn(2048)
print(shieldgym.evaluate(env, agent, shield=shield, runs=100))
