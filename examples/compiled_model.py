"""The cart of own_environment.py as a compiled model: faster, and it can be proven safe."""

from typing import ClassVar, NamedTuple

import gymnasium as gym

import shieldgym
from shieldgym import CompiledModel, Preset, Uniform, Variable


class Cart(CompiledModel):
    variables = (Variable.real("x", 0, 10), Variable.real("v", -4, 4))
    action_names = ("left", "coast", "right")
    safe = "0 < x < length"
    presets: ClassVar = {"default": Preset("x[0,10]:200, v[-4,4]:150", out_of_bounds="unsafe")}

    class Constants(NamedTuple):
        length: float = 10.0
        push: float = 0.6
        wind: float = 0.05

    @staticmethod
    def dynamics(state, action, noise, c):
        x, v = state
        v += c.push * (action - 1) + noise[0]
        return x + 0.2 * v, v

    @staticmethod
    def cost(state, action, successor, c):
        return -abs(successor[1])

    def noise(self):
        return [Uniform("wind", -self.constants.wind, self.constants.wind)]

    def start(self, rng):
        return 5.0, 0.0


# With this, `--env compiled_model:Cart-v0` works in this folder, and so does gym.make_vec.
gym.register("Cart-v0", Cart, vector_entry_point=Cart.vector, max_episode_steps=200)

if __name__ == "__main__":
    env = gym.make("Cart-v0")
    shield = shieldgym.synthesize(env, certified=True)
    print(shieldgym.evaluate(env, shield=shield, runs=10_000))
