"""The exact chances of a finite model, from every state and every value of its noise."""

import itertools

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.grids.problem import Problem
from shieldgym.grids.risk.branches import Branches, Chances
from shieldgym.grids.sampling.samples import lattice, sample_cells


def listed_chances(problem: Problem, cells: Ints) -> Chances:
    """Those of some ascending cells. The problem `is_finite`."""
    simulator, n_actions = problem.simulator, len(problem.spec.actions)
    samples = sample_cells(problem, cells, lattice(problem, 1))
    samples = samples.where(problem.safety.of_states(samples.states))
    states, rows = samples.states, np.searchsorted(cells, samples.cells)
    rewards, unsafe, parts = np.zeros((len(cells), n_actions)), np.ones(len(cells), bool), []
    unsafe[rows] = False
    values = [variable.sweep() for variable in simulator.noise or ()]
    for action, draw in itertools.product(range(n_actions), itertools.product(*values)):
        noise = np.array(draw, np.float64).reshape(-1, 1).repeat(len(rows), axis=1)
        chances = simulator.chances(states, action, noise) if len(rows) else np.empty(0)
        if not (kept := chances > 0).any():
            continue
        before, drawn = states.compress(kept, axis=1), noise.compress(kept, axis=1)
        outcome = simulator.step(before, action, drawn)
        targets = problem.judge(before, action, outcome).astype(np.int64)
        letters = problem.letters(before, action, outcome) if problem.monitor else 0 * targets
        pairs = samples.cells[kept] * n_actions + action
        parts.append(Branches.plain(pairs, chances[kept], targets, letters))
        paid = simulator.rewards(before, action, drawn)
        rewards[rows[kept], action] += chances[kept] * paid
    return Chances(Branches.joined(parts), rewards, unsafe)
