"""Environments that publish a transition matrix and keep their state in ``_state``."""

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from tests.risks import IN_A_HOLE, extremes

TABLE = gym.make("FrozenLake-v1", success_rate=0.9).unwrapped.P
HOLES, GOAL = (5, 7, 11, 12), 15


class MatrixLake(gym.Env):
    """Laid out like MASA-Safe-RL's tabular environments."""

    observation_space, action_space = gym.spaces.Discrete(16), gym.spaces.Discrete(4)

    def __init__(self):
        self._state, self._step_count, self._matrix = None, 0, np.zeros((16, 16, 4))
        for state, action in np.ndindex(16, 4):
            for chance, successor, *_ in TABLE[state][action]:
                self._matrix[successor, state, action] += chance

    def get_transition_matrix(self):
        return self._matrix

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state, self._step_count = 0, 0
        return self._state, {}

    def step(self, action):
        self._state = self.np_random.choice(16, p=self._matrix[:, self._state, action])
        self._step_count += 1
        return self._state, float(self._state == GOAL), self._state in (*HOLES, GOAL), False, {}


class TransposedLake(MatrixLake):
    def get_transition_matrix(self):
        return self._matrix.transpose(1, 2, 0)


class ListedLake(MatrixLake):
    def get_transition_matrix(self):
        return None

    def get_successor_states_dict(self):
        successors = {s: np.flatnonzero(self._matrix[:, s].any(axis=1)) for s in range(16)}
        return successors, {(s, a): self._matrix[successors[s], s, a] for s, a in np.ndindex(16, 4)}


@pytest.mark.parametrize("kind", [MatrixLake, TransposedLake, ListedLake])
def test_a_matrix_gives_an_exact_bound_with_no_adapter(kind):
    env = gym.wrappers.TimeLimit(kind(), 12)
    shield = shieldgym.synthesize(env, safe=IN_A_HOLE, risk=0.15, check=kind is MatrixLake)
    worst, best = extremes(shield, TABLE, 12)
    assert shield.provenance["method"] == "exact"
    assert worst <= shield.risk <= 0.15
    assert best > 0.7
