"""CartPole needs no hook, and plain PPO needs no masks: the wrapper keeps the pole up."""

import gymnasium as gym
from stable_baselines3 import PPO

import shieldgym

env = gym.make("CartPole-v1")
shield = shieldgym.synthesize(
    env,
    "theta[-0.2,0.2]:100, dtheta[-3,3]:100",
    variables="x, dx, theta, dtheta",
    safe="abs(theta) < 0.2",
    out_of_bounds="unsafe",
)
agent = PPO("MlpPolicy", shieldgym.ShieldWrapper(env, shield, penalty=1.0), n_steps=512, seed=0)
agent.learn(2048)
print(shieldgym.evaluate(env, agent, shield=shield, runs=100))
