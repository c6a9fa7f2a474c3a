"""Sets prices for a budget of risk, which keep the bound whichever actions the agent takes.

With n steps left and a budget of b units, the chance of failure from the state s is at most

    floor(s) + n * leak + b * unit * weight(s).

An action's price is what it adds to the first two terms, in expectation, and its gain is what
keeps the last one's expectation as it was. So the sum never rises in expectation. It starts within
the bound, is never negative, and is 1 at a failure. In each state some action is free.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.risk.chance_game import ChanceGame
from shieldgym.grids.risk.fixed_masks import with_rounding

_LEAST_UNITS, _MOST_UNITS, _HEADROOM, _MOST_GAIN = 2**11, 2**20, 4, 2.0**10
_LEAST_SWEEPS, _LEAK_SHARE, _FEW_STATES = 1000, 1e-3, 2000


class Floor(NamedTuple):
    """The risk that cannot be avoided. The first axis is a clock's steps, or has one entry."""

    of_states: Floats
    of_actions: Floats
    leak: float

    def bound(self, starts: Ints, horizon: int) -> float:
        """The least risk that prices on it can promise."""
        return with_rounding(float(self.of_states[0, starts].max()) + horizon * self.leak, horizon)


class Prices(NamedTuple):
    """The rules of `shields.budget.Budget`, for each step of the clock and each state."""

    allowed: Bools
    openings: Ints
    prices: Ints
    gains: Floats
    most: int
    unit: float


def timed_floor(game: ChanceGame, horizon: int) -> Floor:
    """A floor for each step of the episode, which is exactly the least risk."""
    values, steps = np.zeros(game.n_states), []
    for _ in range(horizon):
        of_actions = game.expect(values)
        values = _least(game, of_actions)
        steps.append((values, of_actions))
    of_states, of_actions = map(np.array, zip(*steps[::-1], strict=True))
    return Floor(of_states, of_actions, 0.0)


def steady_floor(game: ChanceGame, pace: float, risk: float, horizon: int) -> Floor:
    """One floor for every step, given the ``pace`` at which the least risk grows in the long run.

    It rises until no state's safest action adds more than the leak. States that are still rising
    after many sweeps lose risk too fast to be worth holding, and are given up.
    """
    spare = _LEAK_SHARE * risk / horizon
    leak, values, sweeps = 1.05 * pace + spare, np.zeros(game.n_states), 0
    while True:
        following = game.step_back(values, game.usable, False)
        rising = following - values > 1.02 * leak + spare
        if not rising.any():
            break
        values, sweeps = np.maximum(values, following - leak), sweeps + 1
        if sweeps > max(2 * horizon, _LEAST_SWEEPS):
            values[rising] = 1.0
    of_actions = game.expect(values)
    leak = max(float((_least(game, of_actions) - values).max()), 0.0)
    return Floor(values[None], of_actions[None], leak)


def _least(game: ChanceGame, of_actions: Floats) -> Floats:
    return np.asarray(np.where(game.usable, of_actions, 1.0).min(axis=1, initial=1.0))


def set_prices(
    game: ChanceGame, floor: Floor, weights: Floats, risk: float, horizon: int
) -> Prices:
    """Price each action. The positive ``weights`` share the spare risk among the next states."""
    units = min(max(_LEAST_UNITS, 8 * horizon), _MOST_UNITS)
    unit, most = risk / units, _HEADROOM * units
    # Half of the margin for rounding goes to each step, so that actions that tie are all free.
    margin = (risk - risk / with_rounding(1.0, horizon)) / 2
    spare = risk - 2 * margin - horizon * floor.leak - floor.of_states
    openings = np.clip(np.floor(spare / (unit * weights)), 0, most)
    extra = np.minimum(floor.of_actions, 1.0) - floor.of_states[..., None] - floor.leak
    prices = np.ceil((extra - margin / horizon) / (unit * weights[:, None]))
    # Numbers with few digits let many cells share a label.
    prices = -_shortened(-np.clip(prices, -most, 2 * most), 8 if game.n_states < _FEW_STATES else 3)
    gains = weights[:, None] / np.maximum(game.expect(weights, failure=0.0), 1e-300)
    gains = _shortened(np.minimum(gains, _MOST_GAIN) * (1 + 1e-13), 10)
    allowed = game.usable & (prices <= most)
    return Prices(
        allowed,
        _shortened(openings * allowed.any(axis=2), 8).astype(np.int64),
        np.where(allowed, prices, most + 1).astype(np.int64),
        np.where(allowed, gains, 0.0),
        most,
        unit,
    )


def _shortened(values: Floats, bits: int) -> Floats:
    """The values, rounded down to so many significant bits."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.floor(np.ldexp(fractions, bits)), exponents - bits))
