"""The transitions between cells, with their probabilities.

An action in a cell, a *pair*, has *branches* whose chances add up to 1. Chance picks the branch,
and an adversary then picks one of its *outcomes*. An outcome is a code of `games.edges`, or a box
of cells, of which the adversary picks one too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.runtime.jit import kernel


class Branches(NamedTuple):
    pairs: Ints
    """For each branch, ``cell * n_actions + action``. A pair that has none fails."""
    chances: Floats
    counts: Ints
    """How many outcomes each branch has. They follow one another in the arrays below."""
    firsts: Ints
    """The cell at the low corner of each outcome's box; or `VIOLATION`, `OUTSIDE` or `FINISHED`."""
    lasts: Ints
    """The cell at its high corner. Along a periodic axis a box may go past the end and wrap."""
    letters: Ints
    """The letter that the step gives the rule's monitor."""

    @classmethod
    def plain(cls, pairs: Ints, chances: Floats, targets: Ints, letters: Ints) -> "Branches":
        """Branches with one outcome each, which is one cell or a code."""
        return cls(pairs, chances, np.ones(len(pairs), np.int64), targets, targets, letters)

    @classmethod
    def joined(cls, parts: Sequence["Branches"]) -> "Branches":
        none = np.empty(0, np.int64)
        empty = cls.plain(none, np.empty(0), none, none)
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Chances(NamedTuple):
    """All that a risk game needs to know of a model."""

    branches: Branches
    rewards: Floats
    """``(n_cells, n_actions)``: about what a step pays, or 0. The bound does not rest on them."""
    unsafe: Bools
    """The cells that are known to hold no safe state."""


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """``counts[i]`` numbers from ``firsts[i]`` on, for each i in turn."""
    return np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def cells_in(firsts: Ints, lasts: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """How many cells each box has, and those of all the boxes in turn."""
    lows, highs = (np.stack(np.unravel_index(x, shape), axis=1) for x in (firsts, lasts))
    sizes = np.array(shape)
    widths = (highs - lows) % sizes + 1
    counts = widths.prod(axis=1)
    return counts, _list_cells(lows, widths, counts, sizes)


@kernel
def _list_cells(lows: Ints, widths: Ints, counts: Ints, sizes: Ints) -> Ints:
    cells, used = np.empty(counts.sum(), np.int64), 0
    for box in range(len(lows)):
        for place in range(counts[box]):
            cell, rest = 0, place
            for axis in range(len(sizes)):
                rest, offset = divmod(rest, widths[box, axis])
                cell = cell * sizes[axis] + (lows[box, axis] + offset) % sizes[axis]
            cells[used] = cell
            used += 1
    return cells
