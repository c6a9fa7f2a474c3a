"""Trains the hopping policy that the predictive benchmark shields, by augmented random search.

    python -m benchmarks.linear_policy

It takes a few minutes, and writes hopper_policy.json beside this file. The policy knows nothing of
shields. The method is version V2-t of Mania, Guy and Recht (2018).
"""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np

STORED = Path(__file__).with_name("hopper_policy.json")
DIRECTIONS, KEPT, SPREAD, RATE = 8, 4, 0.025, 0.015
ENOUGH = 2200


def stored_policy():
    """``policy(observations, masks)``, as `evaluate` takes it."""
    record = {key: np.array(value) for key, value in json.loads(STORED.read_text()).items()}
    return lambda seen, masks: np.clip((seen - record["mean"]) @ record["gains"].T, -1, 1)


def episode(env, gains, mean, seed, seen):
    """The return, and the steps. The observations are added to ``seen``."""
    observation, total = env.reset(seed=seed)[0], 0.0
    for step in range(1000):  # noqa: B007
        seen.append(observation)
        observation, reward, ended, _, _ = env.step((gains @ (observation - mean)).clip(-1, 1))
        total += reward
        if ended:
            break
    return total, step + 1


def train(seed=0):
    env, rng = gym.make("Hopper-v5").unwrapped, np.random.default_rng(seed)
    weights, mean, scale = np.zeros((3, 11)), np.zeros(11), np.ones(11)
    count, sums, squares = 0, 0.0, 0.0
    while True:
        seen, changes = [], rng.normal(size=(DIRECTIONS, *weights.shape))
        runs = np.array(
            [
                episode(env, (weights + sign * SPREAD * change) / scale, mean, start, seen)
                for change, start in zip(changes, rng.integers(2**30, size=8).tolist(), strict=True)
                for sign in (1, -1)
            ]
        )
        # Without the bonus for staying alive, standing still is no local optimum.
        gains = (runs[:, 0] - runs[:, 1]).reshape(-1, 2)
        best = np.argsort(-gains.max(axis=1))[:KEPT]
        step = np.tensordot(gains[best, 0] - gains[best, 1], changes[best], 1)
        weights += RATE * step / (KEPT * gains[best].std())
        count, sums, squares = count + len(seen), sums + sum(seen), squares + sum(np.square(seen))
        mean = sums / count
        scale = np.sqrt(squares / count - mean**2)
        print(f"{count} steps: {runs[:, 0].mean():.0f}", flush=True)
        if np.median(runs[:, 0]) > 0.8 * ENOUGH and all(
            episode(env, weights / scale, mean, start, [])[0] > ENOUGH for start in range(10)
        ):
            return {"gains": (weights / scale).tolist(), "mean": mean.tolist()}


if __name__ == "__main__":
    STORED.write_text(json.dumps(train()) + "\n")
