"""Grids: the partition of a box of states into cells (section 2.3 of the paper)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted

MAX_AXIS_CELLS = 2**24
MAX_AXES = 32


@dataclass(frozen=True)
class Axis:
    """``cells`` half-open intervals from ``low`` to ``high``.

    Edge i is ``low + i * granularity`` in float64, and the last edge is ``high``. On an integer
    axis, cell i is ``[low + i, low + i + 1)`` and stands for the number ``low + i``. A periodic
    axis wraps values into its range. An axis of one cell may have infinite bounds.
    """

    name: str
    low: float
    high: float
    cells: int
    integer: bool = False
    periodic: bool = False
    granularity: float = 0.0
    """A cell's width. Left at 0, it is the range divided by the cells."""

    def __post_init__(self) -> None:
        if not self.low < self.high:
            problem = "reversed or equal" if self.low >= self.high else "NaN"
            raise self._error(f"has {problem} bounds [{self.low}, {self.high}]. Put the low first")
        if not 1 <= self.cells <= MAX_AXIS_CELLS:
            raise self._error(f"has {quoted(self.cells)} cells. Give 1 to {MAX_AXIS_CELLS:,}")
        span = self.high - self.low
        if not self.granularity:
            object.__setattr__(self, "granularity", span / self.cells)
        if math.isinf(span):
            if self.cells > 1 or self.periodic or self.integer or self.granularity != span:
                raise self._error("has an infinite range. Give finite bounds")
            return
        # With this margin the edges are distinct, and a division finds the cell to within one.
        if not self.granularity > max(abs(self.low), abs(self.high), 1e-200) * 2.0**-44:
            raise self._error("has cells too narrow for float64. Use fewer, or shift the variable")
        if not abs(self.cells * self.granularity - span) <= self.granularity / 8:
            raise self._error("has a granularity that does not match its bounds and cells")
        if self.integer and (self.granularity != 1 or self.low % 1 or self.high % 1):
            raise self._error("is an integer axis, so its bounds must be whole numbers")

    def _error(self, problem: str) -> ShieldGymError:
        return ShieldGymError(f"The axis {quoted(self.name)} {problem}.")

    @cached_property
    def edges(self) -> Floats:
        """The ``cells + 1`` bounds of the cells. They alone decide which cell holds a value."""
        inner = self.low + np.arange(1, self.cells) * self.granularity
        edges = np.concatenate([[self.low], inner, [self.high]])
        edges.flags.writeable = False
        return edges

    def wrap(self, value: float) -> float:
        """Move a value of a periodic axis into its range. An infinite one becomes NaN."""
        if not self.periodic or self.low <= value < self.high:
            return value
        period = self.high - self.low
        turns = (value - self.low) / period
        if not math.isfinite(turns):
            return math.nan
        wrapped = value - period * float(math.floor(turns))
        return wrapped if self.low <= wrapped < self.high else self.low

    def __str__(self) -> str:
        low, high = (repr(float(x)).removesuffix(".0") for x in (self.low, self.high))
        if self.integer:
            text = f"{self.name}[{int(self.low)},{int(self.high) - 1}]"
        else:
            text = f"{self.name}[{low},{high}]:{self.cells}"
        return text + " periodic" * self.periodic


@dataclass(frozen=True)
class Grid:
    """The product of its axes. Cells are numbered in C order: the last axis varies fastest."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.axes) <= MAX_AXES:
            raise ShieldGymError(f"A grid needs 1 to {MAX_AXES} axes, not {len(self.axes)}.")
        for name in self.names:
            if self.names.count(name) > 1:
                raise ShieldGymError(f"The grid has the axis {quoted(name)} twice. Remove one.")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        """How far a cell's number moves with one step along each axis."""
        return tuple(math.prod(self.shape[i + 1 :]) for i in range(len(self.axes)))

    @cached_property
    def table(self) -> Floats:
        """A row per axis for kernels: low, high, granularity, cells, periodic and integer."""
        rows = [(a.low, a.high, a.granularity, a.cells, a.periodic, a.integer) for a in self.axes]
        return np.array(rows, dtype=np.float64)

    def __str__(self) -> str:
        return ", ".join(map(str, self.axes))
