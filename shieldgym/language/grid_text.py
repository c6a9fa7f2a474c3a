"""Grid text, as in the paper's queries: ``v[-13,13]:1300, p[0,11]:550, Ball.location``."""

import math
from collections.abc import Sequence

from shieldgym.errors import unknown
from shieldgym.language.parser import Parser
from shieldgym.language.tokens import Tokens
from shieldgym.space.grid import Axis, Grid
from shieldgym.space.variables import Variable

_FORMS = "Write x[low,high]:cells, n[low,high] for integers, or a discrete variable's name."


def parse_grid(text: object, variables: Sequence[Variable]) -> Grid:
    """Parse a grid over some of ``variables``."""
    tokens = Tokens(text, "grid")
    by_name = {variable.name: variable for variable in variables}
    closing = "}" if tokens.accept("{") else ""
    axes = [_axis(tokens, by_name)]
    # A line break or a space separates axes as well as a comma does.
    while tokens.peek().kind == "name" or (tokens.peek().text in (",", ";") and _more(tokens)):
        axes.append(_axis(tokens, by_name))
    tokens.expect(closing, _FORMS)
    tokens.expect("")
    return Grid(tuple(axes))


def _more(tokens: Tokens) -> bool:
    if tokens.peek(1).kind == "number":
        raise tokens.error(
            "a comma inside a number is ambiguous, as a decimal comma or a thousands "
            "separator. Write 1300 or 0.5."
        )
    tokens.take()
    return tokens.peek().text not in ("", "}")


def _axis(tokens: Tokens, variables: dict[str, Variable]) -> Axis:
    if tokens.peek().kind != "name":
        raise tokens.unexpected("a variable's name", _FORMS)
    name = tokens.take().text.rpartition(".")[2]
    if name not in variables:
        raise unknown("variable", name, variables)
    variable = variables[name]
    if tokens.accept("["):
        low, high = _bounds(tokens)
    elif variable.discrete and variable.low is not None and variable.high is not None:
        low, high = variable.low, variable.high
    else:
        raise tokens.error(f"{name} needs bounds and cells, as in {name}[0,1]:100.")
    cells = _cells(tokens) if tokens.accept(":") else None
    periodic = tokens.accept("periodic")
    if math.isinf(high - low):
        raise tokens.error(f"{name} has an infinite range. Narrow its bounds.")
    if cells is not None and not variable.discrete:
        return Axis(name, low, high, cells, periodic=periodic)
    if cells is not None:
        raise tokens.error(f"{name} is discrete, with a cell for each value. Drop ':{cells}'.")
    if variable.kind == "real" or low % 1 or high % 1:
        raise tokens.error(
            f"{name}[{low:g},{high:g}] lists whole numbers, but {name} is real. "
            f"Give the number of cells, as in {name}[{low:g},{high:g}]:100."
        )
    if high < low:
        raise tokens.error(f"{name} has reversed bounds. Put the low one first.")
    return Axis(name, low, high + 1, int(high) - int(low) + 1, integer=True, periodic=periodic)


def _bounds(tokens: Tokens) -> tuple[float, float]:
    low = Parser(tokens).constant()
    if not tokens.accept(",", ";"):
        raise tokens.unexpected("','", _FORMS)
    high = Parser(tokens).constant()
    if tokens.peek().text in (",", ";"):
        raise tokens.error("more than two bounds, perhaps from a decimal comma. Write 0.5.")
    tokens.expect("]", _FORMS)
    return low, high


def _cells(tokens: Tokens) -> int:
    cells = Parser(tokens).constant()
    if cells % 1:
        raise tokens.error(f"the number of cells must be whole, not {cells:g}.")
    return int(cells)
