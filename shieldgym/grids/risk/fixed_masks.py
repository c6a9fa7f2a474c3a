"""Risk over a horizon, and the loosest mask without memory that keeps it within a bound."""

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.risk.chance_game import ChanceGame

_SETTLED = 1e-7
"""Sweeps stop once all that are left could add no more than this share to the starts' risk."""
_TIE = 1 + 1e-12
_MOST_THRESHOLDS, _LARGE = 128, 10**7


def with_rounding(risk: float, horizon: int) -> float:
    """A computed risk, raised by more than the rounding of its sums can have taken off.

    No term is negative, so each step's error is relative, and is about 1e-16 for each term.
    """
    return risk * (1 + 1e-9 + 1e-12 * horizon)


def risks(
    game: ChanceGame, allowed: Bools, worst: bool, starts: Ints, steps: int, enough: float = 1.0
) -> Floats:
    """Each state's chance of failure within ``steps``, for the worst or the most careful agent.

    It gives up as soon as a start's is above ``enough``.
    """
    values = np.zeros(game.n_states)
    for left in reversed(range(steps)):
        earlier, values = values, game.step_back(values, allowed, worst)
        top = values[starts].max()
        if top > enough:
            break
        # A sweep never raises a value by more than the sweep before it raised one.
        if left % 16 == 0 and (rest := (values - earlier).max() * left) <= _SETTLED * top:
            return np.asarray(np.minimum(values + rest, 1.0))
    return values


def worst_risk(
    game: ChanceGame, allowed: Bools, starts: Ints, horizon: int, enough: float = 1.0
) -> float:
    """A bound on the risk of any agent under a mask, from any of the starts."""
    values = risks(game, allowed, True, starts, horizon, enough)
    return min(with_rounding(float(values[starts].max()), horizon), 1.0)


def within(game: ChanceGame, of_actions: Floats, threshold: float) -> Bools:
    """The actions whose risk is at most the threshold; and in any case each state's safest."""
    least = np.where(game.usable, of_actions, np.inf).min(axis=1, keepdims=True)
    allowed: Bools = game.usable & (of_actions <= np.maximum(least, threshold) * _TIE)
    return allowed


def loosest_mask(
    game: ChanceGame, of_actions: Floats, starts: Ints, risk: float, horizon: int
) -> tuple[Bools, float] | None:
    """The mask `within` the highest threshold that keeps the bound, and its own bound."""
    thresholds = np.unique(np.append(of_actions[game.usable], 0.0))
    if len(thresholds) > _MOST_THRESHOLDS and game.size * horizon > _LARGE:
        steps = np.geomspace(max(risk, 1e-200) / horizon / 4, 1, _MOST_THRESHOLDS - 2)
        thresholds = np.append(0.0, steps)
    best, low, high = None, 0, len(thresholds)
    while low < high:
        middle = (low + high) // 2
        allowed = within(game, of_actions, thresholds[middle])
        bound = worst_risk(game, allowed, starts, horizon, risk)
        if bound <= risk:
            best, low = (allowed, bound), middle + 1
        else:
            high = middle
    return best
