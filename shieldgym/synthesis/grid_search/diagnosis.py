"""Finds why a shield on the user's own grid misses start states, and a grid that holds them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.work import Work
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import MAX_AXIS_CELLS, Axis
from shieldgym.spec.grid_text import Sketch
from shieldgym.synthesis.grid_search.candidates import (
    DEPTH,
    ONE_STEP,
    SAMPLES,
    Candidate,
    Candidates,
)
from shieldgym.synthesis.grid_search.exploration import Exploration
from shieldgym.synthesis.grid_search.layouts import End, Extent, Layout, cells_of, ends_of, grid_of
from shieldgym.synthesis.grid_search.lost_starts import likeliest_lost, steps_to_failure
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solution, Solver

_SHARE_OF_BUDGET = 3
_WORK, _WORK_A_CELL = 2 * 10**7, 50
"""The `Work` for each method: a few seconds, or more if the user's own grid is large."""


def impossibility(solution: Solution) -> str | None:
    """A message, if one of the start states that the shield misses is lost on any grid."""
    problem = solution.problem
    for start in likeliest_lost(problem, problem.simulator.starts[~solution.held]):
        if (steps := steps_to_failure(problem, start)) is not None:
            fate = f"whatever the actions, it can fail within {steps} step{'s' * (steps > 1)}"
            # A model that is only stepped may have hidden state.
            proviso = ", if `step` reads no other state" * (
                problem.simulator.way == "step" and steps > 0
            )
            return (
                f"The property is impossible from the start state ({problem.describe(start)}), "
                f"which is really lost{proviso}: {fate if steps else 'it is unsafe itself'}. "
                "No grid can hold it, so check `safe` and the start states."
            )
    return None


def diagnosed(statement: ProblemStatement, solver: Solver, solution: Solution) -> Solution:
    """The solution with a diagnosis, if it misses start states."""
    if solution.holds_starts or not len(solution.problem.simulator.starts):
        return solution
    try:
        if diagnosis := impossibility(solution):
            return replace(solution, diagnosis=diagnosis)
        return _with_remedy(statement, solver, solution)
    except ShieldGymError:  # The model fails beyond the user's grid, where it need not work.
        return solution


def _with_remedy(statement: ProblemStatement, solver: Solver, solution: Solution) -> Solution:
    spec = solution.problem.spec
    may_open = solver.bound is None and spec.outside == "unsafe"
    exploration = Exploration(statement.environment, solver.sampling.seed, may_open)
    own = [_extent(axis, exploration, solution) for axis in spec.grid.axes]
    missing = [s for s in exploration.sketches()[0] if s.variable.name in spec.omitted]
    added = [exploration.extent(sketch).with_cells(16) for sketch in missing]
    candidates = Candidates(
        replace(statement, out_of_bounds=spec.outside), replace(solver, bound=None), show=False
    )
    opened = [_opened(extent, exploration, spec) for extent in own]
    methods = candidates.methods([*own, *added])
    for method in [m for m in methods if m != SAMPLES] or methods:
        budget = candidates.budget([*own, *added], method)
        budget //= _SHARE_OF_BUDGET if statement.max_cells is None else 1
        candidates.work = Work(
            max(_WORK, _WORK_A_CELL * max(cells_of(own), statement.max_cells or 0))
        )
        for layout in _better_layouts(opened, added, solution, budget):
            if candidates.spent or (layout == own and method == methods[0]):
                continue
            if (candidate := candidates.run(layout, method)).holds:
                candidates.work = Work()  # The remaining grids are no larger than this one.
                cause, working = _blame(candidates, own, candidate, method != methods[0])
                advice: dict[str, object] = {
                    "grid": grid_of(working.layout),
                    "out_of_bounds": spec.outside,
                }
                advice |= {"lookahead": method} if method > ONE_STEP else {}
                diagnosis = f"{cause}. This grid holds every start: {working}."
                return replace(
                    solution, diagnosis=diagnosis, advice=advice if solver.bound is None else None
                )
    if solution.problem.is_finite:
        return solution
    causes = _suspects(solution.problem, exploration, max(methods) > ONE_STEP and solver.depth == 1)
    diagnosis = (
        f"A short search found no finer or wider grid that holds the starts. {causes}Check "
        "`safe`, or leave out the grid for a longer search; `shieldgym explain` shows why a state "
        "is lost."
    )
    return replace(
        solution, diagnosis=diagnosis, advice=None if spec.transform else {"grid": "auto"}
    )


def _suspects(problem: Problem, exploration: Exploration, may_plan: bool) -> str:
    """Sentences on the bounds that safe runs pass, and on the axis that is coarsest for a step."""
    spec, passed, coarseness, text = problem.spec, [], [], ""
    for axis in (axis for axis in spec.grid.axes if axis.name in spec.names):
        low, high, stride = exploration.reach(spec.names.index(axis.name))
        if not axis.periodic and spec.outside != "safe":
            passed += [f"{axis.name}={x:.3g}" for x in (low, high) if not axis.low <= x < axis.high]
        if stride and not axis.integer:
            coarseness.append((axis.granularity / stride, axis.name))
    if passed:
        text = f"A bound may be too tight, since safe runs reach {', '.join(passed)}. "
    if coarseness:
        ratio, name = max(coarseness)
        plans = f", which lookahead={DEPTH} (--lookahead) makes up for" * (may_plan and ratio > 2)
        text += (
            f"The axis {name} may be too coarse: a step moves {1 / ratio:.2g} of its cells{plans}. "
        )
    return text


def _extent(axis: Axis, exploration: Exploration, solution: Solution) -> Extent:
    spec, least, most = solution.problem.spec, -np.inf, np.inf
    axis, ends = axis.closed, ends_of(axis.low == -np.inf, axis.high == np.inf)
    if axis.name in spec.names:
        row = spec.names.index(axis.name)
        least, most = exploration.limits(row, axis.integer)
        if spec.variables[row].labels or solution.problem.simulator.way == "table":
            whole = exploration.extent(Sketch(spec.variables[row])).axis
            least, most = whole.low, whole.high
    if axis.periodic or spec.outside == "safe":
        least, most = axis.low, axis.high
    return Extent(axis, min(least, axis.low), max(most, axis.high), not axis.integer, ends)


def _opened(extent: Extent, exploration: Exploration, spec: GridSpec) -> Extent:
    """The extent with an open cell wherever its variable grows without bound."""
    axis = extent.axis
    if axis.name not in spec.names or axis.periodic:
        return extent
    pairs = zip(
        extent.ends, exploration.ends(spec.names.index(axis.name), axis.integer), strict=True
    )
    return replace(extent, ends=ends_of(*(End.OPEN in pair for pair in pairs)))


def _better_layouts(
    own: Layout, added: Layout, solution: Solution, budget: int
) -> Iterator[Layout]:
    """Layouts that are wider or finer than the user's, the smallest first."""
    problem, found = solution.problem, []
    starts = problem.spec.extend(problem.simulator.starts)[:, problem.spec.columns]
    for room in (0, 0.5, 2):
        wide = []
        for extent, values in zip(own, starts.T, strict=True):
            axis, span = extent.axis, extent.axis.high - extent.axis.low
            beyond = max(axis.low - values.min(), 0), max(values.max() - axis.high, 0)
            wide.append(extent.widened(*(room + bool(room) * gap / span for gap in beyond)))
        layout, free = [*wide, *added], sum(extent.refinable for extent in [*wide, *added])
        most = (budget / cells_of(layout)) ** (1 / free) if free else 1.0
        for factor in sorted({min(2.0**power, most) for power in range(12)}):
            finer = [e.with_cells(min(e.axis.cells * factor, MAX_AXIS_CELLS)) for e in layout]
            if factor >= 1 and cells_of(finer) <= budget and finer not in found:
                found.append(finer)
    return iter(sorted(found, key=cells_of))


def _blame(
    candidates: Candidates, own: Layout, working: Candidate, needs_plans: bool
) -> tuple[str, Candidate]:
    """Undo each change that the starts can do without, and name the others.

    Returns those causes, and the result with only their changes.
    """
    causes = ["one step at a time is not enough"] * (needs_plans and working.method > ONE_STEP)
    for row, old in enumerate(extent.axis for extent in own):
        if working.layout[row].ends != own[row].ends:
            layout = list(working.layout)
            layout[row] = replace(layout[row], ends=own[row].ends)
            if (candidate := candidates.run(layout, working.method)).holds:
                working = candidate
            else:
                causes.append(
                    f"the variable {old.name} grows without bound, and needs an open cell"
                )
        for change in ("low", "high", "granularity"):
            layout = list(working.layout)
            extent, new = layout[row], layout[row].axis
            low, high = (
                old.low if change == "low" else new.low,
                old.high if change == "high" else new.high,
            )
            width = old.granularity if change == "granularity" else new.granularity
            undone = replace(
                new, low=low, high=high, cells=max(round((high - low) / width), 1), granularity=0.0
            )
            if undone.cells > new.cells * 0.9 and (low, high) == (new.low, new.high):
                continue
            layout[row] = replace(extent, axis=undone)
            if (candidate := candidates.run(layout, working.method)).holds:
                working = candidate
            elif change == "granularity":
                causes.append(f"the axis {old.name} is too coarse")
            else:
                side = "lower" if change == "low" else "upper"
                causes.append(f"the {side} bound of {old.name} is too tight")
    causes += [f"the grid omits {e.axis.name}, which matters" for e in working.layout[len(own) :]]
    listed = ", and ".join(causes) or "the edges of the cells fall in the wrong places"
    return listed[0].upper() + listed[1:], working
