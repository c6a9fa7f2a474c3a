"""Counts the work of proofs, so that it can be limited with no clock.

The unit is one box through a small program, which takes about 0.2 microseconds.
"""

import math
from dataclasses import dataclass

from shieldgym.tracing.programs.program import Program, roots

_SMALL_PROGRAM = 40
"""In operations."""


class OutOfWork(Exception):
    """Whether this is raised does not depend on the number of threads."""


@dataclass
class Work:
    """What is left to spend."""

    left: float = math.inf

    def spend(self, units: float) -> None:
        self.left -= units
        if self.left < 0:
            raise OutOfWork


def units_a_box(program: Program) -> int:
    sizes = [len(program.graph.needed(roots(tree))) for tree in program.trees]
    return max(sum(sizes) // len(sizes) // _SMALL_PROGRAM, 1)
