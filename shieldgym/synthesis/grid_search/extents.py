"""From what runs, the rule and the observations show of a variable to the bounds of its axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.environment import Environment
from shieldgym.arrays import Floats
from shieldgym.models.noise import draw
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.grid_text import Sketch
from shieldgym.synthesis.grid_search.dependence import needed_variables, repeats
from shieldgym.synthesis.grid_search.limits import find_limits
from shieldgym.synthesis.grid_search.visits import visit

_MARGIN, _EARLY_SHARE = 0.1, 0.1
_HINT_SPANS = 4
"""A declared range counts up to so many times the span of the runs beyond them."""
_MOST_WHOLE_VALUES = 4096
_STRIDE_STATES = 128


@dataclass(frozen=True)
class Extent:
    """An axis, and how a search may change it."""

    axis: Axis
    least: float
    most: float
    """Its bounds are not widened past these."""
    refinable: bool

    def with_cells(self, cells: float) -> "Extent":
        if not self.refinable:
            return self
        return replace(self, axis=replace(self.axis, cells=max(int(cells), 1), granularity=0.0))

    def widened(self, below: float, above: float) -> "Extent":
        """With shares of its span added at each end, and cells of about the same width."""
        axis, span = self.axis, self.axis.high - self.axis.low
        low, high = _outward(axis.low - below * span, axis.high + above * span, axis.integer)
        low = max(low, self.least) if below else axis.low
        high = min(high, self.most) if above else axis.high
        scales = axis.integer or self.refinable
        cells = round(axis.cells * (high - low) / span) if scales else axis.cells
        return replace(self, axis=replace(axis, low=low, high=high, cells=cells, granularity=0.0))

    def narrowed(self, low: float, high: float) -> "Extent":
        """Within new bounds, where its own may be moved. They are then final."""
        axis = self.axis
        if not self.refinable:
            return self
        low, high = _outward(low, high, False)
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


class Survey:
    """What runs of a model show. The model must have start states."""

    def __init__(self, environment: Environment, seed: int) -> None:
        self._simulator, self._safety = environment.simulator, environment.safety
        self._n_starts = len(self._simulator.starts)
        self._visited = visit(self._simulator, self._safety, seed)
        self._ruled, self._kept = find_limits(self._simulator, self._safety, self._visited)
        self._space = environment.real.unwrapped.observation_space
        self._observed = _observed_ranges(self._space, self._visited)

    def sketches(self) -> list[list[Sketch]]:
        """The sets of variables that are worth a grid, the smallest first."""
        variables = self._simulator.variables
        needed = needed_variables(self._simulator, self._safety, self._visited)
        return [[Sketch(variables[row]) for row in rows] for rows in needed]

    def extent(self, sketch: Sketch, early: bool = False) -> Extent:
        """An axis that keeps all that the sketch gives.

        With ``early``, its bounds go by the runs' first steps, before they have strayed far,
        and keep within the observation space.
        """
        variable, bounds, cells, periodic = sketch
        row = self._simulator.variables.index(variable)
        values = self._visited[row]
        whole = variable.discrete or (
            variable.kind != "real"
            and cells is None
            and not np.mod([*values, *(bounds or ())], 1).any()
            and np.ptp(bounds or values) < _MOST_WHOLE_VALUES
        )
        if bounds is None and variable.labels:
            bounds = 0, len(variable.labels) - 1
        if bounds is None and not whole and (periodic or self._repeats(row)):
            bounds, periodic = (-math.pi, math.pi), True
        if bounds is not None:
            least, most = low, high = bounds[0], bounds[1] + whole
        else:
            least, most = self.limits(row, whole)
            seen = values[: int(len(values) * _EARLY_SHARE) + self._n_starts] if early else values
            low, high = self._first_bounds(row, seen, whole, least, most)
            if early and not whole and self._observes_starts(row):
                low, high = max(low, self._observed[row][0]), min(high, self._observed[row][1])
        count = int(high - low) if whole else 1 if cells is None else cells
        axis = Axis(variable.name, low, high, count, whole, periodic)
        return Extent(axis, least, most, not whole and cells is None)

    def limits(self, row: int, whole: bool) -> tuple[float, float]:
        """Bounds of an axis, beyond which a safe run has no states."""
        values, ruled, kept = self._visited[row], self._ruled[row], self._kept[row]
        least, most = max(ruled[0], kept[0]), min(ruled[1], kept[1])
        if whole:
            least, most = np.ceil(least), np.floor(most) + 1
            low, high = self._simulator.variables[row].low, self._simulator.variables[row].high
            if low is None and isinstance(self._space, spaces.Discrete) and len(self._visited) == 1:
                low, high = int(self._space.start), int(self._space.start + self._space.n - 1)
            if low is not None and high is not None and low <= values.min() <= values.max() <= high:
                least, most = max(least, low), min(most, high + 1)
        else:
            # The first and the last cell should hold no unsafe state. But a value to which the
            # step clips has to be inside, and an upper bound is not.
            step = _step(min(most - least, 10 * np.ptp(values)) or 1.0) / 10
            least = _round(least, step, np.ceil if ruled[0] > kept[0] else np.floor)
            most = _round(most + step, step, np.ceil) if kept[1] <= ruled[1] else most
            most = _round(most, step, np.floor)
        starts = self._simulator.starts[:, row]
        inside = starts[(ruled[0] <= starts) & (starts <= ruled[1])]
        top = inside.max(initial=-np.inf)
        top = top + 1 if whole else np.nextafter(top, np.inf) if top >= most else most
        return float(min(least, inside.min(initial=np.inf))), float(max(most, top))

    def reach(self, row: int) -> tuple[float, float, float]:
        """A variable's least and greatest value in runs, and how far a step typically moves it."""
        values = self._visited[row]
        return float(values.min()), float(values.max()), float(self._strides[row])

    @cached_property
    def _strides(self) -> Floats:
        simulator, rng = self._simulator, np.random.default_rng(0)
        states = self._visited.take(rng.integers(self._visited.shape[1], size=_STRIDE_STATES), 1)
        noise = draw(simulator.noise or (), rng, _STRIDE_STATES)
        with simulator.seeded([0]):
            ends = [simulator.step(states, a, noise).states for a in range(len(simulator.actions))]
        return np.asarray(
            np.median(np.nan_to_num(abs(np.array(ends) - states)).max(axis=0), axis=1)
        )

    def _observes_starts(self, row: int) -> bool:
        starts, (low, high) = self._simulator.starts[:, row], self._observed[row]
        return bool(low <= starts.min() and starts.max() < high)

    def _repeats(self, row: int) -> bool:
        return repeats(self._simulator, self._safety, self._visited, row)

    def _first_bounds(
        self, row: int, values: Floats, whole: bool, least: float, most: float
    ) -> tuple[float, float]:
        variable = self._simulator.variables[row]
        low, high = values.min(), values.max() + whole
        span = high - low or abs(high) or 1.0
        hints = [(least, most), self._observed[row]]
        if variable.low is not None and variable.high is not None:
            hints.append((variable.low, variable.high + whole))
        reach = math.inf if variable.discrete else _HINT_SPANS * span
        ends = [low - _MARGIN * span * (not whole), high + _MARGIN * span * (not whole)]
        ends[0] = max(ends[0], 0.0) if low >= 0 else ends[0]  # Such as a height, or a time.
        for hint in hints:
            ends += [np.clip(x, low - reach, high + reach) for x in hint if math.isfinite(x)]
        low, high = _outward(min(ends), max(ends), whole)
        if max(low, least) < min(high, most):
            return max(low, least), min(high, most)
        return low, high  # No state that the runs reach is safe.


def _observed_ranges(space: object, visited: Floats) -> Sequence[tuple[float, float]]:
    """The observation space's bounds, if it looks like that of the state itself."""
    if isinstance(space, spaces.Box) and space.shape == (len(visited),):
        # By way of text, the float32 0.6 becomes the float64 0.6.
        ranges = np.column_stack([space.low, space.high]).astype(str).astype(np.float64)
        spans = np.ptp(visited, axis=1)
        tight = np.ptp(ranges, axis=1) <= (1 + _HINT_SPANS) * spans
        return [
            (x[0], x[1]) if fits else (-np.inf, np.inf)
            for x, fits in zip(ranges.tolist(), tight, strict=True)
        ]
    return [(-np.inf, np.inf)] * len(visited)


def _outward(low: float, high: float, whole: bool) -> tuple[float, float]:
    """Bounds that are short to write."""
    step = 1.0 if whole else _step(high - low)
    return _round(low, step, np.floor), _round(high, step, np.ceil)


def _step(span: float) -> float:
    return float(10.0 ** math.floor(math.log10(span) - 1.5))


def _round(value: float, step: float, way: np.ufunc) -> float:
    """To a multiple of a power of ten. One that is within rounding of it is taken as it."""
    digits = -round(math.log10(step))
    return round(float(way(np.round(value / step, 6)) * step), digits) + 0.0
