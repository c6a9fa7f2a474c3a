"""The range over which each coordinate of a shield is drawn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.grid import Axis
from shieldgym.spec.parser import Parser
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.variables import Variable

Limits = str | Mapping[str, tuple[float, float]] | None

LEAST_PIXELS, MOST_PIXELS = 900, 2400
_MARGIN = 0.1
_HUGE = 1e100


@dataclass(frozen=True)
class Span:
    """One coordinate from ``low`` to ``high``. A whole number n covers n - 0.5 to n + 0.5."""

    name: str
    low: float
    high: float
    cells: int
    """Into how many parts the shield cuts it, or 1 if that is not known."""
    whole: bool = False
    labels: tuple[str, ...] = ()
    circle: Axis | None = None
    """The grid's axis, if it is periodic."""

    def pixels(self) -> Floats:
        """Where to look the shield up: the same number of points in each cell, where they fit."""
        count = self.cells if self.whole else self.cells * math.ceil(LEAST_PIXELS / self.cells)
        count = min(count, MOST_PIXELS)
        return self.at((np.arange(count) + 0.5) / count)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the range."""
        values = self.low + shares * (self.high - self.low)
        return np.floor(values + 0.5) if self.whole else values

    def usual(self) -> float:
        """The default place to cut: a location's first value, or else the middle."""
        return 0.0 if self.labels else float(self.at(np.array([0.5]))[0])

    def between(self, low: float, high: float) -> "Span":
        if not -_HUGE < low < high + self.whole < _HUGE:
            raise ShieldGymError(
                f"Cannot draw {self.name} from {low:g} to {high:g}. "
                "Give finite limits, the low one first."
            )
        if not self.whole:
            return replace(self, low=low, high=high, cells=1)
        low, high = math.floor(low), math.ceil(high)
        return replace(self, low=low - 0.5, high=high + 0.5, cells=high - low + 1)


def spans_of(shield: PartitionShield, limits: Limits = None) -> dict[str, Span]:
    """A span for each of the state's variables, and for each of the transform's on the grid."""
    spec = shield.spec
    variables = {variable.name: variable for variable in spec.variables}
    spans = {
        axis.name: _of_axis(shield, axis, variables.get(axis.name, Variable(axis.name)))
        for axis in spec.grid.axes
    }
    spans |= {v.name: _of_variable(shield, v, spans) for v in spec.variables if v.name not in spans}
    for name, (low, high) in (_parse(limits) if isinstance(limits, str) else limits or {}).items():
        spans[name] = spans[require_choice("variable", name, spans)].between(low, high)
    return spans


def _of_axis(shield: PartitionShield, axis: Axis, variable: Variable) -> Span:
    axis = axis.closed
    if math.isfinite(axis.high - axis.low):
        shift = 0.5 * axis.integer
        bounds = axis.low - shift, axis.high - shift
        circle = axis if axis.periodic else None
        return Span(axis.name, *bounds, axis.cells, axis.integer, variable.labels, circle)
    # Without bounds, the shield changes only between its first threshold and its last.
    marks = np.array([axis.low, axis.high])
    if isinstance(shield, TreeShield):
        tested = shield.nodes.axis == shield.spec.grid.axes.index(axis)
        marks = np.append(marks, shield.nodes.threshold[tested])
    marks = np.unique(marks[np.abs(marks) < _HUGE])
    low, high = (float(marks[0]), float(marks[-1])) if marks.size else (0.0, 0.0)
    margin = _MARGIN * (high - low) or max(1.0, _MARGIN * abs(low))
    return Span(axis.name, low - margin, high + margin, len(marks) + 1)


def _of_variable(shield: PartitionShield, variable: Variable, on_grid: Mapping[str, Span]) -> Span:
    """The span of a variable off the grid: its declared range, or the inverse transform's."""
    span = Span(variable.name, 0.0, 1.0, 1, variable.discrete, variable.labels)
    low, high = variable.low, variable.high
    if low is not None and high is not None and -_HUGE < low < high < _HUGE:
        return span.between(low, high)
    transform = shield.spec.transform
    if transform is not None and variable.name in transform.inverse:
        formula, rng = transform.inverse[variable.name], np.random.default_rng(0)
        points = {name: np.zeros(4096) for name in formula.names}
        points |= {name: axis.at(rng.random(4096)) for name, axis in on_grid.items()}
        values = np.ravel(formula(points))
        values = values[np.abs(values) < _HUGE]
        if values.size and values.min() < values.max():
            return span.between(float(values.min()), float(values.max()))
    return span.between(0.0, 1.0)


def _parse(text: str) -> dict[str, tuple[float, float]]:
    tokens, remedy = Tokens(text, "limits"), "Write them as 'v[-5,5], p[4,8]'."
    limits = {}
    while tokens.peek().kind != "end":
        if tokens.peek().kind != "name":
            raise tokens.unexpected("a variable's name", remedy)
        name = tokens.take().text
        tokens.expect("[", remedy)
        low = Parser(tokens).constant()
        tokens.expect(",", remedy)
        limits[name] = low, Parser(tokens).constant()
        tokens.expect("]", remedy)
        tokens.accept(",", ";")
    return limits
