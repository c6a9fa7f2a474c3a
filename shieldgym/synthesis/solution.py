"""What solving a problem gives."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.problem import Problem
from shieldgym.shields.grid import GridShield


@dataclass(frozen=True)
class Solution:
    problem: Problem
    shield: GridShield
    game: Game | None = None
    """The solved game of a sampled shield with no memory, from which more can be ruled out."""
    shortfall: str | None = None
    """If it misses a start state: why, and what would hold it."""

    @cached_property
    def held(self) -> Bools:
        """Whether each start state allows an action; with none known, whether any state does."""
        shield, starts = self.shield, self.problem.simulator.starts.tolist()
        if not starts:
            return np.array([shield.action_sets.any()])
        return shield.allows_any[[shield.label(start) for start in starts]]

    @property
    def holds_starts(self) -> bool:
        return bool(self.held.all())

    def noting(self, **facts: Any) -> "Solution":
        """A copy with more fields of its shield's provenance set."""
        shield = copy.copy(self.shield)
        shield.spec = shield.spec.noting(**facts)
        return replace(self, shield=shield)
