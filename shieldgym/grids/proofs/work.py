"""Counts the work of proofs, so that it can be limited with no clock.

The unit is one box through a small program, which takes about 0.2 microseconds.
"""

import math
from dataclasses import dataclass

from shieldgym.tracing.programs.program import Program, roots

_SMALL_PROGRAM = 40
"""The most operations of a small program."""


class OutOfWork(Exception):
    """The budget of work is spent. Whether that happens does not depend on the threads."""


@dataclass
class Work:
    """A budget of work, in those units."""

    left: float = math.inf

    def spend(self, units: float) -> None:
        self.left -= units
        if self.left < 0:
            raise OutOfWork


def units_a_box(program: Program) -> int:
    sizes = [len(program.graph.needed(roots(tree))) for tree in program.trees]
    return max(sum(sizes) // len(sizes) // _SMALL_PROGRAM, 1)
