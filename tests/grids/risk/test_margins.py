"""A bound on risk counts what its bins leave out, and is never rounded down."""

import numpy as np
from scipy.stats import norm

import shieldgym
from shieldgym import CompiledModel, Normal, Variable


class Quake(CompiledModel):
    """Only a draw far beyond every bin is fatal."""

    variables = (Variable.integer("n", 0, 1),)
    action_names = ("wait",)
    safe = "n == 0"

    @staticmethod
    def dynamics(state, action, noise, c):
        return (1.0 if noise[0] > 4.5 else 0.0,)

    def noise(self):
        return [Normal("shock", 0.0, 1.0)]

    def start(self, rng):
        return (0,)


def test_the_tails_of_normal_noise_count_as_failure():
    shield = shieldgym.synthesize(Quake(), risk=0.1, horizon=10, check=False)
    assert -np.expm1(10 * norm.logcdf(4.5)) <= shield.risk < 0.001
