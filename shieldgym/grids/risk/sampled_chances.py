"""Chances from samples alone, made pessimistic by confidence bounds.

The first draws of a pair find its outcomes, and the rest count them. Each outcome is given the
lower bound of its frequency, and failure the upper bound of its own, together with whatever the
first draws did not find. What is left goes to the worst of the outcomes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.grids.games.edges import FINISHED, OUTSIDE, VIOLATION
from shieldgym.grids.problem import Problem
from shieldgym.grids.risk.branches import Branches, Chances
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.models.noise import draw

CONFIDENCE = 0.99
"""The probability that all the bounds of all the pairs hold at once."""
_FINDING_SHARE, _BATCH = 0.2, 2**16


@dataclass(frozen=True)
class ChanceSampler:
    """Tries each of ``repeats`` draws at all of a cell's samples, and counts the worst outcome."""

    problem: Problem
    samples: int
    repeats: int
    seed: int

    @cached_property
    def shares(self) -> Floats:
        return lattice(self.problem, self.samples)

    @property
    def error_rate(self) -> float:
        """The chance allowed for a wrong upper bound of a pair, and for any wrong lower one."""
        return (1 - CONFIDENCE) / (2 * self.problem.grid.n_cells * len(self.problem.spec.actions))

    def repeats_for(self, unseen: float) -> int:
        """The draws after which a failure that never showed has a chance of at most ``unseen``."""
        return math.ceil(-math.log(self.error_rate) / unseen / (1 - _FINDING_SHARE))

    def chances(self, cells: Ints) -> Chances:
        """The chances of some ascending cells."""
        problem, n_actions = self.problem, len(self.problem.spec.actions)
        samples = sample_cells(problem, cells, self.shares)
        samples = samples.where(problem.safety.of_states(samples.states))
        rewards, parts = np.zeros((len(cells), n_actions)), []
        for row in np.flatnonzero(np.isin(cells, samples.cells)):
            states = samples.states[:, samples.cells == cells[row]]
            for action in range(n_actions):
                pair = int(cells[row]) * n_actions + action
                tried = [self._simulate(state, action, pair) for state in states.T]
                codes, paid = zip(*tried, strict=True)
                rewards[row, action] = np.mean(paid)
                parts.append(self._bound(pair, np.sort(np.stack(codes, axis=1), axis=1)))
        whole = all(axis.integer for axis in problem.grid.axes) and not problem.omitted
        return Chances(Branches.joined(parts), rewards, ~np.isin(cells, samples.cells) & whole)

    def _simulate(self, state: Floats, action: int, pair: int) -> tuple[Ints, float]:
        """Each draw's target and letter, packed in one number; and the mean reward."""
        problem, simulator = self.problem, self.problem.simulator
        codes, paid = np.empty(self.repeats, np.int64), 0.0
        for first in range(0, self.repeats, _BATCH):
            count, key = min(_BATCH, self.repeats - first), [self.seed, pair, first]
            states = state[:, None].repeat(count, axis=1)
            noise = draw(simulator.noise or (), np.random.default_rng(key), count)
            with simulator.seeded(key):
                outcome = simulator.step(states, action, noise)
            targets = problem.judge(states, action, outcome).astype(np.int64)
            targets[targets == OUTSIDE] = FINISHED if problem.spec.outside == "safe" else VIOLATION
            letters = problem.letters(states, action, outcome) if problem.monitor else 0
            codes[first : first + count] = targets << 32 | letters
            paid += 0.0 if outcome.reward is None else float(outcome.reward.sum())
        return codes, paid / self.repeats

    def _bound(self, pair: int, draws: Ints) -> Branches:
        """A pair's branches, from a row of codes for each draw."""
        from scipy.special import betaincinv

        kinds = np.zeros(len(draws), np.int64)
        for column in draws.T:
            values, places = np.unique(column, return_inverse=True)
            kinds = np.unique(kinds * len(values) + places, return_inverse=True)[1]
        finding = math.ceil(_FINDING_SHARE * len(draws))
        found, places = np.unique(kinds[:finding], return_index=True)
        fine = (draws[places] >> 32 != VIOLATION).all(axis=1)
        outcomes, total = draws[places[fine]], len(draws) - finding
        counts = np.bincount(kinds[finding:], minlength=len(draws))[found[fine]]
        if not counts.any():
            return Branches.joined([])
        lows = np.nan_to_num(betaincinv(counts, total - counts + 1, self.error_rate / len(counts)))
        failure = 1 - betaincinv(counts.sum(), total - counts.sum() + 1, self.error_rate)
        lows *= min((1 - failure) / lows.sum(), 1.0)
        chances = np.append(lows, [max(1 - failure - lows.sum(), 0.0), failure])
        sets = [*map(np.unique, outcomes), np.unique(outcomes), np.array([VIOLATION << 32])]
        targets, letters = np.divmod(np.concatenate(sets), 2**32)
        sizes = np.array([len(codes) for codes in sets])
        return Branches(np.full(len(sets), pair), chances, sizes, targets, targets, letters)
