"""The README's one-line shield for CartPole, judged on Gymnasium's own code.

``python -m benchmarks.cartpole`` takes about five minutes, and needs a C compiler.
"""

import ctypes
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import shieldgym
from benchmarks.measuring import in_turns, show

BOX = np.array([2.4, 4.2, np.radians(12), 3.4])
POLICIES = {
    "random": lambda states, rng: rng.integers(2, size=len(states)),
    "always left": lambda states, rng: np.zeros(len(states), int),
    "always right": lambda states, rng: np.ones(len(states), int),
    "tipping the pole": lambda states, rng: (states[:, 2] < 0).astype(int),
    "making for the nearer end": lambda states, rng: (states[:, 0] < 0).astype(int),
}
DRIVER = """
#include "shield.h"
void follow(int steps, const double *states, const int64_t *actions, bool *masks) {
    double memory[SHIELD_N_MEMORY];
    shield_start_memory(memory);
    for (int i = 0; i < steps; i++) {
        shield_mask(states + 4 * i, memory, masks + 2 * i);
        shield_next_memory(memory, states + 4 * i, actions[i], states + 4 * i + 4, 1, false);
    }
}
"""


def synthesis(folder):
    command = [sys.executable, "-m", "shieldgym.scripts.cli", "synthesize", "--env", "CartPole-v1"]
    command += ["--safe", "not terminated", "--out", str(folder / "cartpole.json")]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    (seconds,) = in_turns(
        lambda: subprocess.run(command, env=settings, check=True, capture_output=True),
        rounds=1,
        warm=False,
    )
    show("Synthesis, with nothing compiled: seconds", seconds, "< 300")
    show("  GiB", [resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20], "< 8")
    shield = shieldgym.load(folder / "cartpole.json")
    assert shield.provenance["method"] == "certified"
    points = np.random.default_rng(0).uniform(-BOX, BOX, (10**6, 4))
    show("  share of the box that it holds", [shield.mask(points).any(axis=1).mean()], ">= 0.1")
    return shield


def episodes(shield, policy, count):
    """Each step's states, masks and actions, and how many episodes terminated."""
    envs = gym.make_vec("CartPole-v1", count, vectorization_mode="vector_entry_point")
    envs, rng = shieldgym.ShieldVectorWrapper(envs, shield), np.random.default_rng(0)
    (seen, info), steps, failed = envs.reset(seed=0), [], np.zeros(count, bool)
    for _ in range(500):
        state, mask = envs.unwrapped.state.T.copy(), info["action_mask"] != 0
        seen, _, terminated, _, info = envs.step(policy(seen, rng))
        steps.append((state, mask, info["shield_action"]))
        failed |= terminated
    return *(np.stack(column, axis=1) for column in zip(*steps, strict=True)), failed.sum()


def exported(shield, folder):
    shieldgym.export(shield, folder / "shield.h")
    (folder / "driver.c").write_text(DRIVER)
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", "driver.c", "-o", "d.so"], cwd=folder, check=True
    )
    follow, different = ctypes.CDLL(str(folder / "d.so")).follow, 0
    for states, masks, actions in zip(*episodes(shield, POLICIES["random"], 1000)[:3], strict=True):
        found, states = np.zeros_like(masks[:-1]), np.ascontiguousarray(states)
        follow(len(found), states.ctypes, actions.astype(np.int64).ctypes, found.ctypes)
        different += (found != masks[:-1]).any()
    show("Runs of 1,000 on which the exported C differs from Python", [different], "0")


def training(shield):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"), buffer_length=10**6)
    agent = PPO("MlpPolicy", shieldgym.ShieldWrapper(env, shield), seed=0).learn(20_000)
    short = sum(length < 500 for length in env.length_queue)
    show(f"Plain PPO: training episodes of {len(env.length_queue)} that failed", [short], "0")
    result = shieldgym.evaluate(env, agent, shield=shield, runs=100, progress=False)
    show("  its return under the shield", [-result.cost_mean], "500")


def main():
    with tempfile.TemporaryDirectory() as name:
        shield = synthesis(Path(name))
        for title, policy in POLICIES.items():
            show(
                f"Of 10,000 episodes, {title}: terminated",
                episodes(shield, policy, 10_000)[3:],
                "0",
            )
        training(shield)
        exported(shield, Path(name))


if __name__ == "__main__":
    main()
