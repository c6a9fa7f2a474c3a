"""Solves one problem on many grids, for a search or a diagnosis."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError
from shieldgym.grids.labels import shield_of_bits, shield_of_labels
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.plan_game import CentreGame, PlanGame
from shieldgym.grids.proofs.precheck import precheck
from shieldgym.grids.proofs.prover import Prover
from shieldgym.grids.proofs.work import OutOfWork, Work
from shieldgym.runtime.workers import count_workers
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import Grid
from shieldgym.synthesis.grid_search.extents import Extent
from shieldgym.synthesis.planned import check_plans, play_plans, shield_of_plans
from shieldgym.synthesis.problem_statement import state_problem
from shieldgym.synthesis.proven import prove, prove_starts
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.sampled import solve_by_samples
from shieldgym.synthesis.sampling_plan import plan_sampling, proven_spec
from shieldgym.synthesis.solution import Solution
from shieldgym.synthesis.solve import wants_proof
from shieldgym.tracing.programs.program import NotTraceable

SAMPLES, ONE_STEP, DEPTH = 0, 1, 12
"""A method is one of the first two, or how many steps its plans may have."""

_PROVEN_CELLS, _PLAN_STEPS, _PLAN_CELLS_AN_AXIS = 2**22, 10**9, 256
_SIMULATIONS, _SLOW_SIMULATIONS = 2 * 10**8, 600_000
_UNITS, _SLOW_UNITS = 0.05, 50
"""The `Work` of a simulation."""

Layout = Sequence[Extent]


def grid_of(layout: Layout) -> Grid:
    return Grid(tuple(extent.axis for extent in layout))


def cells_of(layout: Layout) -> int:
    return math.prod(extent.axis.cells for extent in layout)


@dataclass(frozen=True)
class Candidate:
    """What a method gave on a grid."""

    layout: Layout
    method: int
    solution: Solution
    """It may only tell the kept cells from the lost ones, and `finish` gives the shield."""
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


class Candidates:
    """Each trial follows the request, but for its grid and its method."""

    def __init__(self, environment: Environment, request: Request, show: bool) -> None:
        self._environment, self._show, self.count = environment, show, 0
        self._request = replace(request, checkpoint=None, refine=False, progress=False)
        self._refines, self._threads = bool(request.refine), count_workers(request.workers)
        self.needs_starts = True
        """Whether a trial may stop, and show nothing, once it has lost every start state."""
        self.estimated: Candidate | None = None
        """An `estimate`, beyond which no plans are looked for."""
        self.work = Work()
        """Once it is spent, each trial keeps nothing."""

    @property
    def spent(self) -> bool:
        return self.work.left < 0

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
            precheck(problem)
        except NotTraceable:
            return [SAMPLES]
        plans = request.lookahead is None and problem.monitor is None
        plans = plans and any(extent.refinable for extent in layout)
        return [ONE_STEP, *[DEPTH] * plans, *[SAMPLES] * (request.certified is not True)]

    def budget(self, layout: Layout, method: int, to_polish: bool = False) -> int:
        """``max_cells``; or else as many cells as the method solves in well under a minute."""
        if self._request.max_cells is not None:
            return self._request.max_cells
        problem = self.problem(layout)
        n_actions, real = len(problem.spec.actions), [e for e in layout if not e.axis.integer]
        if method == ONE_STEP:
            # The work follows the safe set's border, which is short in a plane.
            return (
                _PROVEN_CELLS
                * (4 if len(real) <= 2 and not to_polish else 1)
                // math.isqrt(problem.n_modes)
            )
        if method > ONE_STEP:
            steps = n_actions * (method + (n_actions - 1) * method * (method - 1) // 2)
            whole = cells_of(layout) // cells_of(real)
            return min(_PLAN_STEPS // steps, whole * _PLAN_CELLS_AN_AXIS ** len(real))
        total = _SLOW_SIMULATIONS if problem.simulator.noise is None else _SIMULATIONS
        return min(total // self._simulations_a_cell(problem), _PROVEN_CELLS)

    def run(self, layout: Layout, method: int, coarser: Candidate | None = None) -> Candidate:
        """``coarser`` is a trial by the same method, whose cells these may cut in two."""
        problem, request = self.problem(layout), replace(self._request, lookahead=method or None)
        try:
            self.work.spend(cells_of(layout) * _UNITS)
            if method == SAMPLES:
                trial = self._sample(layout, problem, request)
            elif method == ONE_STEP:
                trial = self._prove(layout, problem, request)
            else:
                trial = self._plan(layout, problem, request, coarser)
        except (OutOfWork, ShieldGymError) as error:
            # A model need not work far beyond its runs, where later trials may go.
            if isinstance(error, ShieldGymError) and not self.count:
                raise
            nothing = _nothing(problem)
            return Candidate(layout, method, nothing, lambda: nothing)
        self.count += 1
        if self._show:
            held = trial.solution.held.mean()
            result = f"{trial.live.mean():.1%} safe, holds {held:.0%} of the starts"
            print(
                f"Tried {trial}{' by samples' * (method == SAMPLES)}: "
                f"{result if trial.volume else 'holds no start'}.",
                file=sys.stderr,
            )
        return trial

    def estimate(self, layout: Layout, depth: int) -> Candidate:
        """Roughly what plans would keep on a much finer grid. It is no shield."""
        problem, request = self.problem(layout), replace(self._request, lookahead=depth)
        check_plans(problem, request)
        game = CentreGame(problem, precheck(problem).program, depth, self._threads, self.work)
        try:
            outline = _outline(problem, play_plans(game, request, game.live).live)
        except OutOfWork:
            outline = _nothing(problem)
        return Candidate(layout, depth, outline, lambda: outline)

    def _simulations_a_cell(self, problem: Problem) -> int:
        job, real = (
            plan_sampling(problem, self._request),
            [not a.integer for a in problem.grid.axes],
        )
        draws = math.prod(map(len, job.sweeps)) if job.systematic else job.repeats
        return int(len(problem.spec.actions) * draws * job.samples ** sum(real))

    def _sample(self, layout: Layout, problem: Problem, request: Request) -> Candidate:
        units = _SLOW_UNITS if problem.simulator.noise is None else _UNITS
        self.work.spend(cells_of(layout) * self._simulations_a_cell(problem) * units)
        solution = solve_by_samples(plan_sampling(problem, request), request)
        return Candidate(layout, SAMPLES, solution, lambda: solution)

    def _prove(self, layout: Layout, problem: Problem, request: Request) -> Candidate:
        program, spec = precheck(problem).program, _spec(problem, request)

        def solution_of(prover: Prover) -> Solution:
            return Solution(problem, shield_of_bits(problem, prover.groups, spec))

        prover = (prove_starts if self.needs_starts else prove)(
            problem, program, request, work=self.work
        )
        if prover is None:
            return Candidate(
                layout,
                ONE_STEP,
                _nothing(problem),
                lambda: solution_of(prove(problem, program, request)),
            )
        solution = solution_of(prover)
        return Candidate(layout, ONE_STEP, solution, lambda: solution)

    def _plan(
        self, layout: Layout, problem: Problem, request: Request, coarser: Candidate | None
    ) -> Candidate:
        check_plans(problem, request)
        program, depth = precheck(problem).program, request.lookahead or ONE_STEP
        game, sure = PlanGame(problem, program, depth, self._threads, self.work), None
        if coarser is not None and _cuts_in_two(layout, coarser.layout):
            sure = _seen_on(problem, coarser)  # The halves of a kept cell keep its plan.
        worth_trying = None if self.estimated is None else _seen_on(problem, self.estimated)
        play_plans(game, request, game.live if sure is None else sure, worth_trying)

        def finish() -> Solution:
            spec = _spec(problem, request)
            shield = shield_of_plans(problem, spec, game, None, self._show)
            if shield is None:  # Rounding has cost some half its plan.
                self.work = Work()
                return self._plan(layout, problem, request, None).finish()
            return Solution(problem, shield)

        return Candidate(layout, depth, _outline(problem, game.live), finish)


def _spec(problem: Problem, request: Request) -> GridSpec:
    return proven_spec(plan_sampling(problem, request), request)


def _outline(problem: Problem, live: Bools) -> Solution:
    all_or_none = np.array([[False], [True]]).repeat(len(problem.spec.actions), axis=1)
    labels = live.view(np.uint8)
    return Solution(problem, shield_of_labels(problem, all_or_none, labels, problem.spec))


def _nothing(problem: Problem) -> Solution:
    return _outline(problem, np.zeros(problem.n_modes * problem.grid.n_cells, bool))


def _cuts_in_two(layout: Layout, coarser: Layout) -> bool:
    return all(
        (old.low, old.high) == (new.low, new.high) and new.cells in (old.cells, 2 * old.cells)
        for old, new in zip(grid_of(coarser).axes, grid_of(layout).axes, strict=True)
    )


def _seen_on(problem: Problem, other: Candidate) -> Bools:
    """For each of the problem's cells, whether the other trial keeps its centre."""
    live = other.live
    for row, (old, new) in enumerate(zip(other.layout, problem.spec.grid.axes, strict=True)):
        cells = np.searchsorted(old.axis.edges, new.edges[:-1] + new.granularity / 2) - 1
        live = live.take(cells, axis=row, mode="clip")
    return live.transpose(problem.order).ravel()
