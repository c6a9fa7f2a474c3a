"""A piece of a shield described by its corners.

Take, for each label, the function that is 1 where the label holds, and difference it once along
every axis. What is not zero is a *corner*, with a signed weight. Corners do not depend on how
the piece happens to be divided into regions, and they lie only on bounds where something really
changes. A box with k axes has 2^k of them, so a tree's leaves have, between them, the piece's
corners and those that its cuts add. A small tree is one whose cuts add few.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shieldgym.arrays import Ints
from shieldgym.runtime.jit import bare_kernel, branching_kernel
from shieldgym.shields.compaction.greedy_tree import Piece
from shieldgym.shields.compaction.partitions import Indices

Packed = NDArray[np.int64]

WEIGHT_BITS = 10
ZERO_WEIGHT = 1 << (WEIGHT_BITS - 1)
MAX_AXES = 8
MAX_CORNERS = 1 << 22


class Corners(NamedTuple):
    """The corners, each packed into an integer, and sorted.

    From the lowest bit up, a corner holds its weight plus `ZERO_WEIGHT` and then its *fields*: its
    bound on each of ``axes``, and its label. Field f takes the bits from ``shifts[f]`` to
    ``shifts[f + 1]``.
    """

    packed: Packed
    shifts: Packed
    axes: Ints


def corners_of(piece: Piece) -> Corners | None:
    """The corners of a piece, or None if they are too many or too wide to pack."""
    axes = np.flatnonzero(piece.shape > 1)
    shifts = [WEIGHT_BITS]
    for largest in (*piece.shape[axes].tolist(), int(piece.label.max())):
        shifts.append(shifts[-1] + largest.bit_length())
    if len(axes) > MAX_AXES or shifts[-1] > 63 or len(piece.label) << len(axes) > MAX_CORNERS:
        return None
    starts = np.array(shifts, np.int64)
    packed = np.empty(len(piece.label) << len(axes), np.int64)
    _list_box_corners(piece.low, piece.high, piece.label, axes, starts, packed)
    packed.sort()
    return Corners(packed[: _add_up(packed)], starts, axes)


@branching_kernel()
def _list_box_corners(
    low: Indices, high: Indices, label: Indices, axes: Ints, shifts: Packed, packed: Packed
) -> None:
    k = len(axes)
    for region in range(len(label)):
        for choice in range(1 << k):
            corner, weight = np.int64(label[region]) << shifts[k], 1
            for field in range(k):
                if choice >> field & 1:
                    corner |= np.int64(high[region, axes[field]]) << shifts[field]
                    weight = -weight
                else:
                    corner |= np.int64(low[region, axes[field]]) << shifts[field]
            packed[(region << k) + choice] = corner + ZERO_WEIGHT + weight


@bare_kernel()
def _add_up(packed: Packed) -> int:
    """Sum the weights at each point, in place, dropping the corners that cancel."""
    count = weight = 0
    for index in range(len(packed)):
        point = packed[index] >> WEIGHT_BITS
        weight += packed[index] - (point << WEIGHT_BITS) - ZERO_WEIGHT
        if weight and (index + 1 == len(packed) or packed[index + 1] >> WEIGHT_BITS != point):
            packed[count] = (point << WEIGHT_BITS) + ZERO_WEIGHT + weight
            count += 1
            weight = 0
    return count
