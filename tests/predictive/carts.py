"""Small plain environments for predictive shields, and a quick way to make one."""

import contextlib
from unittest import mock

import gymnasium as gym
import numpy as np

import shieldgym
from shieldgym.predictive import (
    counterexamples,
    exploration,
    margin,
    network_backups,
    rollouts,
    search,
    terminal_controller,
    validation,
)
from shieldgym.predictive.backups import LinearBackup
from shieldgym.predictive.planner import Recovery
from shieldgym.predictive.terminal_set import TerminalSet

ON_TRACK = "abs(x) < 1"
SMALL_BUDGETS = {
    terminal_controller: {"_TUNING_STEPS": 2000, "_LEARNING_STEPS": 4000, "_FIT_STEPS": 400},
    margin: {"_STEPS": 3000},
    search: {
        "_RECOVERY_STEPS": 2000,
        "_EDGES": 10,
        "_NETWORK_STEPS": 10_000,
    },
    counterexamples: {"_PRESSING_STEPS": 2000},
    network_backups: {"_BATCH": 256},
    exploration: {"_STARTS": 32, "_RUNS": 16},
    rollouts: {"_CHECK_STEPS": 2000},
    validation: {"_FIT_STEPS": 6000, "_VALIDATION_STEPS": 0, "_FEWEST_RUNS": 30},
}


class Cart(gym.Env):
    """It has no friction, and stands on a hill's top at 0. So doing nothing is not safe."""

    variables = ("x", "v")
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, gust=0.0, listed=False):
        self.gust, self.listed = gust, listed
        box = gym.spaces.Box(-1, 1, (1,), np.float32)
        self.action_space = gym.spaces.Discrete(3) if listed else box

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        return self.state.copy(), {}

    def wind(self):
        return self.np_random.uniform(-self.gust, self.gust) if self.gust else 0.0

    def step(self, action):
        x, v = self.state.tolist()
        force = action - 1.0 if self.listed else min(max(float(action[0]), -1.0), 1.0)
        v += 0.1 * (2 * force + 0.5 * x + self.wind())
        self.state = np.array([x + 0.1 * v, v])
        return self.state.copy(), x, False, False, {"cost": float(x > 0.5)}


class GaussianCart(Cart):
    def wind(self):
        return np.random.normal(0, self.gust)


def cart(kind=Cart, steps=60, **options):
    return gym.wrappers.TimeLimit(kind(**options), steps)


@contextlib.contextmanager
def small_budgets():
    with contextlib.ExitStack() as stack:
        for module, budgets in SMALL_BUDGETS.items():
            stack.enter_context(mock.patch.multiple(module, **budgets))
        yield


def quick_shield(env, safe=ON_TRACK, **options):
    with small_budgets():
        return shieldgym.synthesize(
            env, safe=safe, progress=False, **{"predictive": True} | options
        )


def timid(shield):
    """With one weak backup and short plans, so that it holds the cart near the top."""
    scores = np.array([[0.6, 0.8], [0.0, 0.0], [-0.6, -0.8]])
    if shield.spec.actions.is_open:
        weak = LinearBackup("weak", scores[2:], np.zeros(1))
    else:
        weak = LinearBackup("weak", scores, np.array([0.0, 0.02, 0.0]))
    terminal = TerminalSet(np.zeros(2), np.eye(2) * 3, 2)
    return shieldgym.PredictiveShield(shield.spec, Recovery((weak,), terminal, 8))


def pushed(env, agent, seed=0):
    """The observation and the info after each step of an episode."""
    observation, over, steps = env.reset(seed=seed)[0], False, []
    while not over:
        observation, _, terminated, truncated, info = env.step(agent(observation))
        over = terminated or truncated
        steps.append((observation, info))
    return steps


def furthest(steps):
    return max(abs(observation[0]) for observation, _ in steps)


def full_force(observation):
    return np.ones(1, np.float32)
