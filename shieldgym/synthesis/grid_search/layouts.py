"""The axes of a grid during a search, and how the search may change them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from shieldgym.spec.grid import Axis, Grid


class End(Enum):
    """What a search expects beyond one bound of an axis."""

    UNKNOWN = "nothing that matters, as far as is known"
    FINITE = "perhaps more of the safe set, which ends somewhere"
    OPEN = "safe runs that go on for ever, so the cell at this end is open"


@dataclass(frozen=True)
class Extent:
    """An axis, and how a search may change it."""

    axis: Axis
    """It is always closed. `opened` is the axis that goes on the grid."""
    least: float
    most: float
    """The axis is never widened past ``least`` and ``most``."""
    refinable: bool
    ends: tuple[End, End] = End.UNKNOWN, End.UNKNOWN

    @property
    def opened(self) -> Axis:
        return self.axis.opened(*(end is End.OPEN for end in self.ends))

    def settled(self) -> "Extent":
        """A copy that expects no more of the safe set beyond its bounds."""
        return replace(self, ends=ends_of(*(end is End.OPEN for end in self.ends)))

    def with_cells(self, cells: float) -> "Extent":
        if not self.refinable:
            return self
        return replace(self, axis=replace(self.axis, cells=max(int(cells), 1), granularity=0.0))

    def widened(self, below: float, above: float) -> "Extent":
        """A copy with these shares of its span added at each end, and cells of the same width."""
        axis, span = self.axis, self.axis.high - self.axis.low
        low, high = outward(axis.low - below * span, axis.high + above * span, axis.integer)
        low = max(low, self.least) if below else axis.low
        high = min(high, self.most) if above else axis.high
        scales = axis.integer or self.refinable
        cells = round(axis.cells * (high - low) / span) if scales else axis.cells
        return replace(self, axis=replace(axis, low=low, high=high, cells=cells, granularity=0.0))

    def shortened(self, below: int, above: int) -> "Extent":
        """A copy with about so many cells fewer at each end, and cells of about the same width."""
        axis = self.axis
        if not (axis.integer or self.refinable):
            return self
        low, high = outward(axis.edges[below], axis.edges[axis.cells - above], axis.integer)
        low = max(low, axis.low) if below else axis.low
        high = min(high, axis.high) if above else axis.high
        cells = math.ceil((high - low) / axis.granularity - 1e-6)
        return replace(self, axis=replace(axis, low=low, high=high, cells=cells, granularity=0.0))

    def narrowed(self, low: float, high: float) -> "Extent":
        """A copy that is cut to these bounds where its own are free. It is never widened again."""
        axis = self.axis
        if not self.refinable:
            return self
        low, high = outward(low, high, False)
        low = max(low, axis.low) if axis.low > self.least else axis.low
        high = min(high, axis.high) if axis.high < self.most else axis.high
        axis = replace(axis, low=low, high=high, granularity=0.0)
        return Extent(axis, low, high, True, self.ends).settled()


Layout = Sequence[Extent]
"""The axes of a grid that a search may try."""


def ends_of(below: bool, above: bool) -> tuple[End, End]:
    """Ends of which nothing is known but whether they are open."""
    return End.OPEN if below else End.UNKNOWN, End.OPEN if above else End.UNKNOWN


def grid_of(layout: Layout) -> str:
    return str(Grid(tuple(extent.opened for extent in layout)))


def cells_of(layout: Layout) -> int:
    return math.prod(extent.axis.cells for extent in layout)


def scaled(layout: Layout, cells: float) -> Layout:
    """The layout with at most so many cells, as far as its axes may be refined."""
    factor = (cells / cells_of(layout)) ** (1 / max(sum(e.refinable for e in layout), 1))
    return [extent.with_cells(extent.axis.cells * factor + 1e-9) for extent in layout]


def outward(low: float, high: float, whole: bool) -> tuple[float, float]:
    """The bounds, rounded outward to numbers that are short to write."""
    step = 1.0 if whole else unit_of(high - low)
    return round_to(low, step, np.floor), round_to(high, step, np.ceil)


def unit_of(span: float) -> float:
    return float(10.0 ** math.floor(math.log10(span) - 1.5))


def round_to(value: float, step: float, rounding: np.ufunc) -> float:
    """Round to a multiple of a power of ten. A value that is almost one is taken as that one."""
    digits = -round(math.log10(step))
    return round(float(rounding(np.round(value / step, 6)) * step), digits) + 0.0
