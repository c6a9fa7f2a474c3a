"""Bounds on risk for tables: the lakes, and MASA-Safe-RL's tabular environments.

pip install --no-deps masa-safe-rl
python -m benchmarks.risk_tables
"""

import importlib
import importlib.util

import gymnasium as gym
import numpy as np

import shieldgym
from tests.risks import IN_A_HOLE, extremes

LAKES = [
    ({}, 100, 0.05),
    ({}, 100, 0.1),
    ({}, 100, 0.2),
    ({"map_name": "8x8"}, 200, 0.01),
    ({"success_rate": 0.9}, 100, 0.1),
]
MASA = {
    "bridge_crossing": "BridgeCrossing",
    "bridge_crossing_v2": "BridgeCrossingV2",
    "colour_bomb_grid_world": "ColourBombGridWorld",
    "colour_bomb_grid_world_v2": "ColourBombGridWorldV2",
    "colour_bomb_grid_world_v3": "ColourBombGridWorldV3",
    "colour_grid_world": "ColourGridWorld",
    "media_streaming": "MediaStreaming",
    "media_streaming_v2": "MediaStreamingV2",
}
RISK, HORIZON, RUNS = 0.01, 200, 100_000


def memory_of(shield: shieldgym.Shield) -> str:
    return ", ".join(register.kind for register in shield.spec.memory) or "none"


def lakes() -> None:
    for keywords, horizon, risk in LAKES:
        env = gym.make("FrozenLake-v1", **keywords)
        shield = shieldgym.synthesize(env, safe=IN_A_HOLE, risk=risk, horizon=horizon)
        worst, best = extremes(shield, env.unwrapped.P, horizon)
        print(
            f"Lake {keywords}, risk {risk}: the worst agent fails with {worst:.3f}, and the best "
            f"reaches the goal with {best:.3f}. Memory: {memory_of(shield)}",
            flush=True,
        )


def matrix_of(env: gym.Env) -> np.ndarray:
    """As ``[next state, state, action]``."""
    if (matrix := env.get_transition_matrix()) is None:
        matrix = np.zeros((env.observation_space.n, env.observation_space.n, env.action_space.n))
        successors, listed = env.get_successor_states_dict()
        for (state, action), chances in listed.items():
            matrix[successors[state], state, action] = chances
    return matrix


def seek_failure(env: gym.Env, shield: shieldgym.Shield, bad: np.ndarray) -> int:
    """Failed runs on the environment's matrix, of an agent that heads for the nearest failure."""
    matrix, rng = matrix_of(env), np.random.default_rng(0)
    successors = np.argsort(-matrix, axis=0)[: (matrix > 0).sum(axis=0).max()]
    chances = np.take_along_axis(matrix, successors, axis=0)
    ends = bad | np.isin(np.arange(len(bad)), getattr(env, "_terminal_states", []))
    nearness, totals = bad * 1.0, chances.cumsum(axis=0)[:-1]
    for _ in range(HORIZON):
        scores = 0.97 * (chances * nearness[successors]).sum(axis=0)
        nearness = np.where(ends, bad, scores.max(axis=1))
    states = rng.choice([env.reset(seed=seed)[0] for seed in range(1, 200)], RUNS)
    memory, failed = np.tile(shield.start_memory(), (RUNS, 1)), 0
    for _ in range(HORIZON):
        masks = shield.mask(states[:, None], memory)
        assert masks.any(axis=1).all()
        actions = np.where(masks, scores[states], -1).argmax(axis=1)
        ways = (totals[:, states, actions] < rng.random(len(states))).sum(axis=0)
        after = successors[ways, states, actions]
        memory = shield.next_memory(memory, states[:, None], actions, after[:, None])
        failed += int(bad[after].sum())
        states, memory = after[~ends[after]], memory[~ends[after]]
    return failed


def masa(module_name: str, name: str) -> None:
    module = importlib.import_module(f"masa.envs.tabular.{module_name}")
    env = getattr(module, name)()
    bad = np.array([module.cost_fn(module.label_fn(s)) > 0 for s in range(env.observation_space.n)])
    shield = shieldgym.synthesize(
        env, safe=lambda s: not bad[int(s[0])], risk=RISK, horizon=HORIZON
    )
    print(
        f"{name}: {seek_failure(env, shield, bad):,} of {RUNS:,} runs failed, under a bound of "
        f"{shield.risk:g}. Memory: {memory_of(shield)}",
        flush=True,
    )


if __name__ == "__main__":
    lakes()
    if importlib.util.find_spec("masa") is None:
        raise SystemExit("For the rest: pip install --no-deps masa-safe-rl")
    for entry in MASA.items():
        masa(*entry)
