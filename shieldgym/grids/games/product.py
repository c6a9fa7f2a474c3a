"""The product of the cells with a monitor, from one simulation of each cell.

Each state of the monitor, a *mode*, has its own copy of the blocks, one copy after another.
"""

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.grids.games import bits
from shieldgym.grids.games.edges import BLOCK, bundle
from shieldgym.grids.games.transitions import PartBuilder


class ProductBuilder(PartBuilder):
    """``table[mode, action, letter]`` is the next mode, or is negative if the rule is broken."""

    def __init__(self, first_block: int, n_blocks: int, table: Ints, all_blocks: int) -> None:
        super().__init__(first_block, n_blocks * len(table), table.shape[1])
        self._table, self._n_blocks, self._mode_cells = table, n_blocks, all_blocks * BLOCK

    def add_lettered(
        self, action: int, ids: Ints, targets: Ints, letters: Ints, outside_is_safe: bool
    ) -> None:
        """Record where samples went under an action, and which letter each step spelt."""
        doomed = self.doomed[action].reshape(len(self._table), -1)
        for letter in np.flatnonzero(np.bincount(letters)):
            own, following = letters == letter, self._table[:, action, letter].astype(np.int64)
            unsafe, spelling = np.zeros((2, self._n_blocks), np.uint64)
            edges = bundle(ids[own], targets[own], self.first_block, outside_is_safe, unsafe)
            bits.add(spelling, ids[own] >> 32, self.first_block)
            doomed |= np.where(following[:, None] < 0, spelling, unsafe)
            modes = np.flatnonzero(following >= 0)
            blocks = np.add.outer(modes * self._n_blocks, edges[0]).astype(np.int32)
            starts = np.add.outer(following[modes] * self._mode_cells, edges[1]).astype(np.uint32)
            self.add_edges(action, blocks.ravel(), starts.ravel(), np.tile(edges[2], len(modes)))
