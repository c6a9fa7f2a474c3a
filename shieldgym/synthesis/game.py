"""The safety game: the greatest fixed point of equation 2, and the most permissive shield."""

import numpy as np

from shieldgym.arrays import Ints, Words
from shieldgym.runtime.jit import inlined, kernel
from shieldgym.synthesis import bits
from shieldgym.synthesis.transitions import Transitions

_BLOCK = 64


class Game:
    """Solves the game, and solves it again when more actions turn out to be unsafe.

    ``allowed[block, action]`` has a bit for each cell that allows the action. If asked for,
    ``lost_at`` orders the cells by when they were lost: a cell is always lost after the
    successors that it was lost to, and an initially unsafe one has 0.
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


def leaking_lanes(transitions: Transitions, cells: Words) -> Words:
    """``(n_blocks, n_actions)``: the cells from which an action can lead out of ``cells``."""
    edges = transitions.first, transitions.counts, transitions.starts, transitions.masks
    return _all_leaking(*edges, np.pad(cells, 1)).reshape(transitions.doomed.shape)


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
    """For each word of cells, the pairs with an edge that starts in it."""
    ends = np.zeros(n_words + 1, np.int64)
    readers = np.empty(1, np.uint32)
    for filling in (False, True):
        latest = np.full(n_words, -1, np.int64)
        for pair in range(len(first)):
            for start in starts[first[pair] : first[pair] + counts[pair] * (allowed[pair] != 0)]:
                word = start // _BLOCK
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
def _leaking(starts: Ints, masks: Words, safe: Words) -> np.uint64:
    """The lanes with an edge into a cell that is not safe."""
    lanes = np.uint64(0)
    for edge in range(len(starts)):
        word, shift = starts[edge] >> np.uint32(6), np.uint64(starts[edge] & np.uint32(63))
        above = safe[word + np.uint32(1)] << np.uint64(1) << (np.uint64(63) - shift)
        lanes |= masks[edge] & ~(safe[word] >> shift | above)
    return lanes


@kernel
def _all_leaking(first: Ints, counts: Ints, starts: Ints, masks: Words, safe: Words) -> Words:
    lanes = np.empty(len(first), np.uint64)
    for pair in range(len(first)):
        edges = slice(first[pair], first[pair] + counts[pair])
        lanes[pair] = _leaking(starts[edges], masks[edges], safe)
    return lanes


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
    """A worklist of blocks: one is checked again only when a word that it reads has lost cells."""
    n_blocks, n_actions = allowed.shape
    stale = np.ones(allowed.size, np.bool_)
    queued = np.ones(n_blocks, np.bool_)
    queue = np.arange(n_blocks)
    head, size, clock = 0, n_blocks, 0
    while size:
        block = queue[head]
        head, size, queued[block] = head + 1 if head + 1 < n_blocks else 0, size - 1, False
        alive = np.uint64(0)
        for action in range(n_actions):
            pair = block * n_actions + action
            if stale[pair] and allowed[block, action]:
                edges = slice(first[pair], first[pair] + counts[pair])
                allowed[block, action] &= ~_leaking(starts[edges], masks[edges], safe)
                stale[pair] = False
            alive |= allowed[block, action]
        lost = safe[block + 1] & ~alive
        if not lost:
            continue
        safe[block + 1] = alive
        clock += 1
        for lane in range(_BLOCK * (len(lost_at) > 0)):
            if lost >> np.uint64(lane) & np.uint64(1):
                lost_at[block * _BLOCK + lane] = clock
        # Edges that start in the word before this one reach into it too.
        for pair in readers[reader_starts[block] : reader_starts[block + 2]]:
            if not stale[pair]:
                stale[pair] = True
                reader = pair // n_actions
                if not queued[reader]:
                    queue[(head + size) % n_blocks] = reader
                    queued[reader], size = True, size + 1
