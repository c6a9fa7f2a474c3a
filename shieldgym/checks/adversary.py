"""Plays from one concrete state, with no grid in between, to see whether it is really lost.

The environment fixes a disturbance for each state and action that comes up. The controller tries
every sequence of actions. If they all fail, no controller is safe from that state.
"""

import itertools
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Floats, Ints
from shieldgym.checks.chains import NEVER, Referee
from shieldgym.grids.games.edges import OUTSIDE, VIOLATION

_COMPILED_STEPS, _PLAIN_STEPS = 3_000_000, 100_000
_MAX_DEPTH = 1000
_MAX_MIXES = 64
_PLAIN_DRAWS = 4
_BEAM = 32


class AdversarialPlay(NamedTuple):
    run: list[list[float]] | None
    """The states of the longest run, if every run that was tried fails."""
    actions: list[int]
    exhaustive: bool
    """Whether every sequence of actions was tried."""
    breaks: str | None = None
    """The part of a rule over time that the run's last step breaks."""


def duel(referee: Referee, state: Floats, mode: int, action: int) -> AdversarialPlay:
    """Try the environment's strategies in turn: the game's own, then constant extreme noise."""
    simulator = referee.problem.simulator
    mixes = _mixes(referee, None)
    extremes = _mixes(referee, 2).T[:8] if simulator.noise else ()
    best = AdversarialPlay(None, [], False)
    state = np.append(state, mode)  # From here on, the monitor's mode is a state's last entry.
    budget = _PLAIN_STEPS if simulator.noise is None else _COMPILED_STEPS
    with simulator.seeded([0]):
        for options in [mixes, *(extreme[:, None] for extreme in extremes)]:
            # A narrow search finds an escape cheaply. Only if it does not is a full one needed.
            result = _play(referee, state, action, options, 0)
            if result.run is not None and not result.exhaustive:
                result = _play(referee, state, action, options, budget)
            if result.exhaustive:
                return result
            best = result if best.run is None else best
    return best


def _mixes(referee: Referee, levels: int | None) -> Floats:
    """``(m, M)`` disturbances to choose from. For a plain hook, M fresh draws."""
    noise = referee.problem.simulator.noise
    if noise is None:
        return np.empty((0, _PLAIN_DRAWS))
    most = levels or max(int(_MAX_MIXES ** (1 / max(len(noise), 1))), 2)
    sweeps = [variable.sweep() for variable in noise]
    picks = [s[np.unique(np.linspace(0, len(s) - 1, most).round().astype(int))] for s in sweeps]
    mixes = list(itertools.islice(itertools.product(*picks), 4 * _MAX_MIXES))
    return np.array(mixes).reshape(len(mixes), len(noise)).T


def _play(
    referee: Referee, state: Floats, first_action: int, mixes: Floats, budget: int
) -> AdversarialPlay:
    """Follow every run while ``budget`` steps last, and after that the most promising."""
    problem = referee.problem
    n_actions = len(problem.spec.actions)
    frontier, exhaustive = state[:, None], True
    history: list[tuple[Floats, Ints, Ints]] = []
    for depth in range(_MAX_DEPTH):
        actions = range(n_actions) if depth else [first_action]
        answers = [_answer(referee, frontier, action, mixes) for action in actions]
        states, targets = (np.concatenate(part, axis=-1) for part in zip(*answers, strict=True))
        taken, parents = (
            np.repeat(actions, frontier.shape[1]),
            np.tile(np.arange(frontier.shape[1]), len(actions)),
        )
        times = referee.times(targets)
        if ((times == NEVER) & (targets != OUTSIDE)).any():
            break  # The controller has reached a safe cell, or a goal.
        alive = np.flatnonzero(targets != VIOLATION)
        if not alive.size:
            history.append((states, taken, parents))
            monitor, mode = problem.monitor, int(states[-1, 0])
            breaks = monitor.broken_part(mode) if monitor and mode < 0 else None
            return AdversarialPlay(*_trace_back(state, history), exhaustive, breaks)
        alive = alive[np.lexsort(states[:, alive])]
        alive = alive[np.append(True, np.diff(states[:, alive]).any(axis=0))]
        budget -= len(targets) * mixes.shape[1]
        if len(alive) > _BEAM and len(alive) * n_actions * mixes.shape[1] > budget:
            alive, exhaustive = alive[np.argsort(-times[alive])[:_BEAM]], False
        frontier = states[:, alive]
        history.append((frontier, taken[alive], parents[alive]))
    return AdversarialPlay(None, [], False)


def _answer(referee: Referee, states: Floats, action: int, mixes: Floats) -> tuple[Floats, Ints]:
    """For each state, the successor that the game lost first, and its cell or code."""
    problem, count = referee.problem, states.shape[1]
    tiled = np.ascontiguousarray(np.tile(states, mixes.shape[1]))
    before = tiled[:-1]
    outcome: Outcome = problem.simulator.step(before, action, mixes.repeat(count, axis=1))
    targets, modes = referee.judge(before, tiled[-1].astype(np.intp), action, outcome)
    # Leaving the bounds loses the game, but only a violation loses a real run.
    times = np.where(targets == VIOLATION, -2, referee.times(targets))
    worst = times.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    return np.vstack([outcome.states[:, worst], modes[worst]]), targets[worst]


def _trace_back(
    start: Floats, history: list[tuple[Floats, Ints, Ints]]
) -> tuple[list[list[float]], list[int]]:
    states, actions, index = [], [], 0
    for level, taken, parents in reversed(history):
        states.append(level[:-1, index].tolist())
        actions.append(int(taken[index]))
        index = int(parents[index])
    return [start[:-1].tolist(), *states[::-1]], actions[::-1]
