"""Solves one problem on many grids, for a search or a diagnosis."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.abstraction.labels import shield_of_bits, shield_of_labels
from shieldgym.abstraction.problem import Problem
from shieldgym.arrays import Bools
from shieldgym.pipeline.planned import check_plans, play_plans, shield_with_plans
from shieldgym.pipeline.problem_statement import state_problem
from shieldgym.pipeline.proven import prove
from shieldgym.pipeline.request import Request
from shieldgym.pipeline.sampled import solve_by_samples
from shieldgym.pipeline.sampling_plan import plan_sampling, proven_frame
from shieldgym.pipeline.solution import Solution
from shieldgym.pipeline.solve import wants_proof
from shieldgym.programs.program import Unreadable
from shieldgym.proofs.pilot import fly_pilot
from shieldgym.proofs.plan_game import CentreGame, PlanGame
from shieldgym.reading.environment import Environment
from shieldgym.space.grid import Grid
from shieldgym.surveying.extents import Extent

SAMPLES, ONE_STEP, DEPTH = 0, 1, 12
"""A method is one of the first two, or how many steps its plans may have."""

_PROVEN_CELLS, _PLAN_STEPS, _PLAN_CELLS_AN_AXIS = 2**22, 10**9, 256
_SIMULATIONS, _SLOW_SIMULATIONS = 2 * 10**8, 600_000

Layout = Sequence[Extent]


def grid_of(layout: Layout) -> Grid:
    return Grid(tuple(extent.axis for extent in layout))


def cells_of(layout: Layout) -> int:
    return math.prod(extent.axis.cells for extent in layout)


@dataclass(frozen=True)
class Trial:
    """What a method gave on a grid."""

    layout: Layout
    method: int
    solution: Solution
    """With plans, it only tells the kept cells from the lost ones."""
    finish: Callable[[], Solution]

    @cached_property
    def live(self) -> Bools:
        """The safe set at the start of an episode, in the grid's shape."""
        shield = self.solution.shield
        labels = shield.labels[0] if self.solution.problem.monitor else shield.labels
        return np.asarray(shield.allows_any[labels])

    @cached_property
    def volume(self) -> float:
        return np.count_nonzero(self.live) * math.prod(e.axis.granularity for e in self.layout)

    @cached_property
    def holds(self) -> bool:
        """Whether every start state is on the grid, and allows an action."""
        solution = self.solution
        outside = any(
            solution.shield.label(x) < 0 for x in solution.problem.simulator.starts.tolist()
        )
        return solution.holds_starts and not outside

    def __str__(self) -> str:
        """As it can be pasted."""
        plans = f" with lookahead={self.method}" * (self.method > ONE_STEP)
        return f'"{grid_of(self.layout)}"{plans}'


class Trials:
    """Each trial follows the request, but for its grid and its method."""

    def __init__(self, environment: Environment, request: Request, show: bool) -> None:
        self._environment, self._show, self.count = environment, show, 0
        self._request = replace(request, checkpoint=None, refine=False, progress=False)
        self._refines = bool(request.refine)

    def problem(self, layout: Layout) -> Problem:
        request = replace(self._request, grid=str(grid_of(layout)))
        return replace(state_problem(self._environment, request), must_stay_inside=False)

    def methods(self, layout: Layout) -> list[int]:
        """What is worth trying, in order."""
        problem, request = self.problem(layout), replace(self._request, grid="auto")
        if request.looks_ahead:
            return [request.lookahead or ONE_STEP]
        if self._refines or not wants_proof(plan_sampling(problem, request), request):
            return [SAMPLES]
        try:
            fly_pilot(problem)
        except Unreadable:
            return [SAMPLES]
        plans = request.lookahead is None and problem.monitor is None
        plans = plans and any(extent.refinable for extent in layout)
        return [ONE_STEP, *[DEPTH] * plans, *[SAMPLES] * (request.certified is not True)]

    def budget(self, layout: Layout, method: int) -> int:
        """``max_cells``; or else as many cells as the method solves in well under a minute."""
        if self._request.max_cells is not None:
            return self._request.max_cells
        problem = self.problem(layout)
        n_actions, real = len(problem.frame.actions), [e for e in layout if not e.axis.integer]
        if method == ONE_STEP:
            # The work follows the safe set's border, which is short in a plane.
            return _PROVEN_CELLS * (4 if len(real) <= 2 else 1) // math.isqrt(problem.n_modes)
        if method > ONE_STEP:
            steps = n_actions * (method + (n_actions - 1) * method * (method - 1) // 2)
            whole = cells_of(layout) // cells_of(real)
            return min(_PLAN_STEPS // steps, whole * _PLAN_CELLS_AN_AXIS ** len(real))
        job = plan_sampling(problem, self._request)
        draws = math.prod(map(len, job.sweeps)) if job.systematic else job.repeats
        total = _SLOW_SIMULATIONS if problem.simulator.noise is None else _SIMULATIONS
        return min(total // (n_actions * draws * job.samples ** len(real)), _PROVEN_CELLS)

    def run(self, layout: Layout, method: int, coarser: Trial | None = None) -> Trial:
        """``coarser`` is a trial by the same method, whose cells these may cut in two."""
        problem, request = self.problem(layout), replace(self._request, lookahead=method or None)
        job = plan_sampling(problem, request)
        if method == SAMPLES:
            solution = solve_by_samples(job, request)
            trial = Trial(layout, method, solution, lambda: solution)
        elif method == ONE_STEP:
            groups = prove(problem, fly_pilot(problem).program, request).groups
            solution = Solution(
                problem, shield_of_bits(problem, groups, proven_frame(job, request))
            )
            trial = Trial(layout, method, solution, lambda: solution)
        else:
            trial = self._plan(layout, problem, request, coarser, PlanGame)
        self.count += 1
        if self._show:
            held = trial.solution.held
            print(
                f"Tried {trial}{' by samples' * (method == SAMPLES)}: {trial.live.mean():.1%} "
                f"safe, holds {held.mean():.0%} of the starts.",
                file=sys.stderr,
            )
        return trial

    def estimate(self, layout: Layout, depth: int) -> Trial:
        """Roughly what plans would keep on a much finer grid. It is no shield."""
        request = replace(self._request, lookahead=depth)
        return self._plan(layout, self.problem(layout), request, None, CentreGame)

    def _plan(
        self,
        layout: Layout,
        problem: Problem,
        request: Request,
        coarser: Trial | None,
        kind: type[PlanGame],
    ) -> Trial:
        check_plans(problem, request)
        program = fly_pilot(problem).program
        sure = _inherited(layout, coarser).transpose(problem.order).ravel()
        game = play_plans(problem, program, request, sure, kind)
        frame = proven_frame(plan_sampling(problem, request), request)
        all_or_none = np.array([[False], [True]]).repeat(len(frame.actions), axis=1)
        outline = shield_of_labels(problem, all_or_none, game.live.view(np.uint8), frame)

        def finish() -> Solution:
            loud = replace(request, progress=self._show)
            one_step = prove(problem, program, loud)
            shield = shield_with_plans(problem, program, loud, frame, one_step, game)
            return Solution(problem, shield)

        return Trial(layout, request.lookahead or ONE_STEP, Solution(problem, outline), finish)


def _inherited(layout: Layout, coarser: Trial | None) -> Bools:
    """The halves of a kept cell are kept too, by the same plan."""
    nothing = np.zeros(grid_of(layout).shape, bool)
    if coarser is None:
        return nothing
    live = coarser.live
    for row, (old, new) in enumerate(
        zip(grid_of(coarser.layout).axes, grid_of(layout).axes, strict=True)
    ):
        if (old.low, old.high) != (new.low, new.high) or new.cells not in (
            old.cells,
            2 * old.cells,
        ):
            return nothing
        live = live.repeat(new.cells // old.cells, axis=row)
    return live
