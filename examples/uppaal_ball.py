"""Prove a shield for someone else's environment, as they wrote it. It needs `uppaal-gym`."""

import gymnasium as gym

import shieldgym

env = gym.make("uppaal_gym:BouncingBall-v0")
shield = shieldgym.synthesize(
    env,
    "p[0,15]:512, v[-20,20]:512",
    variables="p, v",
    safe="reward > -1000",  # What it gives when the ball stops.
    out_of_bounds="unsafe",
)
print(shieldgym.evaluate(env, "first", shield=shield, runs=100))
