"""The cells that straddle a condition of the monitor.

Samples can reach a cell and yet miss one side of a condition in it, so both outcomes count.
"""

import math
from collections.abc import Iterator

import numpy as np

from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Bools, Ints
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.spec.expression import ACTION

_POINTS = 2**17


class Straddles:
    """Finds the straddling cells. It samples only the axes that the conditions depend on."""

    def __init__(self, problem: Problem, samples: int) -> None:
        assert problem.monitor is not None
        spec, conditions = problem.spec, problem.monitor.conditions
        on_state = {
            i: c.names for i, c in enumerate(conditions) if c.names <= {*spec.names, ACTION}
        }
        read = set().union(*on_state.values())
        self._by_action = ACTION in read
        for formula in spec.transform.inverse.values() if spec.transform and read else ():
            read |= formula.names
        if read and problem.simulator.domain is not None:
            read |= problem.simulator.domain.names
        self._problem, self._bits = problem, sum(1 << bit for bit in on_state)
        self._shares = lattice(problem, max(samples, 3), read)
        self._shape = [axis.cells if axis.name in read else 1 for axis in problem.grid.axes]
        self._found: dict[int, tuple[Bools, dict[int, Ints]]] = {}

    def others(self, action: int, targets: Ints, letters: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Yield the steps into a straddling cell, with each other letter that it can give."""
        if self._shares.shape[1] == 1:
            return
        key = action * self._by_action
        if key not in self._found:
            self._found[key] = self._find(key)
        straddling, by_letter = self._found[key]
        steps = np.flatnonzero(targets >= 0) if by_letter else targets[:0]
        indices = np.unravel_index(targets[steps], self._problem.grid.shape)
        cells = np.ravel_multi_index(indices, self._shape, mode="clip")
        steps, cells = steps[straddling[cells]], cells[straddling[cells]]
        for letter, spelling in by_letter.items():
            chosen = steps[np.isin(cells, spelling) & (letters[steps] & self._bits != letter)]
            yield chosen, letters[chosen] & ~self._bits | letter

    def _find(self, action: int) -> tuple[Bools, dict[int, Ints]]:
        """Which cells of those axes straddle, and for each letter the ones that can give it."""
        problem, total = self._problem, math.prod(self._shape)
        size = max(_POINTS // self._shares.shape[1], 1)
        straddling, pairs = np.zeros(total, bool), []
        for first in range(0, total, size):
            own = np.arange(first, min(first + size, total))
            cells = np.ravel_multi_index(np.unravel_index(own, self._shape), problem.grid.shape)
            points = sample_cells(problem, cells, self._shares)
            owners = own[np.searchsorted(cells, points.cells)]
            arrivals = Outcome(points.states, None, None, None)
            letters = problem.letters(points.states, action, arrivals) & self._bits
            some = np.zeros(len(own), np.int64)
            some[owners - first] = letters
            straddling[owners[letters != some[owners - first]]] = True
            pairs.append(np.stack([letters, owners])[:, straddling[owners]])
        letters, owners = np.unique(np.hstack(pairs), axis=1)
        return straddling, {int(letter): owners[letters == letter] for letter in np.unique(letters)}
