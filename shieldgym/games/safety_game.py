"""The safety game: the greatest fixed point of equation 2, and the most permissive shield."""

import numpy as np

from shieldgym.arrays import Ints, Words
from shieldgym.games import bits
from shieldgym.games.transitions import Transitions
from shieldgym.runtime.jit import inlined, kernel

_BLOCK = 64
_LIGHT = 16
"""A pair with at most this many edges is cheap to check."""


class Game:
    """Solves the game, and solves it again when more actions turn out to be unsafe.

    ``allowed[block, action]`` has a bit for each cell that allows the action. If asked for,
    ``lost_at`` orders the cells by when they were lost: a cell is always lost after the
    successors that it was lost to, and an initially unsafe one has 0. The game takes the
    transitions over, and drops those of actions that it rules out.
    """

    def __init__(self, transitions: Transitions, initial: Words, timed: bool = False) -> None:
        self._edges = transitions.first, transitions.counts, transitions.starts, transitions.masks
        # The safe cells have a word of padding at each end, so that no edge reads past them.
        self._safe = np.pad(initial, 1)
        if transitions.vacant.any():
            # A transition into a cell with no sample shows that it holds states after all, and
            # nothing is known about those.
            self._safe &= ~(
                _reached(*self._edges[2:], len(self._safe)) & np.pad(transitions.vacant, 1)
            )
        self.allowed: Words = self._safe[1:-1, None] & ~transitions.doomed
        self.lost_at: Ints = np.zeros(len(initial) * _BLOCK * timed, np.int64)
        self._readers = _index_readers(*self._edges[:3], self.allowed.ravel(), len(self._safe))
        self.solve()

    @property
    def safe(self) -> Words:
        """The cells that allow an action, as of the last `solve`."""
        return self._safe[1:-1].copy()

    def forbid(self, action: int, cells: Ints) -> None:
        """Take an action away from cells. Call `solve` afterwards."""
        lanes = np.zeros(len(self.allowed), np.uint64)
        bits.add(lanes, cells)
        self.allowed[:, action] &= ~lanes

    def solve(self) -> None:
        """Shrink ``allowed`` until every allowed action stays among the cells that allow one."""
        _solve(*self._edges, *self._readers, self.allowed, self._safe, self.lost_at)


@kernel
def _reached(starts: Ints, masks: Words, n_words: int) -> Words:
    reached = np.zeros(n_words, np.uint64)
    for edge in range(len(starts)):
        word, shift = starts[edge] // _BLOCK, np.uint64(starts[edge] % _BLOCK)
        reached[word] |= masks[edge] << shift
        reached[word + 1] |= masks[edge] >> np.uint64(1) >> (np.uint64(63) - shift)
    return reached


@kernel
def _index_readers(
    first: Ints, counts: Ints, starts: Ints, allowed: Words, n_words: int
) -> tuple[Ints, Ints]:
    """For each word of cells, the light pairs with an edge that starts in it; then the heavy."""
    ends = np.zeros(2 * n_words + 1, np.int64)
    readers = np.empty(1, np.uint32)
    for filling in (False, True):
        latest = np.full(2 * n_words, -1, np.int64)
        for pair in range(len(first)):
            offset = n_words * (counts[pair] > _LIGHT)
            for start in starts[first[pair] : first[pair] + counts[pair] * (allowed[pair] != 0)]:
                word = offset + start // _BLOCK
                fresh = latest[word] != pair
                latest[word] = pair
                if filling:
                    ends[word] -= fresh
                    readers[ends[word]] = pair
                else:
                    ends[word] += fresh
        if not filling:
            ends = np.cumsum(ends)
            readers = np.empty(ends[-1], np.uint32)
    return ends, readers


@inlined
def _leaking(first: int, count: int, starts: Ints, masks: Words, safe: Words) -> np.uint64:
    """The lanes with an edge into a cell that is not safe."""
    lanes = np.uint64(0)
    for edge in range(np.uint64(first), np.uint64(first + count)):
        word, shift = starts[edge] >> np.uint32(6), np.uint64(starts[edge] & np.uint32(63))
        above = safe[word + np.uint32(1)] << np.uint64(1) << (np.uint64(63) - shift)
        lanes |= masks[edge] & ~(safe[word] >> shift | above)
    return lanes


@inlined
def _prune(first: int, count: int, starts: Ints, masks: Words, lanes: np.uint64) -> int:
    """Drop the edges that no longer start in one of ``lanes``. Returns how many are left."""
    kept = np.uint64(first)
    for edge in range(np.uint64(first), np.uint64(first + count * (lanes != 0))):
        starts[kept], masks[kept] = starts[edge], masks[edge]
        kept += np.uint64(masks[edge] & lanes != 0)
    return int(kept) - first


@inlined
def _settle(block: int, allowed: Words, safe: Words, lost_at: Ints, clock: int) -> bool:
    """Drop from the safe set the block's cells that allow nothing. Says whether there were any."""
    alive = np.uint64(0)
    for action in range(allowed.shape[1]):
        alive |= allowed[block, action]
    lost, safe[block + 1] = safe[block + 1] & ~alive, alive
    if len(lost_at):
        for lane in range(_BLOCK):
            if lost >> np.uint64(lane) & np.uint64(1):
                lost_at[block * _BLOCK + lane] = clock
    return bool(lost)


@kernel
def _solve(
    first: Ints,
    counts: Ints,
    starts: Ints,
    masks: Words,
    reader_starts: Ints,
    readers: Ints,
    allowed: Words,
    safe: Words,
    lost_at: Ints,
) -> None:
    """A worklist of pairs: one is checked again only when a word that it reads has lost cells.

    Losses spread along pairs with few edges until they stop. Only then are the pairs with many
    edges checked, so each of those is read a few times and not once for every step of a chain.
    """
    n_blocks, n_actions = allowed.shape
    lanes = allowed.reshape(-1)
    # Level 0 is for the light pairs, and 1 for the heavy. Each has a list of changed blocks.
    changed = np.empty((2, n_blocks), np.int32)
    is_changed, n_changed = np.zeros((2, n_blocks), np.bool_), np.zeros(2, np.int64)
    work, is_work = np.arange(len(lanes) + 1, dtype=np.uint32), np.ones(len(lanes), np.bool_)
    n_work, clock, opening = len(lanes), 0, True
    while n_work or n_changed.any():
        for pair in work[:n_work]:
            before, is_work[pair] = lanes[pair], False
            if before:
                lanes[pair] &= ~_leaking(first[pair], counts[pair], starts, masks, safe)
            if lanes[pair] != before and counts[pair] > _LIGHT:
                counts[pair] = _prune(first[pair], counts[pair], starts, masks, lanes[pair])
            block, clock = pair // n_actions, clock + 1
            if (opening or lanes[pair] != before) and _settle(block, allowed, safe, lost_at, clock):
                for level in range(2):
                    if not is_changed[level, block]:
                        changed[level, n_changed[level]], is_changed[level, block] = block, True
                        n_changed[level] += 1
        level, n_work, opening = int(n_changed[0] == 0), 0, False
        for block in changed[level, : n_changed[level]]:
            is_changed[level, block] = False
            # Edges that start in the word before the block's own reach into it too.
            word = level * len(safe) + block
            for reader in range(reader_starts[word], reader_starts[word + 2]):
                pair = readers[reader]
                work[n_work] = pair
                n_work += not is_work[pair]
                is_work[pair] = True
        n_changed[level] = 0
