"""Grid text, as in the paper's queries: ``v[-13,13]:1300, p[0,11]:550, Ball.location``."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from shieldgym.errors import unknown
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.parser import Parser
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.variables import Variable

T = TypeVar("T")

_FORMS = "Write x[low,high]:cells, n[low,high] for integers, or a discrete variable's name."


class Sketch(NamedTuple):
    """An axis as it was typed. What it leaves out is None."""

    variable: Variable
    bounds: tuple[float, float] | None = None
    cells: int | None = None
    periodic: bool = False
    open_ends: tuple[bool, bool] = False, False
    """Whether the bounds were followed by "or less" and by "or more"."""

    @property
    def is_partial(self) -> bool:
        """Whether a search has to fill it in."""
        if self.bounds is None:
            return True
        real = self.variable.kind == "real" or any(bound % 1 for bound in self.bounds)
        return self.cells is None and real and not self.variable.discrete


def parse_grid(text: object, variables: Sequence[Variable]) -> Grid:
    """Parse a grid over some of ``variables``."""
    return Grid(tuple(_parse(text, variables, _axis)))


def parse_sketch(text: object, variables: Sequence[Variable]) -> list[Sketch]:
    """Parse a grid whose axes may leave out their bounds or their cells."""
    sketches = _parse(text, variables, lambda tokens, sketch: sketch)
    Grid(tuple(Axis(sketch.variable.name, 0, 1, 1) for sketch in sketches))  # Checks the names.
    return sketches


def _parse(
    text: object, variables: Sequence[Variable], finish: Callable[[Tokens, Sketch], T]
) -> list[T]:
    tokens = Tokens(text, "grid")
    by_name = {variable.name: variable for variable in variables}
    closing = "}" if tokens.accept("{") else ""
    axes = [finish(tokens, _sketch(tokens, by_name))]
    # A line break or a space separates axes as well as a comma does.
    while tokens.peek().kind == "name" or (tokens.peek().text in (",", ";") and _more(tokens)):
        axes.append(finish(tokens, _sketch(tokens, by_name)))
    tokens.expect(closing, _FORMS)
    tokens.expect("")
    return axes


def _more(tokens: Tokens) -> bool:
    if tokens.peek(1).kind == "number":
        raise tokens.error(
            "a comma inside a number is ambiguous, as a decimal comma or a thousands "
            "separator. Write 1300 or 0.5."
        )
    tokens.take()
    return tokens.peek().text not in ("", "}")


def _sketch(tokens: Tokens, variables: dict[str, Variable]) -> Sketch:
    if tokens.peek().kind != "name":
        raise tokens.unexpected("a variable's name", _FORMS)
    name = tokens.take().text.rpartition(".")[2]
    if name not in variables:
        raise unknown("variable", name, variables)
    variable, bounds, open_ends = variables[name], None, (False, False)
    if tokens.accept("["):
        bounds, open_ends = _bounds(tokens)
    elif variable.discrete and variable.low is not None and variable.high is not None:
        bounds = variable.low, variable.high
    cells = _cells(tokens) if tokens.accept(":") else None
    periodic = tokens.accept("periodic")
    if bounds is not None and math.isinf(bounds[1] - bounds[0]):
        raise tokens.error(
            f"{name} has an infinite range. Narrow its bounds, or end it in an open cell, as in "
            f"{name}[0,200 or more]."
        )
    if variable.labels and any(open_ends):
        raise tokens.error(f"{name} is a location, so it has no end to leave open. Name it alone.")
    if cells is not None and variable.discrete:
        raise tokens.error(f"{name} is discrete, with a cell for each value. Drop ':{cells}'.")
    return Sketch(variable, bounds, cells, periodic, open_ends)


def _axis(tokens: Tokens, sketch: Sketch) -> Axis:
    variable, bounds, cells, periodic, open_ends = sketch
    name = variable.name
    if bounds is None:
        raise tokens.error(f"{name} needs bounds and cells, as in {name}[0,1]:100.")
    low, high = bounds
    if cells is not None:
        return Axis(name, low, high, cells, periodic=periodic).opened(*open_ends)
    if variable.kind == "real" or low % 1 or high % 1:
        raise tokens.error(
            f"{name}[{low:g},{high:g}] lists whole numbers, but {name} is real. "
            f"Give the number of cells, as in {name}[{low:g},{high:g}]:100."
        )
    if high < low:
        raise tokens.error(f"{name} has reversed bounds. Put the low one first.")
    count = int(high) - int(low) + 1
    return Axis(name, low, high + 1, count, integer=True, periodic=periodic).opened(*open_ends)


def _bounds(tokens: Tokens) -> tuple[tuple[float, float], tuple[bool, bool]]:
    low, below = Parser(tokens).constant(), _is_open_end(tokens, "less")
    if not tokens.accept(",", ";"):
        raise tokens.unexpected("','", _FORMS)
    high, above = Parser(tokens).constant(), _is_open_end(tokens, "more")
    if tokens.peek().text in (",", ";"):
        raise tokens.error("more than two bounds, perhaps from a decimal comma. Write 0.5.")
    tokens.expect("]", _FORMS)
    return (low, high), (below, above)


def _is_open_end(tokens: Tokens, word: str) -> bool:
    if not tokens.accept("or"):
        return False
    tokens.expect(word, "Write open ends as in x[-5 or less,5 or more]:100.")
    return True


def _cells(tokens: Tokens) -> int:
    cells = Parser(tokens).constant()
    if cells % 1:
        raise tokens.error(f"the number of cells must be whole, not {cells:g}.")
    return int(cells)
