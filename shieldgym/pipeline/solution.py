"""What solving a problem gives."""

from dataclasses import dataclass

from shieldgym.abstraction.problem import Problem
from shieldgym.games.safety_game import Game
from shieldgym.shields.grid import GridShield


@dataclass(frozen=True)
class Solution:
    problem: Problem
    shield: GridShield
    game: Game | None = None
    """The solved game of a sampled shield with no memory, from which more can be ruled out."""
    shortfall: str | None = None
    """If it misses a start state: why, and what would hold it."""
