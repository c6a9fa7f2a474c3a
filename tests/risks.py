"""An independent calculation of what agents can do under a shield, from a table ``P``.

It knows a shield only by `mask` and `next_memory`, and visits every memory that a run can have.
"""

import gymnasium as gym
import numpy as np
from scipy.sparse import csr_array

IN_A_HOLE = "not (terminated and reward == 0)"


def in_a_hole(state, action, successor, reward, ended):
    return ended & (reward == 0)


class TableEnv(gym.Env):
    """``P[state][action]`` lists (probability, next state, reward, terminated)."""

    def __init__(self, table, start_chances=None):
        self.P, count = table, len(table)
        self.observation_space = gym.spaces.Discrete(count)
        self.action_space = gym.spaces.Discrete(len(table[0]))
        self.initial_state_distrib = np.eye(count)[0] if start_chances is None else start_chances

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = int(self.np_random.choice(len(self.P), p=self.initial_state_distrib))
        return self.s, {}

    def step(self, action):
        steps = self.P[self.s][action]
        _, self.s, reward, ended = steps[self.np_random.choice(len(steps), p=[x[0] for x in steps])]
        return self.s, reward, ended, False, {}


def extremes(shield, table, horizon, start=0, fails=in_a_hole):
    """The worst agent's chance of failure, and the best agent's return. No mask may be empty."""
    n_actions = shield.n_actions
    width = max(len(table[s][a]) for s in range(len(table)) for a in range(n_actions))
    entries = np.zeros((len(table), n_actions, width, 4))
    for state, action in np.ndindex(entries.shape[:2]):
        entries[state, action, : len(table[state][action])] = table[state][action]
    fresh = np.array([[start, *shield.start_memory()]], float)
    numbers, masks, moves = {fresh[0].tobytes(): 0}, [], []
    while len(fresh):
        first = len(numbers) - len(fresh)
        masks.append(shield.mask(fresh[:, :1], fresh[:, 1:]))
        assert masks[-1].any(axis=1).all()
        own = entries[fresh[:, 0].astype(int)]
        rows, actions, ways = np.nonzero(masks[-1][..., None] & (own[..., 0] > 0))
        chance, successor, reward, ended = own[rows, actions, ways].T
        before, memory, ended = fresh[rows, :1], fresh[rows, 1:], ended > 0
        memory = shield.next_memory(memory, before, actions, successor[:, None], reward, ended)
        failed = fails(before[:, 0], actions, successor, reward, ended)
        going, known = ~(failed | ended), len(numbers)
        going &= len(masks) <= horizon  # What comes later is of no account.
        nodes = np.column_stack([successor, memory])[going] + 0.0
        targets = np.zeros(len(rows), int)
        targets[going] = [numbers.setdefault(node.tobytes(), len(numbers)) for node in nodes]
        found, places = np.unique(targets[going], return_index=True)
        fresh = nodes[places[found >= known]]
        moves.append(((first + rows) * n_actions + actions, targets, chance, going, failed, reward))
    pairs, targets, chance, going, failed, reward = map(np.concatenate, zip(*moves, strict=True))
    size = len(numbers) * n_actions
    step = csr_array((chance * going, (pairs, targets)), (size, len(numbers)))
    now = np.column_stack([np.bincount(pairs, chance * x, size) for x in (failed, reward)])
    now[~np.concatenate(masks).ravel()] = -np.inf
    values = np.zeros((len(numbers), 2))
    for _ in range(horizon):
        worth = (now + step @ values).reshape(-1, n_actions, 2)
        values = np.maximum.reduce([worth[:, action] for action in range(n_actions)])
    return tuple(values[0])


def least_risk(table, horizon, start=0):
    """That of the most careful agent, which knows the time."""
    risks = [0.0] * len(table)
    for _ in range(horizon):
        risks = [
            min(
                sum(p * (r == 0 if ended else risks[to]) for p, to, r, ended in table[state][a])
                for a in range(len(table[state]))
            )
            for state in range(len(table))
        ]
    return risks[start]
