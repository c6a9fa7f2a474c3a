"""Grids: the partition of a box of states into cells (section 2.3 of the paper)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted

MAX_AXIS_CELLS = 2**24
MAX_AXES = 32
OPEN_REACH = 1e30
"""A proof covers an open cell up to this size, which is still finite as a float32."""


@dataclass(frozen=True)
class Axis:
    """``cells`` half-open intervals from ``low`` to ``high``.

    Edge i is ``low + i * granularity`` in float64, and the last edge is ``high``. On an integer
    axis, cell i is ``[low + i, low + i + 1)`` and stands for the number ``low + i``. A periodic
    axis wraps values into its range. An axis of one cell may have infinite bounds.

    An *open* axis has an infinite bound and a ``window``. Its edges are those of an axis over the
    window, but the cell at that end goes on for ever, as in "a gap of 200 or more".
    """

    name: str
    low: float
    high: float
    cells: int
    integer: bool = False
    periodic: bool = False
    granularity: float = 0.0
    """A cell's width. Left at 0, it is the range divided by the cells."""
    window: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.window is not None:
            self._check_window(*self.window)
            object.__setattr__(self, "granularity", self.closed.granularity)
            return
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

    def _check_window(self, start: float, end: float) -> None:
        fits = self.low in (start, -math.inf) and self.high in (end, math.inf)
        if not fits or (self.low, self.high) == (start, end):
            raise self._error("has a window that does not match its bounds")
        if self.periodic:
            raise self._error("is periodic, so it has no end to leave open. Drop one of the two")
        if not max(abs(start), abs(end)) < OPEN_REACH / 4:
            raise self._error(f"is open, so its bounds must be below {OPEN_REACH / 4:g} in size")

    @property
    def is_open(self) -> bool:
        return self.window is not None

    @property
    def enumerated(self) -> bool:
        """Whether each cell stands for a single value."""
        return self.integer and not self.is_open

    @property
    def closed(self) -> "Axis":
        """The same axis, with its open cells cut off at the window."""
        if self.window is None:
            return self
        return replace(self, low=self.window[0], high=self.window[1], window=None)

    def opened(self, below: bool, above: bool) -> "Axis":
        """A copy of a closed axis, whose first or last cell goes on for ever."""
        if not (below or above):
            return self
        low, high = -math.inf if below else self.low, math.inf if above else self.high
        return replace(self, low=low, high=high, window=(self.low, self.high))

    def _error(self, problem: str) -> ShieldGymError:
        return ShieldGymError(f"The axis {quoted(self.name)} {problem}.")

    @cached_property
    def edges(self) -> Floats:
        """The ``cells + 1`` bounds of the cells. They alone decide which cell holds a value."""
        inner = self.closed.low + np.arange(1, self.cells) * self.granularity
        edges = np.concatenate([[self.low], inner, [self.high]])
        edges.flags.writeable = False
        return edges

    @property
    def sampled_edges(self) -> Floats:
        """`edges` for drawing states: an open cell reaches one more window's length."""
        if self.window is None:
            return self.edges
        start, end = self.window
        return self.edges.clip(start - (end - start), end + (end - start))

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
        closed = self.closed
        low, high = (repr(float(x)).removesuffix(".0") for x in (closed.low, closed.high))
        if self.integer:
            low, high = str(int(closed.low)), str(int(closed.high) - 1)
        low += " or less" * (self.low < closed.low)
        high += " or more" * (self.high > closed.high)
        text = f"{self.name}[{low},{high}]" + f":{self.cells}" * (not self.integer)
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

    @property
    def open_axes(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.is_open)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self)["axes"] = state["axes"]  # An older pickle may hold a table with fewer columns.

    @cached_property
    def table(self) -> Floats:
        """A row per axis for kernels: low, high, granularity, cells, periodic and integer.

        The last two columns are the bounds of its window, or else its own bounds again.
        """
        rows = [
            (a.low, a.high, a.granularity, a.cells, a.periodic, a.integer, own.low, own.high)
            for a, own in ((axis, axis.closed) for axis in self.axes)
        ]
        return np.array(rows, dtype=np.float64)

    def __str__(self) -> str:
        return ", ".join(map(str, self.axes))
