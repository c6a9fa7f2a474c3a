"""Finds a grid for a bound on risk, from coarse to fine."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from shieldgym.adapters.environment import Environment
from shieldgym.errors import RiskTooLowError
from shieldgym.grids.budget import TooLarge
from shieldgym.synthesis.grid_search.candidates import Layout, cells_of, grid_of
from shieldgym.synthesis.grid_search.search import check_searchable, guess_axes
from shieldgym.synthesis.problem_statement import state_problem
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.risk import bound_risk
from shieldgym.synthesis.solution import Solution

_CELLS, _FIRST_CELLS, _TIER = 2**16, 2**12, 4
"""A cell costs far more here than under "never": it has an image for each bin of the noise."""
_WORTH = 0.1
"""Finer grids are tried while the last one added this share to the states that are kept."""
_SKEW = 4


def search_risk_grid(environment: Environment, request: Request) -> Solution:
    """The solution on the first axes that meet the bound, refined while that pays.

    Raises:
        RiskTooLowError: With the least risk of any grid that was tried.
    """
    check_searchable(environment, request)
    outside = "unsafe" if request.out_of_bounds in (None, "error") else request.out_of_bounds
    trials = _Trials(environment, replace(request, out_of_bounds=outside))
    guesses = [guess.layout for guess in guess_axes(environment, request)]
    budget = request.max_cells or max(_CELLS, cells_of(guesses[0]))
    for layout in _attempts(guesses, budget):
        if (best := trials.run(layout)) is not None:
            break
    else:
        raise trials.failure(guesses[0], budget)
    stopped, gain = "the budget of cells was spent", math.inf
    while cells_of(finer := _scaled(layout, min(cells_of(layout) * _TIER, budget))) >= (
        2 * cells_of(layout)
    ):
        if gain < _WORTH or (found := trials.run(finer)) is None:
            stopped = "the safe volume stopped growing"
            break
        best, layout, gain = found, finer, _kept(found) / _kept(best) - 1
    grid = str(grid_of(layout))
    if request.progress:
        print(f'Found: --grid "{grid}" --out-of-bounds {outside}', file=sys.stderr)
    record = {"grid": grid, "lookahead": 1, "tried": len(trials.tried), "stopped": stopped}
    return best.noting(grid_search=record)


class _Trials:
    """Solves on each grid once, and keeps the failure that came nearest."""

    def __init__(self, environment: Environment, request: Request) -> None:
        self._environment, self._request = environment, request
        self._nearest: tuple[float, str] | None = None
        self.tried: set[str] = set()

    def run(self, layout: Layout) -> Solution | None:
        if (grid := str(grid_of(layout))) in self.tried:
            return None
        self.tried.add(grid)
        request, solution = replace(self._request, grid=grid, progress=False), None
        try:
            solution = bound_risk(state_problem(self._environment, request), request)
            result = f"{_kept(solution):.1%} of it is within the bound"
        except RiskTooLowError as error:
            self._nearest = min((error.least_risk, grid), self._nearest or (math.inf, ""))
            result = f"the least risk is {error.least_risk:g}"
        if self._request.progress:
            print(f'Tried "{grid}": {result}.', file=sys.stderr)
        return solution

    def failure(self, first: Layout, budget: int) -> Exception:
        if self._nearest is None:
            return TooLarge(
                f"The coarsest grid for the search, {grid_of(first)}, is past its budget of "
                f"{budget:,} cells. Raise max_cells (--max-cells), or name fewer axes in `grid`."
            )
        (least, grid), request = self._nearest, self._request
        return RiskTooLowError(
            f"No grid of up to {budget:,} cells keeps the risk within {request.risk:g} over "
            f"{request.horizon:,} steps: the least risk that can be met is {least:g}, on "
            f'"{grid}". Raise max_cells (--max-cells) or `risk`, or shorten `horizon`.',
            least,
        )


def _kept(solution: Solution) -> float:
    return float((solution.shield.spec.provenance.risk or {})["kept"])


def _attempts(guesses: list[Layout], budget: int) -> Iterator[Layout]:
    """Every guess in ever more cells; then the first, with one axis finer than the others."""
    sizes = [budget]
    while sizes[0] >= _FIRST_CELLS * _TIER:
        sizes.insert(0, sizes[0] // _TIER)
    layouts = [_scaled(guess, size) for size in sizes for guess in guesses]
    for row, extent in enumerate(even := _scaled(guesses[0], budget)):
        finer = extent.with_cells(extent.axis.cells * _SKEW)
        layouts.append(_scaled([*even[:row], finer, *even[row + 1 :]], budget))
    return (layout for layout in layouts if cells_of(layout) <= budget)


def _scaled(layout: Layout, cells: float) -> Layout:
    factor = (cells / cells_of(layout)) ** (1 / max(sum(e.refinable for e in layout), 1))
    return [extent.with_cells(extent.axis.cells * factor + 1e-9) for extent in layout]
