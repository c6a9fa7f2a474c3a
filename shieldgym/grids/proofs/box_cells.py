"""Converts between cells and boxes of coordinates, for the kernels of proofs."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.runtime.jit import piece
from shieldgym.spec.grid import OPEN_REACH, Axis, Grid

INSIDE, PARTLY_OUTSIDE, ALL_OUTSIDE = range(3)


class Geometry(NamedTuple):
    axes: Floats
    """A row an axis: low, high, cells for each unit, whether it is periodic, its first edge.

    On an open axis that edge is the start of the window.
    """
    offsets: Ints
    """Where each axis starts in ``ends``; one more entry says where the last one stops."""
    ends: Floats
    """The least and the greatest float of each cell of each axis."""

    @classmethod
    def of(cls, grid: Grid) -> "Geometry":
        rows = [(a.low, a.high, 1 / a.granularity, a.periodic, a.closed.low) for a in grid.axes]
        ends = np.concatenate([_ends(axis) for axis in grid.axes])
        return cls(np.array(rows, np.float64), np.cumsum([0, *grid.shape]), ends)


def _ends(axis: Axis) -> Floats:
    tops = axis.edges[1:] - 1 if axis.integer else np.nextafter(axis.edges[1:], -np.inf)
    ends = np.stack([axis.edges[:-1], tops], 1)
    return ends.clip(-OPEN_REACH, OPEN_REACH) if axis.is_open else ends


@piece
def _cell_of(geometry: Geometry, axis: int, value: float) -> int:
    """The cell of a value within the bounds. The guess is never more than one off."""
    first, last = geometry.offsets[axis], geometry.offsets[axis + 1] - 1
    guess = (value - geometry.axes[axis, 4]) * geometry.axes[axis, 2]
    guess = guess if guess > 0 else 0.0
    at = first + int(guess) if guess < last - first else last
    if at > first and value < geometry.ends[np.uint64(at), 0]:
        at -= 1
    elif at < last and value >= geometry.ends[np.uint64(at + 1), 0]:
        at += 1
    return int(at - first)


@piece
def cell_range(geometry: Geometry, axis: int, low: float, high: float) -> tuple[int, int, int]:
    """The first and the last cell that an interval touches, and how it lies to the bounds.

    On a periodic axis the last one may be past the end, and then stands for one near the start.
    """
    start, end = geometry.axes[axis, 0], geometry.axes[axis, 1]
    count = geometry.offsets[axis + 1] - geometry.offsets[axis]
    lies, first, last = INSIDE, 0, 0
    if low < start or high >= end:
        if geometry.axes[axis, 3]:
            if not high - low < end - start or not abs(low) < 2.0**40 * (end - start):
                return 0, count - 1, INSIDE
            low_turn, high_turn = _turn(low, start, end), _turn(high, start, end)
            low, high = low - (end - start) * low_turn, high - (end - start) * high_turn
            last = count * int(high_turn - low_turn) + (high >= end)  # Rounding can reach the end.
        elif high < start or low >= end:
            return 0, 0, ALL_OUTSIDE
        else:
            lies = PARTLY_OUTSIDE
    if low >= start:
        first = _cell_of(geometry, axis, low)
    if high >= start:
        last += _cell_of(geometry, axis, high if high < end else end)
    return first, last if last < first + count else first + count - 1, lies


@piece
def _turn(value: float, start: float, end: float) -> float:
    return 0.0 if start <= value < end else np.floor((value - start) / (end - start))
