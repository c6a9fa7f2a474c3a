"""Solves the risk game. Of the shields that keep the bound, it takes the one with most reward."""

import decimal
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import RiskTooLowError
from shieldgym.grids.risk.chance_game import ChanceGame
from shieldgym.grids.risk.fixed_masks import loosest_mask, risks, with_rounding, within, worst_risk
from shieldgym.grids.risk.prices import Floor, Prices, set_prices, steady_floor, timed_floor
from shieldgym.grids.risk.value_estimate import ValueEstimate

_AS_GOOD, _AS_GOOD_ON_CELLS = 0.01, 0.05
"""Memory is used only if it adds this share to the best return. Cells give a rougher estimate."""
_WELCOME_CLOCK, _LARGEST_CLOCK = 10**5, 2 * 10**6
"""The most pairs times steps at which a clock is tried: to allow more, and as a last resort."""
_LEAST_WEIGHT = 1e-3


class RiskSolution(NamedTuple):
    rules: Bools | Prices
    """A mask for each state, or the rules of a budget."""
    bound: float
    least: float
    """The risk of the most careful agent, from the worst start."""
    kept: float
    """The share of all states from which that agent's risk is within the bound."""
    starts: Ints
    """The states from which the bound holds."""


def solve_risk(
    game: ChanceGame, starts: Ints, nearby: Ints, risk: float, horizon: int
) -> RiskSolution:
    """Keep the bound from ``starts``, and from each ``nearby`` state whose risk leaves room.

    Raises:
        RiskTooLowError: If no shield keeps the bound from ``starts``.
    """
    before_last = risks(game, game.usable, False, starts, horizon - 1)
    of_actions = np.minimum(game.expect(before_last), 1.0)
    of_states = np.where(game.usable, of_actions, 1.0).min(axis=1)
    least = float(of_states[starts].max())
    clock_size = game.usable.size * horizon
    if with_rounding(least, horizon) <= risk:
        starts = np.union1d(starts, nearby[of_states[nearby] <= (least + risk) / 2])
        fixed = loosest_mask(game, of_actions, starts, risk, horizon)
        pace = float((of_states - before_last)[starts].max())
        if best := _best(game, fixed, of_actions, pace, starts, risk, horizon):
            return RiskSolution(*best, least, float((of_states <= risk).mean()), starts)
    if clock_size > _LARGEST_CLOCK:
        least = worst_risk(game, within(game, of_actions, 0.0), starts, horizon)
    raise too_low(risk, with_rounding(least, horizon), horizon)


def too_low(risk: float, least: float, horizon: int) -> RiskTooLowError:
    """The error for a bound that cannot be met. Asking for the risk that it gives succeeds."""
    least = min(rounded_up(least), 1.0)
    return RiskTooLowError(
        f"No shield keeps the risk within {risk:g} over {horizon:,} steps: the least risk that "
        f"can be met is {least:g}.",
        least,
    )


def rounded_up(risk: float) -> float:
    """The risk, rounded up to four significant digits."""
    return float(decimal.Context(4, decimal.ROUND_CEILING).create_decimal(repr(risk)))


def _best(
    game: ChanceGame,
    fixed: tuple[Bools, float] | None,
    of_actions: Floats,
    pace: float,
    starts: Ints,
    risk: float,
    horizon: int,
) -> tuple[Bools | Prices, float] | None:
    """The fixed mask, unless a budget is clearly better."""
    if fixed is not None and (risk == 0 or (fixed[0] == game.usable).all()):
        return fixed
    held = within(game, of_actions, 0.0) if fixed is None else fixed[0]
    estimate = ValueEstimate(game, starts, horizon, lambda: game.reached(starts, held))
    share = _AS_GOOD_ON_CELLS if game.members.size else _AS_GOOD
    best: tuple[Bools | Prices, float] | None = fixed
    earned = -np.inf if fixed is None else estimate.under_mask(held)
    if fixed is not None:
        earned += max(share * abs(earned), estimate.least_gain)
        # No budget pays for an action that is far riskier than the whole bound.
        if estimate.under_mask(within(game, of_actions, 16 * risk)) <= earned:
            return fixed
    for floor in _floors(game, of_actions, pace, starts, risk, horizon, fixed is None):
        for weights in _weights(game, estimate, floor, starts):
            rules = set_prices(game, floor, weights, risk, horizon)
            if (worth := estimate.under_prices(rules)) > earned:
                best, earned = (rules, risk), worth
        if best is not fixed:
            earned += share * abs(earned)
    return best


def _floors(
    game: ChanceGame,
    of_actions: Floats,
    pace: float,
    starts: Ints,
    risk: float,
    horizon: int,
    needed: bool,
) -> Iterator[Floor]:
    """The floors within the bound. A clock comes in only where one floor wastes too much."""
    least = np.where(game.usable, of_actions, 1.0)[starts].min(axis=1).max()
    steady = steady_floor(game, pace, risk, horizon)
    bound = steady.bound(starts, horizon)
    if bound <= risk > 0:
        needed = False
        yield steady
    fits = game.usable.size * horizon <= (_LARGEST_CLOCK if needed else _WELCOME_CLOCK)
    if fits and (needed or bound - least > (risk - least) / 4):
        timed = timed_floor(game, horizon)
        if timed.bound(starts, horizon) <= risk:
            yield timed


def _weights(game: ChanceGame, estimate: ValueEstimate, floor: Floor, starts: Ints) -> list[Floats]:
    """The weights to try: equal ones, and the risk that the best agent takes from each state."""
    wanted = np.maximum(estimate.risk_of_best(game.usable) - floor.of_states[0], 0.0)
    if not (top := wanted[starts].max()):
        return [np.ones(game.n_states)]
    return [np.ones(game.n_states), np.maximum(wanted / top, _LEAST_WEIGHT)]
