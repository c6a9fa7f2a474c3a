"""The transition system between cells, stored a block of 64 cells at a time.

Neighbouring cells mostly move by the same number of cells, so one *edge* (a start and a 64-bit
mask) stands for up to 64 transitions, and the game tests them all with one AND. A *pair* is a
block and an action, numbered ``block * n_actions + action``.
"""

from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Ints, Words
from shieldgym.grids.games import bits
from shieldgym.grids.games.edges import BLOCK, bundle, consolidate

EDGE_BYTES = 12
_LOOSE_EDGES = 2**21


class Part(NamedTuple):
    """The transitions of a range of blocks; in a product, of that range in each mode in turn."""

    counts: Ints
    """How many edges each pair has."""
    starts: Ints
    masks: Words
    violating: Words
    """``(n_actions, n_blocks)``: the cells from which the action can break the property."""
    vacant: Words
    """The cells in which no sample is a state."""


class PartBuilder:
    """Gathers the edges of a range of blocks."""

    def __init__(self, first_block: int, n_blocks: int, n_actions: int) -> None:
        self.first_block = first_block
        self.violating = np.zeros((n_actions, n_blocks), np.uint64)
        self.vacant = np.zeros(n_blocks, np.uint64)
        self._edges: list[tuple[Ints, Ints, Words]] = [
            (np.empty(0, np.int32), np.empty(0, np.uint32), np.empty(0, np.uint64))
        ]
        self._loose = 0

    def add(self, action: int, ids: Ints, targets: Ints, outside_is_safe: bool) -> None:
        """Record where samples went under an action."""
        violating = self.violating[action]
        self.add_edges(action, *bundle(ids, targets, self.first_block, outside_is_safe, violating))

    def add_edges(self, action: int, blocks: Ints, starts: Ints, masks: Words) -> None:
        self._edges.append((blocks * len(self.violating) + action, starts, masks))
        self._loose += len(starts)
        if self._loose > _LOOSE_EDGES:
            counts, starts, masks, _, _ = self.finish()
            pairs = np.arange(len(counts), dtype=np.int32).repeat(counts)
            self._edges, self._loose = [(pairs, starts, masks)], -len(starts)

    def finish(self) -> Part:
        pairs, starts, masks = map(np.concatenate, zip(*self._edges, strict=True))
        edges = consolidate(pairs, starts, masks, self.violating.size)
        return Part(*edges, self.violating, self.vacant)


class ProductBuilder(PartBuilder):
    """Gathers the edges of the product of the cells with a monitor, simulating each cell once.

    Each state of the monitor, a *mode*, has its own copy of the blocks, one copy after another.
    ``table[mode, action, letter]`` is the next mode, or is negative if the rule is broken.
    """

    def __init__(self, first_block: int, n_blocks: int, table: Ints, all_blocks: int) -> None:
        super().__init__(first_block, n_blocks * len(table), table.shape[1])
        self._table, self._n_blocks, self._mode_cells = table, n_blocks, all_blocks * BLOCK

    def add_lettered(
        self, action: int, ids: Ints, targets: Ints, letters: Ints, outside_is_safe: bool
    ) -> None:
        """Record where samples went under an action, and the monitor's letter for each step."""
        violating = self.violating[action].reshape(len(self._table), -1)
        for letter in np.flatnonzero(np.bincount(letters)):
            own, following = letters == letter, self._table[:, action, letter].astype(np.int64)
            unsafe, spelling = np.zeros((2, self._n_blocks), np.uint64)
            edges = bundle(ids[own], targets[own], self.first_block, outside_is_safe, unsafe)
            bits.add(spelling, ids[own] >> 32, self.first_block)
            violating |= np.where(following[:, None] < 0, spelling, unsafe)
            modes = np.flatnonzero(following >= 0)
            blocks = np.add.outer(modes * self._n_blocks, edges[0]).astype(np.int32)
            starts = np.add.outer(following[modes] * self._mode_cells, edges[1]).astype(np.uint32)
            self.add_edges(action, blocks.ravel(), starts.ravel(), np.tile(edges[2], len(modes)))


class Transitions:
    """The whole system. Parts may arrive in any order."""

    def __init__(self, n_blocks: int, n_actions: int, modes: int = 1) -> None:
        self._modes, n_blocks = modes, n_blocks * modes
        self.first = np.zeros(n_blocks * n_actions, np.int64)
        self.counts = np.zeros(n_blocks * n_actions, np.int32)
        self.violating = np.zeros((n_blocks, n_actions), np.uint64)
        self.vacant = np.zeros(n_blocks, np.uint64)
        # A bytearray grows in place, so the edges are never in memory twice.
        self._starts, self._masks = bytearray(), bytearray()

    def add(self, first_block: int, part: Part) -> None:
        firsts = self.n_edges + np.cumsum(part.counts) - part.counts
        size, total = len(part.vacant) // self._modes, len(self.vacant) // self._modes
        wholes: tuple[Any, ...] = self.first, self.counts, self.violating, self.vacant
        owns: tuple[Any, ...] = firsts, part.counts, part.violating.T, part.vacant
        for whole, own in zip(wholes, owns, strict=True):
            by_mode = whole.reshape(self._modes, total, -1)
            by_mode[:, first_block : first_block + size] = own.reshape(self._modes, size, -1)
        self._starts += part.starts.data
        self._masks += part.masks.data

    @property
    def n_edges(self) -> int:
        return len(self._masks) // 8

    @property
    def starts(self) -> Ints:
        return np.frombuffer(self._starts, np.uint32)

    @property
    def masks(self) -> Words:
        return np.frombuffer(self._masks, np.uint64)
