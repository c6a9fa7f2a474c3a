"""Finds a grid, from coarse to fine."""

import functools
import math
import sys
from dataclasses import replace
from typing import NamedTuple

from shieldgym.adapters.environment import Environment
from shieldgym.errors import ShieldGymError
from shieldgym.grids.budget import TooLarge
from shieldgym.grids.proofs.work import Work
from shieldgym.spec.grid_text import parse_sketch
from shieldgym.synthesis.grid_search.candidates import (
    ONE_STEP,
    SAMPLES,
    Candidate,
    Candidates,
    Layout,
    cells_of,
    grid_of,
)
from shieldgym.synthesis.grid_search.diagnosis import impossibility
from shieldgym.synthesis.grid_search.extents import Survey
from shieldgym.synthesis.grid_search.growth import fitted, grow, widen
from shieldgym.synthesis.problem_statement import state_problem
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.solution import Solution
from shieldgym.synthesis.solve import solve

_FIRST_CELLS_AN_AXIS, _TIER = 12, 4
_LESSER = 16
_ESTIMATE_SHARE = 64
_FEW_CELLS = 4096
"""No share of a budget is cut to less."""
_WORK, _PLANS_WORK, _WORK_A_CELL = 2 * 10**8, 4 * 10**8, 100
"""What each method may spend, unless ``max_cells`` allows more."""


class _Guess(NamedTuple):
    """Axes to try, with cells in the wanted proportions."""

    layout: Layout
    share: int
    """Until they keep something, they get the budget over this number."""


def wants_search(environment: Environment, request: Request) -> bool:
    """Whether the request leaves any of the grid open."""
    text, variables = request.grid, environment.simulator.variables
    if text is None:
        listed = all(variable.discrete and variable.low is not None for variable in variables)
        return request.defaults.grid is None and not listed
    if _is_auto(text, environment):
        return True
    mappings = environment.mappings(request.transform, text)
    sketches = parse_sketch(text, variables + (mappings.outputs if mappings else ()))
    return mappings is None and any(sketch.is_open for sketch in sketches)


def search_grid(environment: Environment, request: Request) -> Solution:
    """The solution on the best grid that is found within the budget."""
    check_searchable(environment, request)
    outside = "unsafe" if request.out_of_bounds in (None, "error") else request.out_of_bounds
    request = replace(request, out_of_bounds=outside)
    trials = Candidates(environment, request, request.progress)
    best, stopped, shortfall = _search(
        trials, guess_axes(environment, request), request.max_cells or 0
    )
    grid = str(grid_of(best.layout))
    if best.method == SAMPLES:  # This adds what trials leave out, and says why there is no proof.
        solution = solve(state_problem(environment, final := replace(request, grid=grid)), final)
    else:
        solution = best.finish()
    if request.progress and shortfall is None:
        plans = f" --lookahead {best.method}" * (best.method > ONE_STEP)
        print(f'Found: --grid "{grid}" --out-of-bounds {outside}{plans}', file=sys.stderr)
    record = {
        "grid": grid,
        "lookahead": max(best.method, 1),
        "tried": trials.count,
        "stopped": stopped,
    }
    return replace(solution.noting(grid_search=record), shortfall=shortfall)


def _is_auto(text: object, environment: Environment) -> bool:
    names = [variable.name for variable in environment.simulator.variables]
    return isinstance(text, str) and text.strip() == "auto" and "auto" not in names


def check_searchable(environment: Environment, request: Request) -> None:
    first = environment.simulator.variables[0].name
    example = f"Give one, such as grid='{first}[-1,1]:100' (--grid)"
    if request.transform is not None:
        raise ShieldGymError(f"The search for a grid does not work with a transform. {example}.")
    if request.checkpoint is not None:
        raise ShieldGymError(
            "The search for a grid keeps no checkpoint. Leave that out, or pass the grid that a "
            "search has printed."
        )
    if not len(environment.simulator.starts):
        raise ShieldGymError(
            f"{environment.identity['name']} needs a grid: a search starts from the start states, "
            f"and it does not show its state. {example}, or pass state=."
        )


def guess_axes(environment: Environment, request: Request) -> list[_Guess]:
    """The axes to try, the likeliest first."""
    survey, variables = Survey(environment, request.seed), environment.simulator.variables
    if request.grid is None or _is_auto(request.grid, environment):
        first, *others = survey.sketches()
    else:
        first, others = parse_sketch(request.grid, variables), []
    likely, *fuller = ([survey.extent(sketch) for sketch in own] for own in (first, *others))
    narrow = [survey.extent(sketch, early=True) for sketch in first]
    wide = [extent.widened(1, 1) for extent in (likely, *fuller)[-1]]
    guesses = [_Guess(likely, 1)] + [_Guess(narrow, 1)] * (_volume(narrow) < _volume(likely) / 2)
    guesses += [_Guess(layout, _TIER) for layout in fuller]
    return guesses + [_Guess(wide, _LESSER)] * (wide != (likely, *fuller)[-1])


def _for_plans(trials: Candidates, guesses: list[_Guess], depth: int) -> list[_Guess]:
    """Plans are dear, so the budget goes to the first guess whose estimate holds the starts."""
    for layout, _ in guesses:
        budget = trials.budget(layout, depth)
        if any(extent.refinable for extent in layout):
            coarse = _scaled(layout, _share(budget, _ESTIMATE_SHARE))
            run = functools.partial(trials.estimate, depth=depth)
            if cells_of(coarse) <= budget and (first := run(coarse)).holds:
                close = fitted(widen(run, first, budget // _LESSER))
                trials.estimated = run(_scaled(close, _share(budget, _ESTIMATE_SHARE)))
                return [_Guess(close, 1)]
    return [_Guess(layout, share * _LESSER) for layout, share in guesses]


def _share(budget: int, parts: int) -> float:
    return max(budget / parts, min(budget, _FEW_CELLS))


def _scaled(layout: Layout, cells: float) -> Layout:
    """With at most so many cells, where the axes that may be refined allow it."""
    free = max(sum(extent.refinable for extent in layout), 1)
    factor = (cells / cells_of(layout)) ** (1 / free)
    return [extent.with_cells(extent.axis.cells * factor + 1e-9) for extent in layout]


def _volume(layout: Layout) -> float:
    return math.prod(extent.axis.high - extent.axis.low for extent in layout)


def _search(
    trials: Candidates, guesses: list[_Guess], max_cells: int
) -> tuple[Candidate, str, str | None]:
    """The best trial, why the search stopped, and why it misses start states if it does."""
    best, stopped, verdict, judged, most = None, "the budget of cells was spent", None, False, 0
    methods = trials.methods(guesses[0].layout)
    for method in methods:
        spent: set[int] = set()
        trials.work = Work(
            max(_PLANS_WORK if method > ONE_STEP else _WORK, _WORK_A_CELL * max_cells)
        )
        own = _for_plans(trials, guesses, method) if method > ONE_STEP else guesses
        if method == SAMPLES != methods[0]:
            own = [_Guess(layout, _LESSER) for layout, _ in guesses]
        elif method == ONE_STEP and max(methods) > ONE_STEP and len(guesses[0].layout) > 3:
            own = [_Guess(layout, share * _TIER) for layout, share in guesses]
        for index, layout, budget in _attempts(trials, own, method):
            if index in spent or (trials.spent and best is not None):
                continue
            trial = trials.run(layout, method)
            most = most if trials.spent else max(most, cells_of(layout))
            if not trial.holds and not judged and cells_of(layout) * _LESSER**2 >= budget:
                verdict, judged = impossibility(trial.solution), True
                if verdict:
                    trials.needs_starts = False
                    trial = trials.run(layout, method)
            reason = "the budget of cells was spent"
            if trial.volume and (trial.solution.held.any() or verdict):
                trial, reason = grow(trials, trial, budget)
                spent.add(index)
            if best is None or _merit(trial) > _merit(best):
                best, stopped = trial, reason
            if best.holds:
                return best, stopped, None
            if verdict and (index in spent or cells_of(layout) * _LESSER >= budget):
                return best, "a start state is really lost", verdict
    if best is None:
        raise TooLarge(
            f"The coarsest grid for the search, {grid_of(guesses[0].layout)}, is past its budget "
            f"of {trials.budget(guesses[0].layout, methods[0]):,} cells. Raise max_cells "
            "(--max-cells), or name fewer axes in `grid`."
        )
    most = max(most, cells_of(best.layout))
    unsettled = (
        f"No grid of up to {most:,} cells holds every start state, so the property may be "
        "impossible. Check `safe`, or raise max_cells (--max-cells)."
    )
    return best, stopped, verdict or impossibility(best.solution) or unsettled


def _merit(trial: Candidate) -> tuple[int, bool]:
    return int(trial.solution.held.sum()), trial.volume > 0


def _attempts(
    trials: Candidates, guesses: list[_Guess], method: int
) -> list[tuple[int, Layout, int]]:
    """Each guess in ever more cells, with its index and its budget."""
    attempts = []
    for index, (layout, share) in enumerate(guesses):
        try:
            budget = trials.budget(layout, method)
        except ShieldGymError:  # The model does not work within these bounds.
            if not index:
                raise
            continue
        free = sum(extent.refinable for extent in layout)
        fixed = cells_of([extent for extent in layout if not extent.refinable])
        sizes = [max(_share(budget, share), fixed)] * (fixed <= budget)
        while free and sizes and sizes[-1] / _TIER >= fixed * _FIRST_CELLS_AN_AXIS**free:
            sizes.append(sizes[-1] / _TIER)
        for tier, size in enumerate(sizes):
            attempts.append((-tier, index, _scaled(layout, size), budget))
    return [attempt[1:] for attempt in sorted(attempts, key=lambda attempt: attempt[:2])]
