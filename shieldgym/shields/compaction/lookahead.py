"""Choosing a cut by the size of the greedy tree that it leads to.

The greedy tree takes the cut that adds the fewest corners (see ``corners.py``) for each corner
that lies on it. Scoring an axis needs the corners line by line along it. Corners in lexicographic
order are so for their last field, and a stable counting sort by that field makes the next field
the last: one cycle through the fields scores every cut in linear time.
"""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import bare_kernel, branching_kernel, piece, spliced
from shieldgym.shields.compaction.corners import WEIGHT_BITS, ZERO_WEIGHT, Corners, Packed

_WEIGHT_MASK = (1 << WEIGHT_BITS) - 1
_GIVEN_UP = 1 << 40
_FINISHED = -1
_MAX_PENDING = 512
_MAX_PASSES = 128


class Scoring(NamedTuple):
    """The weights that decide between cuts which add about equally few corners."""

    cut_cost: float = 0.1
    """Leaves charged for any cut, which favours those that have many corners on them."""
    evenness: float = 0.5


class Workspace(NamedTuple):
    """Working arrays that describe one piece, after its equal neighbouring slices are merged."""

    shifts: Packed
    orders: Packed  # [field]: the corners, sorted with that field last.
    shape: Packed  # [field]: merged slices along an axis.
    bounds: Packed  # [field, i]: where merged slice i starts.
    scores: Floats  # [axis, i]: of the cut before merged slice i; lower is better.
    tallies: Packed
    scoring: Scoring


def _workspace_for(corners: Corners, capacity: int, scoring: Scoring) -> Workspace:
    fields, width = len(corners.shifts) - 1, 1 << int(np.diff(corners.shifts).max())
    return Workspace(
        corners.shifts,
        np.empty((fields, capacity), np.int64),
        np.empty(fields, np.int64),
        np.empty((fields, width), np.int64),
        np.full((fields - 1, width), np.inf),
        np.empty((max(fields, 3), width), np.int64),
        scoring,
    )


class Lookahead:
    """Finds the bounds at which a piece changes, and the best of its cuts."""

    def __init__(self, corners: Corners, scoring: Scoring) -> None:
        self._corners = corners
        self._workspace = _workspace_for(corners, len(corners.packed), scoring)
        self._count = _merge_slices(self._workspace, corners.packed, 0)[0]
        self.shape: list[int] = self._workspace.shape[:-1].tolist()
        self.work = 0
        """How many corners the greedy trees have handled."""

    def bounds(self) -> list[Ints]:
        """The bounds of the merged slices along each of the corners' axes."""
        return [self._workspace.bounds[field, : size + 1] for field, size in enumerate(self.shape)]

    def fewest_leaves(self) -> int:
        """A lower bound: no cut removes a corner, and a leaf has 2^k of them."""
        weights = (self._corners.packed & _WEIGHT_MASK) - ZERO_WEIGHT
        return math.ceil(int(np.abs(weights).sum()) / (1 << len(self.shape)))

    def best_cut(self, width: int, memo: Packed) -> tuple[int, int]:
        """Of the ``width`` cuts with the best scores, the one with the smallest greedy tree."""
        workspace, count = self._workspace, self._count
        field, cut = _score_cuts(workspace, count, 0)
        if width > 1 and math.prod(self.shape) > max(self.shape):
            scores = workspace.scores.reshape(-1)
            ranked = np.argsort(scores, kind="stable")[: min(width, sum(self.shape))]
            fields, cuts = np.divmod(ranked[scores[ranked] < np.inf], workspace.scores.shape[1])
            scratch = _workspace_for(self._corners, 2 * count, workspace.scoring)
            arena, pending = np.empty(12 * count, np.int64), np.empty((_MAX_PENDING, 3), np.int64)
            best, self.work = _try_cuts(
                workspace.orders, count, fields, cuts, scratch, arena, pending, memo
            )
            field, cut = fields[best], cuts[best]
        return int(self._corners.axes[field]), int(workspace.bounds[field, cut])


@piece
def _mask(shifts: Packed, field: int) -> int:
    return int((1 << (shifts[field + 1] - shifts[field])) - 1)


@bare_kernel()
def _merge_slices(workspace: Workspace, corners: Packed, last: int) -> tuple[int, int]:
    """Renumber each field by the values in use, and drop the axes along which nothing changes.

    The result goes to ``orders[last]``. This returns the number of corners left, and their hash.
    Two pieces with the same pattern of labels have the same hash, wherever they lie.
    """
    shifts, orders, shape, bounds, _, rank, _ = workspace
    k, merged = len(shape) - 1, orders[last]
    any_bits = flat_bits = 0
    for index in range(len(corners)):
        any_bits |= corners[index]
        merged[index] = corners[index] & _WEIGHT_MASK
    for field in range(k + 1):
        shift, mask = shifts[field], _mask(shifts, field)
        largest, used = any_bits >> shift & mask, 0
        for value in range(largest + 1):
            rank[field, value] = 0
        for corner in corners:
            rank[field, corner >> shift & mask] = 1
        for value in range(largest + 1):
            bounds[field, used] = value
            used, rank[field, value] = used + rank[field, value], used << shift
        for index in range(len(corners)):
            merged[index] |= rank[field, corners[index] >> shift & mask]
        shape[field] = max(used - (field < k), 1)
        if field < k and used == 2:
            flat_bits |= mask << shift
    count = key = 0
    for index in range(len(corners)):
        corner = merged[count] = merged[index]
        if corner & flat_bits == 0:
            count += 1
            mixed = corner & _WEIGHT_MASK
            for field in range(k + 1):
                value = corner >> shifts[field] & _mask(shifts, field)
                mixed = mixed * 0x2545F4914F6CDD1D + value
            mixed = (mixed ^ mixed >> 31) * 0x369DEA0F31A53F85
            key += (mixed ^ mixed >> 29) * 0x5851F42D4C957F2D
    return count, key


@bare_kernel()
def _score_cuts(workspace: Workspace, count: int, last: int) -> tuple[int, int]:
    """Fill the other orders and the scores; return the best cut as (field, merged bound)."""
    shifts, orders, shape, _, scores, tallies, scoring = workspace
    k, per_leaf = len(shape) - 1, 1
    for field in range(k):
        per_leaf <<= shape[field] > 1
    starts, on_cut, section_change = tallies[0], tallies[1], tallies[2]
    best, best_score = (0, 0), math.inf
    for step in range(k + 1):
        field = (last + step) % (k + 1)
        shift, mask, corners = shifts[field], _mask(shifts, field), orders[field]
        n_values = shape[field] + (field < k)
        for value in range(n_values):
            starts[value] = on_cut[value] = section_change[value] = 0
        # The weights of a line sum to zero, so one running sum serves all lines in turn. It is
        # the weight of the edge between two corners, which is a corner of the cross-section.
        edge = total = 0
        for index in range(count):
            value = corners[index] >> shift & mask
            weight = (corners[index] & _WEIGHT_MASK) - ZERO_WEIGHT
            starts[value] += 1
            on_cut[value] += abs(weight)
            section_change[value] += abs(edge + weight) - abs(edge)
            edge += weight
            total += abs(weight)
        section, below = section_change[0], on_cut[0]
        for cut in range(1, n_values - 1 if field < k else 0):
            added = 2 * section + section_change[cut] - on_cut[cut]
            share = (below + section) / (total + added)
            score = (added + scoring.cut_cost * per_leaf) / on_cut[cut]
            score *= 1 + scoring.evenness * abs(1 - 2 * share)
            scores[field, cut] = score
            if score < best_score:
                best, best_score = (field, cut), score
            section += section_change[cut]
            below += on_cut[cut]
        if step < k:
            following, place = orders[(field + 1) % (k + 1)], 0
            for value in range(n_values):
                starts[value], place = place, place + starts[value]
            for index in range(count):
                value = corners[index] >> shift & mask
                following[starts[value]] = corners[index]
                starts[value] += 1
    return best


@piece
def _count_below(corners: Packed, shifts: Packed, field: int, cut: int) -> int:
    shift, mask, count = shifts[field], _mask(shifts, field), 0
    for index in range(len(corners)):
        count += corners[index] >> shift & mask < cut
    return count


@spliced
def _side(corners: Packed, shifts: Packed, field: int, cut: int, upper: bool, out: Packed) -> int:
    """The corners on one side of a cut: those there already, and one where an edge meets it."""
    shift, mask = shifts[field], _mask(shifts, field)
    elsewhere, at_cut = ~(mask << shift | _WEIGHT_MASK), cut << shift | ZERO_WEIGHT
    limit = cut + upper
    count = edge = 0
    was_below = False
    for corner in corners:
        below = corner >> shift & mask < limit
        if edge != 0 and was_below and not below:
            out[count] = (corner & elsewhere | at_cut) + (edge if upper else -edge)
            count += 1
        out[count] = corner
        count += below != upper
        edge += (corner & _WEIGHT_MASK) - ZERO_WEIGHT
        was_below = below
    return count


@branching_kernel()
def _try_cuts(
    orders: Packed,
    count: int,
    fields: Packed,
    cuts: Packed,
    workspace: Workspace,
    arena: Packed,
    pending: Packed,
    memo: Packed,
) -> tuple[int, int]:
    """The index of the cut whose greedy tree has the fewest leaves, and the corners handled.

    ``memo`` is a cache of (hash, leaves). It only ever sways a choice, so a clash of hashes could
    cost leaves but never make a tree wrong.
    """
    # A pending row is a piece to count (start in the arena, corners, last field), or the note
    # that one is counted once the rows above it are (hash, leaves before it, _FINISHED).
    best, fewest, least_gap, all_work = 0, _GIVEN_UP, 0, 0
    for candidate in range(len(cuts)):
        field, cut = fields[candidate], cuts[candidate]
        corners = orders[field, :count]
        gap = abs(count - 2 * _count_below(corners, workspace.shifts, field, cut))
        top = start = leaves = work = 0
        while leaves <= fewest:
            work += len(corners)
            full = top + 2 >= _MAX_PENDING or start + 3 * len(corners) > len(arena)
            if full or work > _MAX_PASSES * count:
                leaves = _GIVEN_UP  # Such an uneven tree would take quadratic time.
                break
            # The smaller side goes on top and is counted first, which keeps the arena small.
            mostly_above = 2 * _count_below(corners, workspace.shifts, field, cut) < len(corners)
            for upper in (mostly_above, not mostly_above):
                size = _side(corners, workspace.shifts, field, cut, upper, arena[start:])
                pending[top, 0], pending[top, 1], pending[top, 2] = start, size, field
                top, start = top + 1, start + size
            size = 0
            while top and not size:
                top -= 1
                start, field = pending[top, 0], pending[top, 2]
                if field == _FINISHED:
                    slot = start >> 20 & len(memo) - 1
                    memo[slot, 0], memo[slot, 1] = start, leaves - pending[top, 1]
                    continue
                size, key = _merge_slices(workspace, arena[start : start + pending[top, 1]], field)
                known = _known_leaves(workspace.shape, memo, key)
                if known:
                    leaves, size = leaves + known, 0
            if not size:
                break
            pending[top, 0], pending[top, 1], pending[top, 2] = key, leaves, _FINISHED
            top += 1
            field, cut = _score_cuts(workspace, size, field)
            corners = workspace.orders[field, :size]
        # Of equally good cuts, the most even keeps the tree shallow.
        if leaves < fewest or (leaves == fewest < _GIVEN_UP and gap < least_gap):
            best, fewest, least_gap = candidate, leaves, gap
        all_work += work
    return best, all_work


@spliced
def _known_leaves(shape: Packed, memo: Packed, key: int) -> int:
    """The number of leaves, if the piece is in the memo or varies along one axis. Else 0."""
    cells = longest = 1
    for field in range(len(shape) - 1):
        cells, longest = cells * shape[field], max(longest, shape[field])
    slot = key >> 20 & len(memo) - 1
    return int(cells if cells == longest else memo[slot, 1] if memo[slot, 0] == key else 0)
