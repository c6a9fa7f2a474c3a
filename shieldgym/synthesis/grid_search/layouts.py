"""The axes of a grid during a search, and how the search may change them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shieldgym.spec.grid import Axis, Grid


@dataclass(frozen=True)
class Extent:
    """An axis, and how a search may change it."""

    axis: Axis
    least: float
    most: float
    """The axis is never widened past ``least`` and ``most``."""
    refinable: bool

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

    def narrowed(self, low: float, high: float) -> "Extent":
        """A copy that is cut to these bounds where its own are free. It is never widened again."""
        axis = self.axis
        if not self.refinable:
            return self
        low, high = outward(low, high, False)
        low = max(low, axis.low) if axis.low > self.least else axis.low
        high = min(high, axis.high) if axis.high < self.most else axis.high
        return Extent(replace(axis, low=low, high=high, granularity=0.0), low, high, True)


Layout = Sequence[Extent]
"""The axes of a grid that a search may try."""


def grid_of(layout: Layout) -> str:
    return str(Grid(tuple(extent.axis for extent in layout)))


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
