"""Repairs a sampled shield: search for leaks, add them to the game, and solve it again."""

import itertools
import sys
from typing import Any

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.checks.leak_search import default_budget, search
from shieldgym.checks.shield_and_model import ShieldAndModel
from shieldgym.grids.games.edges import BLOCK
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.labels import to_shield
from shieldgym.grids.problem import Problem
from shieldgym.runtime.resources import Resources

_MARGIN = 4
"""The last search is this many times `verify`'s, so that a fresh one is unlikely to find more."""
_STAGES = (64, 16, 4, 1)
"""Each search has the budget over one of these. A clean one moves up a stage, and one that
finds leaks moves back, since a small search finds enough of them while they are common."""


def forbid_steps(problem: Problem, game: Game, states: Floats, actions: Ints) -> None:
    """Rule out the actions in the cells of ``(N, k)`` states, and all that relied on them."""
    cells = problem.cells_of(states.T)
    for action in np.unique(actions).tolist():
        game.forbid(action, cells[(actions == action) & (cells >= 0)])
    game.solve()


def refine_game(
    problem: Problem, game: Game, budget: int | None, seed: int, resources: Resources
) -> dict[str, Any]:
    """Shrink the game until a search of the full budget finds nothing. Returns the record.

    A transition into a lost cell rules its action out for good, since cells are never won back.
    So adding the transition and forbidding the action are the same.
    """
    suspects, repaired, stage = None, 0, 0
    for rounds in itertools.count(1):
        paired = ShieldAndModel(to_shield(problem, game.allowed, problem.spec), problem)
        budget = budget or _MARGIN * default_budget(paired)
        steps = max(budget // _STAGES[stage], 1)
        result = search(paired, steps, (seed, 1, rounds), resources, suspects, hurry=True)
        leaks, suspects = result.leaks, result.suspects
        if not len(leaks.cells):
            if (stage := stage + 1) == len(_STAGES):
                break
            continue
        stage = min(stage, 1)
        modes, cells = np.divmod(leaks.cells, problem.grid.n_cells)
        cells += modes * (len(game.allowed) // problem.n_modes * BLOCK)
        for action in range(len(problem.spec.actions)):
            game.forbid(action, cells[(leaks.actions == action) | leaks.unsafe_start])
        game.solve()
        found = len(np.unique(leaks.cells * len(problem.spec.actions) + leaks.actions))
        repaired += found
        if resources.progress:
            print(
                f"Refining: {repaired:,} leaks repaired after {rounds} searches.", file=sys.stderr
            )
    record = {"rounds": rounds, "leaks_repaired": repaired, "clean_transitions": result.steps}
    return {"method": "refined", "refinement": record}
