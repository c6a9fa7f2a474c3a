"""Plays against an adversary from one concrete state, to see whether that state is really lost.

The adversary picks a disturbance for each state and action that comes up, and the controller tries
every sequence of actions. If they all fail, no controller is safe from that state.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.problem import Problem

BROKEN = -2
"""The score of a step that breaks the rule."""

Scorer = Callable[[Floats, Ints, int, Outcome], tuple[Ints, Bools, Ints]]
"""Judges steps, given their states, modes, action and outcome. For each it returns a score, of
which the adversary picks the least; whether the controller has escaped; and the next mode."""

_COMPILED_STEPS, _PLAIN_STEPS = 3_000_000, 100_000
_MAX_MIXES, _PLAIN_DRAWS = 64, 4
_BEAM, _MAX_DEPTH = 32, 1000


class LostPlay(NamedTuple):
    """The longest run of a play in which every run failed."""

    states: list[list[float]]
    actions: list[int]
    exhaustive: bool
    """Whether every sequence of actions was tried."""
    breaks: str | None
    """The part of a rule over time that the run's last step breaks."""


@dataclass(frozen=True)
class Adversary:
    """Picks, from ``(m, M)`` disturbances, the one whose step has the least score."""

    problem: Problem
    score: Scorer
    disturbances: Floats

    def play(
        self,
        state: Floats,
        mode: int,
        first_actions: Sequence[int],
        *,
        budget: int,
        depth: int = _MAX_DEPTH,
        width: float = np.inf,
        beam: int = 0,
    ) -> LostPlay | None:
        """Follow every run for up to ``depth`` steps. None means that one of them may survive.

        When the ``budget`` of simulations is spent, or there are more than ``width`` runs, it goes
        on with the ``beam`` runs that score best. With no beam it gives up.
        """
        n_actions, draws = len(self.problem.spec.actions), self.disturbances.shape[1]
        # A column of the frontier is a state, and then the mode of the rule's monitor.
        frontier, actions, exhaustive = np.append(state, mode)[:, None], first_actions, True
        history: list[tuple[Floats, Ints, Ints]] = []
        for _ in range(depth):
            answers = zip(*(self._answer(frontier, action) for action in actions), strict=True)
            states, scores, escaped = (np.concatenate(part, axis=-1) for part in answers)
            if escaped.any():
                break
            turns, parents = np.divmod(np.arange(len(scores)), frontier.shape[1])
            taken, alive = np.array(actions)[turns], np.flatnonzero(scores != BROKEN)
            if not alive.size:
                return self._longest(state, [*history, (states, taken, parents)], exhaustive)
            alive = alive[np.lexsort(states[:, alive])]
            alive = alive[np.append(True, np.diff(states[:, alive]).any(axis=0))]
            budget -= len(scores) * draws
            if len(alive) > max(beam, min(width, budget / (n_actions * draws))):
                alive, exhaustive = alive[np.argsort(-scores[alive])[:beam]], False
            if not beam and (not alive.size or np.array_equal(frontier, states[:, alive])):
                break
            frontier, actions = states[:, alive], range(n_actions)
            history.append((frontier, taken[alive], parents[alive]))
        return None

    def _answer(self, frontier: Floats, action: int) -> tuple[Floats, Ints, Bools]:
        """For each column, the worst successor, its score, and whether it is an escape."""
        count = frontier.shape[1]
        tiled = np.ascontiguousarray(np.tile(frontier, self.disturbances.shape[1]))
        noise = self.disturbances.repeat(count, axis=1)
        outcome = self.problem.simulator.step(tiled[:-1], action, noise)
        scores, escaped, modes = self.score(tiled[:-1], tiled[-1].astype(np.intp), action, outcome)
        worst = scores.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
        return np.vstack([outcome.states[:, worst], modes[worst]]), scores[worst], escaped[worst]

    def _longest(
        self, start: Floats, history: list[tuple[Floats, Ints, Ints]], exhaustive: bool
    ) -> LostPlay:
        states, actions, index = [], [], 0
        for level, taken, parents in reversed(history):
            states.append(level[:-1, index].tolist())
            actions.append(int(taken[index]))
            index = int(parents[index])
        monitor, mode = self.problem.monitor, int(history[-1][0][-1, 0])
        breaks = monitor.broken_part(mode) if monitor and mode < 0 else None
        return LostPlay([start.tolist(), *states[::-1]], actions[::-1], exhaustive, breaks)


def refute(
    problem: Problem, score: Scorer, state: Floats, mode: int, action: int
) -> LostPlay | None:
    """Try adversaries in turn: one that picks by ``score``, then some with constant noise."""
    simulator, best = problem.simulator, None
    extremes = _disturbances(simulator, 2).T[:8, :, None] if simulator.noise else ()
    budget = _PLAIN_STEPS if simulator.noise is None else _COMPILED_STEPS
    with simulator.seeded([0]):
        for disturbances in [_disturbances(simulator), *extremes]:
            adversary = Adversary(problem, score, disturbances)
            # A narrow search finds an escape cheaply. Only if it does not is a full one needed.
            lost = adversary.play(state, mode, [action], budget=0, beam=_BEAM)
            if lost and not lost.exhaustive:
                lost = adversary.play(state, mode, [action], budget=budget, beam=_BEAM)
            if lost and lost.exhaustive:
                return lost
            best = best or lost
    return best


def _disturbances(simulator: Simulator, levels: int | None = None) -> Floats:
    """Mixes of some levels of each noise variable. A model with its own noise draws a few times."""
    noise = simulator.noise
    if noise is None:
        return np.empty((0, _PLAIN_DRAWS))
    most = levels or max(int(_MAX_MIXES ** (1 / max(len(noise), 1))), 2)
    sweeps = [variable.sweep() for variable in noise]
    picks = [s[np.unique(np.linspace(0, len(s) - 1, most).round().astype(int))] for s in sweeps]
    mixes = list(itertools.islice(itertools.product(*picks), 4 * _MAX_MIXES))
    return np.array(mixes).reshape(len(mixes), len(noise)).T
