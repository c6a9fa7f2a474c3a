"""The safety game: the greatest fixed point of equation 2, and the most permissive shield."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Ints, Words
from shieldgym.grids.games import bits
from shieldgym.grids.games.transitions import Transitions
from shieldgym.runtime.jit import bare_kernel, kernel, piece

_BLOCK = 64
_FEW_EDGES = 16
"""A pair with at most this many edges is cheap to check, and any other is costly."""
_EDGES_A_THREAD = 2**16
"""A thread gets at least this many edges, since waking it takes about as long."""


class _Agenda(NamedTuple):
    """What is left to check. Level 0 is for the cheap pairs, and level 1 for the costly ones."""

    pairs: Ints
    is_listed: Bools
    changed: Ints
    """``[level]``: the blocks that have lost cells."""
    is_changed: Bools
    n_changed: Ints


class Game:
    """Solves the game, and solves it again when more actions turn out to be unsafe.

    ``allowed[block, action]`` has a bit for each cell that allows the action. If asked for,
    ``lost_at`` orders the cells by when they were lost: a cell is always lost after the
    successors that it was lost to, and an initially unsafe one has 0. The game takes the
    transitions over, and drops those of actions that it rules out.
    """

    def __init__(
        self, transitions: Transitions, initial: Words, timed: bool = False, threads: int = 1
    ) -> None:
        self._threads = 1 if timed else threads
        self._edges = transitions.first, transitions.counts, transitions.starts, transitions.masks
        # The safe cells have a word of padding at each end, so that no edge reads past them.
        self._safe = np.pad(initial, 1)
        if transitions.vacant.any():
            # A transition into a cell with no sample shows that it holds states after all, and
            # nothing is known about those.
            self._safe &= ~(
                _reached(*self._edges[2:], len(self._safe)) & np.pad(transitions.vacant, 1)
            )
        self.allowed: Words = self._safe[1:-1, None] & ~transitions.violating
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
        count, blocks, threads = self.allowed.size, len(self.allowed), self._threads
        agenda = _Agenda(
            np.arange(count + 1, dtype=np.uint32),
            np.ones(count, bool),
            np.empty((2, blocks), np.int32),
            np.zeros((2, blocks), bool),
            np.zeros(2, np.int64),
        )
        fixed = *self._edges, self.allowed.reshape(-1), self._safe
        worth = _EDGES_A_THREAD * 2 if threads > 1 else 2**62
        with ThreadPoolExecutor(threads) as pool:
            while count:
                # The safe cells do not change meanwhile, and each pair has edges of its own.
                edges = np.cumsum(self._edges[1][agenda.pairs[:count]])
                shares = np.linspace(0, edges[-1], min(edges[-1] // _EDGES_A_THREAD, threads) + 1)
                own, *others = np.split(agenda.pairs[:count], edges.searchsorted(shares[1:-1]))
                pending = [pool.submit(_check, pairs, *fixed) for pairs in others]
                _check(own, *fixed)
                for task in pending:
                    task.result()
                count = _spread(agenda, count, worth, *fixed, *self._readers, self.lost_at)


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
    """For each word of cells, the cheap pairs with an edge that starts in it; then the costly."""
    ends = np.zeros(2 * n_words + 1, np.int64)
    readers = np.empty(1, np.uint32)
    for filling in (False, True):
        latest = np.full(2 * n_words, -1, np.int64)
        for pair in range(len(first)):
            offset = n_words * (counts[pair] > _FEW_EDGES)
            end = first[pair] + counts[pair] * (allowed[pair] != 0)
            for edge in range(np.uint64(first[pair]), np.uint64(end)):
                word = np.uint64(offset + (starts[edge] >> 6))
                fresh = latest[word] != pair
                latest[word] = pair
                if filling:
                    ends[word] -= fresh
                    readers[np.uint64(ends[word])] = pair
                else:
                    ends[word] += fresh
        if not filling:
            ends = np.cumsum(ends)
            readers = np.empty(ends[-1], np.uint32)
    return ends, readers


@piece
def _leaking(first: int, count: int, starts: Ints, masks: Words, safe: Words) -> np.uint64:
    """The lanes with an edge into a cell that is not safe."""
    lanes = np.uint64(0)
    for edge in range(np.uint64(first), np.uint64(first + count)):
        word, shift = starts[edge] >> np.uint32(6), np.uint64(starts[edge] & np.uint32(63))
        above = safe[word + np.uint32(1)] << np.uint64(1) << (np.uint64(63) - shift)
        lanes |= masks[edge] & ~(safe[word] >> shift | above)
    return lanes


@piece
def _prune(first: int, count: int, starts: Ints, masks: Words, lanes: np.uint64) -> int:
    """Drop the edges that no longer start in one of ``lanes``. Returns how many are left."""
    kept = np.uint64(first)
    for edge in range(np.uint64(first), np.uint64(first + count * (lanes != 0))):
        starts[kept], masks[kept] = starts[edge], masks[edge]
        kept += np.uint64(masks[edge] & lanes != 0)
    return int(kept) - first


@piece
def _settle(
    block: int, n_actions: int, lanes: Words, safe: Words, lost_at: Ints, clock: int
) -> bool:
    """Drop from the safe set the block's cells that allow nothing. Says whether there were any."""
    alive = np.uint64(0)
    for action in range(n_actions):
        alive |= lanes[block * n_actions + action]
    lost, safe[block + 1] = safe[block + 1] & ~alive, alive
    if len(lost_at):
        for lane in range(_BLOCK):
            if lost >> np.uint64(lane) & np.uint64(1):
                lost_at[block * _BLOCK + lane] = clock
    return bool(lost)


@piece
def _narrow(
    pair: int, first: Ints, counts: Ints, starts: Ints, masks: Words, lanes: Words, safe: Words
) -> bool:
    """Take a pair's action from the cells in which it leaks. Says whether there were any."""
    before = lanes[pair]
    if before:
        lanes[pair] &= ~_leaking(first[pair], counts[pair], starts, masks, safe)
    if lanes[pair] != before and counts[pair] > _FEW_EDGES:
        counts[pair] = _prune(first[pair], counts[pair], starts, masks, lanes[pair])
    return bool(lanes[pair] != before)


@bare_kernel()
def _check(
    pairs: Ints, first: Ints, counts: Ints, starts: Ints, masks: Words, lanes: Words, safe: Words
) -> None:
    for pair in pairs:
        _narrow(pair, first, counts, starts, masks, lanes, safe)


@bare_kernel()
def _spread(
    agenda: _Agenda,
    count: int,
    worth: int,
    first: Ints,
    counts: Ints,
    starts: Ints,
    masks: Words,
    lanes: Words,
    safe: Words,
    reader_starts: Ints,
    readers: Ints,
    lost_at: Ints,
) -> int:
    """Go on from ``count`` pairs that were just checked, until nothing changes.

    A pair is checked again only when a word that it reads has lost cells. Losses spread along
    pairs with few edges until they stop. Only then are the pairs with many edges checked, so each
    of those is read a few times and not once for every step of a chain. Where those have ``worth``
    edges, it leaves them to threads, and returns how many they are.
    """
    pairs, is_listed, changed, is_changed, n_changed = agenda
    n_actions, clock, checked = len(lanes) // changed.shape[1], 0, True
    while count or n_changed[0] or n_changed[1]:
        for pair in pairs[:count]:
            narrowed = checked or _narrow(pair, first, counts, starts, masks, lanes, safe)
            is_listed[pair] = not lanes[pair]  # A pair that is lost is never listed again.
            if not narrowed:
                continue
            block, clock = pair // n_actions, clock + 1
            if _settle(block, n_actions, lanes, safe, lost_at, clock):
                for level in range(2):
                    if not is_changed[level, block]:
                        changed[level, n_changed[level]], is_changed[level, block] = block, True
                        n_changed[level] += 1
        level, count, checked, edges = int(n_changed[0] == 0), 0, False, 0
        for block in changed[level, : n_changed[level]]:
            is_changed[level, block] = False
            # Edges that start in the word before the block's own reach into it too.
            word = level * len(safe) + block
            for reader in range(np.uint64(reader_starts[word]), np.uint64(reader_starts[word + 2])):
                pair = readers[reader]
                pairs[np.uint64(count)] = pair
                count += not is_listed[pair]
                is_listed[pair] = True
        n_changed[level] = 0
        for pair in pairs[: count * level]:
            edges += counts[pair]
        if edges >= worth:
            break
    return count
