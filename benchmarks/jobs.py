"""Jobs that both release 1 and today's source can run. Each function makes one."""

import inspect

import gymnasium as gym
import numpy as np

import shieldgym

TODAY = "check" in inspect.signature(shieldgym.synthesize).parameters
UNCHECKED = {"progress": False} | ({"check": False} if TODAY else {})


class Converter(shieldgym.CompiledModel):
    """The DC-DC converter of Girard, Pola and Tabuada, sampled exactly."""

    variables = (shieldgym.Variable.real("i", 1.15, 1.55), shieldgym.Variable.real("v", 5.45, 5.85))
    action_names = ("closed", "open")
    safe = "1.15 <= i <= 1.55 and 5.45 <= v <= 5.85"

    @staticmethod
    def dynamics(state, action, noise, c):
        i, v = state
        if action == 0:
            return 0.991701292638876 * i + 0.16597414722248083, 0.9929178767321044 * v
        return (
            0.9902950294282973 * i - 0.03289231882371729 * v + 0.16587291875265633,
            0.03524177016826852 * i + 0.9923331784696955 * v + 0.0029450833173848513,
        )

    def start(self, rng):
        return 1.3, 5.6


def synthesis(env, grid=None, **options):
    env = gym.make(env) if isinstance(env, str) else env
    return lambda: shieldgym.synthesize(env, grid, **UNCHECKED | options)


def converter(grid, workers=1):
    return synthesis(Converter(), grid, certified=True, out_of_bounds="unsafe", workers=workers)


def pole(side, **options):
    """CartPole as Gymnasium ships it. Release 1 samples it, and today's source proves it."""
    return synthesis(
        "CartPole-v1",
        f"theta[-0.2,0.2]:{side}, dtheta[-3,3]:{side}",
        variables="x, dx, theta, dtheta",
        safe="abs(theta) < 0.2",
        out_of_bounds="unsafe",
        **options,
    )


def shielded_steps(count):
    env = shieldgym.ShieldWrapper(gym.make("CartPole-v1"), pole(100)())
    actions = np.random.default_rng(0).integers(2, size=count).tolist()

    def job():
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return job


def safe_cells(shield):
    return int(shield.n_cells - shield.counts()["nothing"])
