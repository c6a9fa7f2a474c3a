"""Finds a grid, from coarse to fine, for "never" or for a bound on risk."""

import functools
import math
import sys
from dataclasses import replace
from typing import NamedTuple

from shieldgym.errors import RiskTooLowError, ShieldGymError
from shieldgym.grids.budget import TooLarge
from shieldgym.grids.proofs.work import Work
from shieldgym.grids.risk.risk_shield import RiskBound
from shieldgym.models.noise import has_disturbance
from shieldgym.spec.grid_text import parse_sketch
from shieldgym.synthesis.grid_search.bounds import widen
from shieldgym.synthesis.grid_search.candidates import (
    ONE_STEP,
    RISK,
    SAMPLES,
    SLOW_CELLS,
    Candidate,
    Candidates,
)
from shieldgym.synthesis.grid_search.diagnosis import impossibility
from shieldgym.synthesis.grid_search.exploration import Exploration
from shieldgym.synthesis.grid_search.growth import OUT_OF_CELLS, TIER, fitted, grow
from shieldgym.synthesis.grid_search.layouts import Layout, cells_of, grid_of, scaled
from shieldgym.synthesis.grid_search.redrawn import redrawn_variables
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solution, Solver

MOST_AXES = 6
"""With more real axes, even millions of cells leave too few to each to hold anything."""
REALLY_LOST = "a start state is really lost"

_FIRST_CELLS_AN_AXIS = 12
_LESSER = 16
_ESTIMATE_SHARE = 64
_FEW_CELLS = 4096
"""No share of a budget is smaller, and nor is the first grid under a bound on risk."""
_WORK, _PLANS_WORK, _WORK_A_CELL = 2 * 10**8, 4 * 10**8, 100
"""The `Work` that each method may spend, unless ``max_cells`` allows more."""


class _Guess(NamedTuple):
    """Axes to try, with cells in the wanted proportions."""

    layout: Layout
    share: int
    """Until they have a safe set, they get the budget divided by this number."""


def search_grid(statement: ProblemStatement, solver: Solver) -> Solution:
    """The solution on the best grid that is found within the budget.

    Raises:
        RiskTooLowError: If no grid keeps a bound on risk. It has the least risk of any of them.
    """
    _check_searchable(statement, solver)
    outside = "unsafe" if statement.out_of_bounds in (None, "error") else statement.out_of_bounds
    statement, progress = replace(statement, out_of_bounds=outside), solver.resources.progress
    candidates = Candidates(statement, solver, progress)
    guesses = _guess_axes(statement, solver)
    best, stopped, diagnosis = _search(candidates, guesses, statement.max_cells or 0)
    if solver.bound is not None and not best.holds:
        raise _too_risky(candidates, solver.bound, candidates.budget(guesses[0].layout, RISK))
    advice = None
    if not best.holds and diagnosis is None:
        most = max(candidates.most_cells, cells_of(best.layout))
        diagnosis, advice = _unsettled(most, statement.max_cells)
    grid, depth = grid_of(best.layout), max(best.method, 1)
    # Solving again adds what the search left out of sampling, and says why there is no proof.
    solution = solver.solve(statement.problem(grid)) if best.method == SAMPLES else best.finish()
    if progress and diagnosis is None:
        plans = f" --lookahead {depth}" * (depth > 1)
        print(f'Found: --grid "{grid}" --out-of-bounds {outside}{plans}', file=sys.stderr)
    record = {"grid": grid, "lookahead": depth, "tried": candidates.count, "stopped": stopped}
    return replace(solution.noting(grid_search=record), diagnosis=diagnosis, advice=advice)


def real_axes(statement: ProblemStatement, solver: Solver) -> int:
    """How many real axes the search would begin with, or `MOST_AXES` if they are no more."""
    simulator = statement.environment.simulator
    if len(simulator.variables) <= MOST_AXES or not len(simulator.starts):
        return MOST_AXES
    return max(
        sum(extent.refinable for extent in _guess_axes(statement, solver)[0].layout), MOST_AXES
    )


def redrawn_axes(statement: ProblemStatement, solver: Solver) -> int:
    """How many of the search's first axes only `reset` changes, or 0 if few variables are such."""
    if not (names := redrawn_variables(statement.environment.simulator)):
        return 0
    return sum(extent.axis.name in names for extent in _guess_axes(statement, solver)[0].layout)


def _too_risky(candidates: Candidates, bound: RiskBound, budget: int) -> RiskTooLowError:
    least, grid = min((risk, grid) for grid, risk in candidates.least_risks.items())
    return RiskTooLowError(
        f"No grid of up to {budget:,} cells keeps the risk within {bound.risk:g} over "
        f"{bound.horizon:,} steps: the least risk that can be met is {least:g}, on "
        f'"{grid}". Raise max_cells (--max-cells) or `risk`, or shorten `horizon`.',
        least,
    )


def _check_searchable(statement: ProblemStatement, solver: Solver) -> None:
    environment = statement.environment
    first = environment.simulator.variables[0].name
    example = f"Give one, such as grid='{first}[-1,1]:100' (--grid)"
    if statement.transform is not None:
        raise ShieldGymError(
            f"The search for a grid does not work with a transform. {example}."
        ).advising(transform=None)
    if solver.resources.checkpoint is not None:
        raise ShieldGymError(
            "The search for a grid keeps no checkpoint. Leave that out, or pass the grid that a "
            "search has printed."
        ).advising(checkpoint=None)
    if not len(environment.simulator.starts):
        raise ShieldGymError(
            f"{environment.identity['name']} needs a grid: a search starts from the start states, "
            f"and it does not show its state. {example}, or pass state=."
        )


def _guess_axes(statement: ProblemStatement, solver: Solver) -> list[_Guess]:
    """The axes to try, the likeliest first."""
    # Within a horizon no variable grows without bound, and a safe outside needs no cell.
    may_open = solver.bound is None and statement.out_of_bounds == "unsafe"
    exploration = Exploration(statement.environment, solver.sampling.seed, may_open)
    if statement.grid is None or statement.is_auto:
        first, *others = exploration.sketches()
    else:
        first, others = parse_sketch(statement.grid, statement.environment.simulator.variables), []
    likely, *fuller = ([exploration.extent(sketch) for sketch in own] for own in (first, *others))
    narrow = [exploration.extent(sketch, early=True) for sketch in first]
    wide = [extent.widened(1, 1) for extent in (likely, *fuller)[-1]]
    guesses = [_Guess(likely, 1)] + [_Guess(narrow, 1)] * (_volume(narrow) < _volume(likely) / 2)
    guesses += [_Guess(layout, TIER) for layout in fuller]
    if (roomy := [exploration.extent(sketch, roomy=True) for sketch in first]) != likely:
        guesses.append(_Guess(roomy, TIER))
    return guesses + [_Guess(wide, _LESSER)] * (wide != (likely, *fuller)[-1])


def _for_plans(candidates: Candidates, guesses: list[_Guess], depth: int) -> list[_Guess]:
    """Plans are costly, so the budget goes to the first guess whose estimate holds the starts."""
    for layout, _ in guesses:
        budget = candidates.budget(layout, depth)
        if any(extent.refinable for extent in layout):
            coarse = scaled(layout, _share(budget, _ESTIMATE_SHARE))
            run = functools.partial(candidates.estimate, depth=depth)
            if cells_of(coarse) <= budget and (first := run(coarse)).holds:
                close = fitted(widen(run, first, budget // _LESSER))
                candidates.estimated = run(scaled(close, _share(budget, _ESTIMATE_SHARE)))
                return [_Guess(close, 1)]
    return [_Guess(layout, share * _LESSER) for layout, share in guesses]


def _share(budget: int, parts: int) -> float:
    return max(budget / parts, min(budget, _FEW_CELLS))


def _volume(layout: Layout) -> float:
    return math.prod(extent.axis.high - extent.axis.low for extent in layout)


def _search(
    candidates: Candidates, guesses: list[_Guess], max_cells: int
) -> tuple[Candidate, str, str | None]:
    """The best candidate, why the search stopped, and any proof that a start state is lost."""
    best, stopped, verdict = None, OUT_OF_CELLS, None
    methods = candidates.methods(guesses[0].layout)
    judged = methods == [RISK]  # A bound on risk may hold from a start that can be lost.
    # If the worst of a range loses a start, an axis or a predictive shield is the next to try.
    hasty = has_disturbance(candidates.problem(guesses[0].layout).simulator.noise)
    for method in methods:
        spent: set[int] = set()
        candidates.work = Work(
            max(_PLANS_WORK if method > ONE_STEP else _WORK, _WORK_A_CELL * max_cells)
        )
        own = _for_plans(candidates, guesses, method) if method > ONE_STEP else guesses
        if method == SAMPLES != methods[0]:
            own = [_Guess(layout, _LESSER) for layout, _ in guesses]
        elif method == ONE_STEP and max(methods) > ONE_STEP and _free_axes(guesses[0]) > 3:
            own = [_Guess(layout, share * TIER) for layout, share in guesses]
        for index, layout, budget in _attempts(candidates, own, method):
            if index in spent or (candidates.spent and best is not None):
                continue
            candidate = candidates.run(layout, method)
            is_fine = cells_of(layout) * _LESSER**2 >= budget
            if not candidate.holds and not judged and (hasty or is_fine):
                verdict, judged = impossibility(candidate.solution), True
                if verdict:
                    candidates.needs_starts = False
                    candidate = candidates.run(layout, method)
            reason = OUT_OF_CELLS
            if candidate.volume and (candidate.solution.held.any() or verdict):
                candidate, reason = grow(candidates, candidate, budget)
                spent.add(index)
            if best is None or _merit(candidate) > _merit(best):
                best, stopped = candidate, reason
            if best.holds:
                return best, stopped, None
            if verdict and (hasty or index in spent or cells_of(layout) * _LESSER >= budget):
                return best, REALLY_LOST, verdict
    if best is None:
        raise TooLarge(
            f"The coarsest grid for the search, {grid_of(guesses[0].layout)}, is past its budget "
            f"of {candidates.budget(guesses[0].layout, methods[0]):,} cells. Raise max_cells "
            "(--max-cells), or name fewer axes in `grid`."
        ).advising(max_cells=TIER * cells_of(guesses[0].layout))
    if methods == [RISK]:
        return best, stopped, None
    return best, stopped, verdict or impossibility(best.solution)


def _unsettled(most: int, max_cells: int | None) -> tuple[str, dict[str, int | None]]:
    """The diagnosis and the advice, where grids of up to ``most`` cells decided nothing."""
    diagnosis = (
        f"No grid of up to {most:,} cells holds every start state, so the property may be "
        "impossible. Check `safe`, or raise max_cells (--max-cells)."
    )
    is_low = max_cells is not None and max_cells < SLOW_CELLS
    return diagnosis, {"max_cells": None if is_low else TIER * max(most, max_cells or 0)}


def _free_axes(guess: _Guess) -> int:
    return sum(extent.refinable or extent.axis.cells > 1 for extent in guess.layout)


def _merit(candidate: Candidate) -> tuple[int, bool]:
    return candidate.starts_held, candidate.volume > 0


def _attempts(
    candidates: Candidates, guesses: list[_Guess], method: int
) -> list[tuple[int, Layout, int]]:
    """The layouts to try, from coarse to fine, each with the index of its guess and its budget."""
    if method == RISK:
        budget = candidates.budget(guesses[0].layout, RISK)
        layouts = _risk_layouts([guess.layout for guess in guesses], budget)
        return [(i, own, budget) for i, own in enumerate(layouts) if cells_of(own) <= budget]
    attempts = []
    for index, (layout, share) in enumerate(guesses):
        try:
            budget = candidates.budget(layout, method)
        except ShieldGymError:  # The model does not work within these bounds.
            if not index:
                raise
            continue
        free = sum(extent.refinable for extent in layout)
        fixed = cells_of([extent for extent in layout if not extent.refinable])
        sizes = [max(_share(budget, share), fixed)] * (fixed <= budget)
        while free and sizes and sizes[-1] / TIER >= fixed * _FIRST_CELLS_AN_AXIS**free:
            sizes.append(sizes[-1] / TIER)
        for tier, size in enumerate(sizes):
            attempts.append((-tier, index, scaled(layout, size), budget))
    return [attempt[1:] for attempt in sorted(attempts, key=lambda attempt: attempt[:2])]


def _risk_layouts(guesses: list[Layout], budget: int) -> list[Layout]:
    """Every guess from coarse to fine; then the first, with one axis finer than the others."""
    sizes = [budget]
    while sizes[0] >= _FEW_CELLS * TIER:
        sizes.insert(0, sizes[0] // TIER)
    layouts = [scaled(guess, size) for size in sizes for guess in guesses]
    for row, extent in enumerate(even := scaled(guesses[0], budget)):
        finer = extent.with_cells(extent.axis.cells * TIER)
        layouts.append(scaled([*even[:row], finer, *even[row + 1 :]], budget))
    return layouts
