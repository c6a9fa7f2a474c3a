"""Estimates the best agent's return under a shield, so that sound shields can be compared."""

from collections.abc import Callable

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.risk.chance_game import ChanceGame
from shieldgym.grids.risk.prices import Prices

_WORK = 2 * 10**9
"""The multiplications for one estimate. If it needs more, it looks less far ahead."""
_FEW_LEVELS, _MANY_LEVELS = 6, 128


class ValueEstimate:
    """Evaluates the game with an adversary that picks at random.

    Where the model pays nothing, the aim is a safe end; and failing that, to spend time in states
    that are not ``familiar``.
    """

    def __init__(
        self, game: ChanceGame, starts: Ints, horizon: int, familiar: Callable[[], Bools]
    ) -> None:
        from scipy.sparse import csr_array

        self._game, self._starts, count = game, starts, game.n_states
        self._levels = int(np.clip(_WORK / 8 / (game.size * horizon), _FEW_LEVELS, _MANY_LEVELS))
        self._steps = min(horizon, max(_WORK // (game.size * self._levels), 100))
        sizes = np.concatenate([np.ones(count + 2, np.int64), np.diff(game.set_offsets)])
        members = np.concatenate([np.arange(count + 2), game.members])
        means = csr_array(
            (1 / sizes.repeat(sizes), members, np.append(0, np.cumsum(sizes))), (game.n_nodes,) * 2
        )
        self._means = (means @ means)[:, : count + 2]
        shape = game.rewards.size, game.n_nodes
        self._moves = csr_array((game.chances, game.nodes, game.pair_offsets), shape)
        ends = self._next(np.zeros((count, 1)), 1, 0)
        self._rewards = game.rewards[..., None]
        self.least_gain = 0.0
        """A gain in the aim that is too small to count, however small the aim's value."""
        if not self._rewards.any():
            self._rewards = ends
        if not self._rewards.any():
            self._rewards = ends + ~familiar()[:count, None, None] / self._steps
            self.least_gain = 0.02
        # Where steps cost, failing early must not be a way to save.
        self._penalty = min(float(np.median(self._rewards.max(axis=1))), 0.0)

    def under_mask(self, allowed: Bools) -> float:
        return float(self._plan(allowed)[self._starts].max(axis=1).mean())

    def under_prices(self, rules: Prices) -> float:
        """The best return under a budget, interpolated between a few levels of it."""
        levels = rules.most * np.linspace(0, 1, self._levels) ** 3
        values, states = np.zeros((self._game.n_states, self._levels)), self._starts
        rows = np.arange(self._rewards.size).reshape(self._rewards.shape) * self._levels
        for step in reversed(range(self._steps)):
            if step == self._steps - 1 or len(rules.prices) > 1:
                phase = step % len(rules.prices)
                left = levels - rules.prices[phase, ..., None]
                places = np.interp(left * rules.gains[phase, ..., None], levels, range(len(levels)))
                below = np.minimum(places.astype(np.intp), len(levels) - 2)
                shares, below = places - below, below + rows
                barred = np.where(rules.allowed[phase, ..., None] & (left >= 0), 0.0, -np.inf)
            worth = self._worth(values, self._steps - 1 - step).ravel()
            low = worth[below]
            values = self._best(low + shares * (worth[below + 1] - low) + barred, step)
        opened = [np.interp(rules.openings[0, s], levels, values[s]) for s in states]
        return float(np.mean(opened))

    def risk_of_best(self, allowed: Bools) -> Floats:
        """Each state's chance of failure, for an agent that goes for the aim under a mask."""
        worth = self._plan(allowed)
        best = worth >= worth.max(axis=1, keepdims=True)
        risks = np.zeros((self._game.n_states, 1))
        for _ in range(self._steps):
            risks = np.where(best[..., None], self._next(risks, 0, 1), 1.0).min(axis=1)
        return risks[:, 0]

    def _plan(self, allowed: Bools) -> Floats:
        """The value of each first action in each state."""
        values, barred = np.zeros((len(allowed), 1)), np.where(allowed, 0.0, -np.inf)[..., None]
        for step in reversed(range(self._steps)):
            worth = self._worth(values, self._steps - 1 - step) + barred
            values = self._best(worth, step)
        return np.asarray(worth[..., 0])

    def _best(self, worth: Floats, step: int) -> Floats:
        values = worth[:, 0].copy()
        for action in range(1, worth.shape[1]):  # This is faster than a maximum along the axis.
            np.maximum(values, worth[:, action], out=values)
        values[np.isinf(values)] = self._penalty * (self._steps - step)
        return values

    def _worth(self, values: Floats, left: int) -> Floats:
        return self._next(values, 0, self._penalty * left) + self._rewards

    def _next(self, values: Floats, end: float, failure: float) -> Floats:
        """``(n_states, n_actions, L)`` expectations of ``(n_states, L)`` values."""
        at_nodes = np.vstack([values, np.outer((end, failure), np.ones(values.shape[1]))])
        expected: Floats = self._moves @ (self._means @ at_nodes)
        return expected.reshape(*self._game.rewards.shape, -1)
