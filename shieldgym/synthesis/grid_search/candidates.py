"""Solves one problem on many grids, for a search or a diagnosis."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import RiskTooLowError, ShieldGymError
from shieldgym.grids.labels import shield_of_bits, shield_of_labels
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.plan_game import CentreGame, PlanGame, steps_a_cell
from shieldgym.grids.proofs.precheck import precheck
from shieldgym.grids.proofs.prover import Prover
from shieldgym.grids.proofs.work import OutOfWork, Work
from shieldgym.synthesis.grid_search.layouts import Layout, cells_of, grid_of
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.proven import play_plans, prove, prove_starts, shield_of_plans
from shieldgym.synthesis.sampled import proven_spec
from shieldgym.synthesis.solve import Solution, Solver
from shieldgym.tracing.programs.program import NotTraceable

RISK, SAMPLES, ONE_STEP, DEPTH = -1, 0, 1, 12
"""A method is one of the first three, or else the most steps that its plans may have."""

SLOW_CELLS, _NEAR_CELLS = 2**19, 5
"""Past this size, a finer grid gets plans only within so many cells of the last safe set."""

_RISK_CELLS = 2**16
"""A cell costs far more under a bound on risk, since it has an image for each bin of the noise."""
_PROVEN_CELLS, _PLAN_STEPS, _PLAN_CELLS_AN_AXIS = 2**22, 10**9, 256
_SIMULATIONS, _SLOW_SIMULATIONS = 2 * 10**8, 600_000
_UNITS, _SLOW_UNITS = 0.05, 50
"""The `Work` of a simulation."""


@dataclass(frozen=True)
class Candidate:
    """The result of one method on one grid."""

    layout: Layout
    method: int
    solution: Solution
    """It may say no more than which cells are safe. `finish` gives the full shield."""
    finish: Callable[[], Solution]

    @property
    def labels(self) -> Ints:
        """The shield's labels at the start of an episode, in the grid's shape."""
        labels = self.solution.shield.labels
        return labels[0] if self.solution.problem.monitor else labels

    @cached_property
    def live(self) -> Bools:
        """The safe set at the start of an episode."""
        return np.asarray(self.solution.shield.allows_any[self.labels])

    @property
    def weights(self) -> Floats:
        """For each label, whether it allows an action, and the share of them that it allows."""
        sets = self.solution.shield.action_sets
        return np.column_stack([sets.any(axis=1), sets.mean(axis=1)]).astype(np.float32)

    @cached_property
    def sizes(self) -> Floats:
        """The safe volume, and the same with each cell weighted by the actions that it allows."""
        counts = np.zeros(len(self.weights))
        for part in np.array_split(self.labels.ravel(), self.labels.size // 2**20 + 1):
            counts += np.bincount(part, minlength=len(counts))
        return np.asarray(
            counts @ self.weights * math.prod(e.axis.granularity for e in self.layout)
        )

    @property
    def starts_held(self) -> int:
        return int(self.solution.held.sum())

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

    @property
    def share_within_bound(self) -> float:
        """Under a bound on risk, the share of the states from which it can be kept."""
        return float((self.solution.shield.spec.provenance.risk or {})["kept"])

    def __str__(self) -> str:
        """The grid and the lookahead, written so that the user can paste them."""
        plans = f" with lookahead={self.method}" * (self.method > ONE_STEP)
        return f'"{grid_of(self.layout)}"{plans}'


class Candidates:
    """Solves the user's problem on other grids, and by other methods, than they gave."""

    def __init__(self, statement: ProblemStatement, solver: Solver, show: bool) -> None:
        self._statement, self._show, self._refines = statement, show, bool(solver.refine)
        self._quiet = replace(solver.resources, checkpoint=None, progress=False)
        self._solver = replace(solver, refine=False, resources=self._quiet)
        self.count = self.most_cells = 0
        """How many grids were solved, and the cells of the largest."""
        self.needs_starts = True
        """Whether a proof may stop, and keep nothing, once it has lost every start state."""
        self.estimated: Candidate | None = None
        """A result of `estimate`. No plans are looked for outside its safe set."""
        self.work = Work()
        """Once this is spent, every further candidate is empty."""
        self.least_risks: dict[str, float] = {}
        """The least risk that can be met on each grid that did not keep the bound."""

    @property
    def spent(self) -> bool:
        return self.work.left < 0

    def problem(self, layout: Layout) -> Problem:
        return replace(self._statement.problem(grid_of(layout)), must_stay_inside=False)

    def methods(self, layout: Layout) -> list[int]:
        """The methods that are worth trying, in order."""
        solver = self._solver
        if solver.bound is not None:
            return [RISK]
        problem = self.problem(layout)
        if solver.depth > 1:
            return [solver.depth]
        if self._refines or not solver.tries_proof(solver.sampler(problem)):
            return [SAMPLES]
        try:
            precheck(problem)
        except NotTraceable:
            return [SAMPLES]
        plans = solver.lookahead is None and problem.monitor is None
        plans = plans and any(extent.refinable for extent in layout)
        return [ONE_STEP, *[DEPTH] * plans, *[SAMPLES] * (solver.certified is not True)]

    def budget(self, layout: Layout, method: int, starts_held: bool = False) -> int:
        """``max_cells``; or else as many cells as the method solves in well under a minute."""
        if self._statement.max_cells is not None:
            return self._statement.max_cells
        if method == RISK:
            return max(_RISK_CELLS, cells_of(layout))
        problem = self.problem(layout)
        real = [e for e in layout if e.refinable or (e.axis.cells > 1 and not e.axis.integer)]
        if method == ONE_STEP:
            # The work follows the safe set's border, which is short in a plane.
            factor = 4 if len(real) <= 2 and not starts_held else 1
            return _PROVEN_CELLS * factor // math.isqrt(problem.n_modes)
        if method > ONE_STEP:
            steps = steps_a_cell(problem.spec.actions, method)
            whole = cells_of(layout) // cells_of(real)
            return min(_PLAN_STEPS // steps, whole * _PLAN_CELLS_AN_AXIS ** len(real))
        total = _SLOW_SIMULATIONS if problem.simulator.noise is None else _SIMULATIONS
        return min(total // self._simulations_a_cell(problem), _PROVEN_CELLS)

    def run(self, layout: Layout, method: int, coarser: Candidate | None = None) -> Candidate:
        """``coarser`` is a result of the same method, whose cells this layout may subdivide."""
        problem = self.problem(layout)
        if method == RISK:
            return self._bound_risk(layout, problem)
        try:
            self.work.spend(cells_of(layout) * _UNITS)
            if method == SAMPLES:
                candidate = self._sample(layout, problem)
            elif method == ONE_STEP:
                candidate = self._prove(layout, problem)
            else:
                candidate = self._plan(layout, problem, method, coarser)
        except (OutOfWork, ShieldGymError) as error:
            # A model need not work far beyond its runs, where later grids may reach.
            if isinstance(error, ShieldGymError) and not self.count:
                raise
            return _finished(layout, method, _nothing(problem))
        result = "holds no start"
        if self._show and candidate.volume:
            held = candidate.solution.held.mean()
            result = f"{candidate.live.mean():.1%} safe, holds {held:.0%} of the starts"
        return self._counted(candidate, result)

    def estimate(self, layout: Layout, depth: int) -> Candidate:
        """Roughly the safe set that plans would give on a much finer grid. It is not a shield."""
        problem = self.problem(layout)
        game = self._plan_game(CentreGame, problem, depth)
        try:
            return _finished(
                layout, depth, _outline(problem, play_plans(game, False, game.live).live)
            )
        except OutOfWork:
            return _finished(layout, depth, _nothing(problem))

    def _counted(self, candidate: Candidate, result: str) -> Candidate:
        self.count += 1
        self.most_cells = max(self.most_cells, cells_of(candidate.layout))
        if self._show:
            how = " by samples" * (candidate.method == SAMPLES)
            print(f"Tried {candidate}{how}: {result}.", file=sys.stderr)
        return candidate

    def _simulations_a_cell(self, problem: Problem) -> int:
        sampler = self._solver.sampler(problem)
        real = sum(not axis.enumerated for axis in problem.grid.axes)
        draws = math.prod(map(len, sampler.sweeps)) if sampler.systematic else sampler.repeats
        return int(len(problem.spec.actions) * draws * sampler.samples**real)

    def _bound_risk(self, layout: Layout, problem: Problem) -> Candidate:
        grid, failed = grid_of(layout), _finished(layout, RISK, _nothing(problem))
        if grid in self.least_risks:
            return failed
        try:
            kept = _finished(layout, RISK, self._solver.solve(problem))
        except RiskTooLowError as error:
            self.least_risks[grid] = error.least_risk
            return self._counted(failed, f"the least risk is {error.least_risk:g}")
        return self._counted(kept, f"{kept.share_within_bound:.1%} of it is within the bound")

    def _sample(self, layout: Layout, problem: Problem) -> Candidate:
        units = _SLOW_UNITS if problem.simulator.noise is None else _UNITS
        self.work.spend(cells_of(layout) * self._simulations_a_cell(problem) * units)
        return _finished(layout, SAMPLES, self._solver.sample(self._solver.sampler(problem)))

    def _prove(self, layout: Layout, problem: Problem) -> Candidate:
        program, quiet = precheck(problem).program, self._quiet
        spec = proven_spec(self._solver.sampler(problem), ONE_STEP)

        def solution_of(prover: Prover) -> Solution:
            return Solution(problem, shield_of_bits(problem, prover.groups, spec))

        def finish() -> Solution:
            return solution_of(prove(problem, program, quiet, Work()))

        prover = (prove_starts if self.needs_starts else prove)(problem, program, quiet, self.work)
        if prover is None:
            return Candidate(layout, ONE_STEP, _nothing(problem), finish)
        return _finished(layout, ONE_STEP, solution_of(prover))

    def _plan_game(self, kind: type[PlanGame], problem: Problem, depth: int) -> PlanGame:
        replace(self._solver, lookahead=depth).check_plans(problem)
        return kind(problem, precheck(problem).program, depth, self._quiet.threads, self.work)

    def _plan(
        self, layout: Layout, problem: Problem, depth: int, coarser: Candidate | None
    ) -> Candidate:
        game = self._plan_game(PlanGame, problem, depth)
        sure, worth_trying = game.live, np.ones_like(game.live)
        if (estimated := self.estimated) is not None:
            worth_trying = _seen_on(problem, estimated.layout, estimated.live)
        if coarser is not None and _subdivides(layout, coarser.layout):
            # The parts of a kept cell keep its plan.
            sure = _seen_on(problem, coarser.layout, coarser.live)
            if coarser.holds and cells_of(coarser.layout) > SLOW_CELLS:
                worth_trying &= _seen_on(problem, coarser.layout, _surroundings(coarser))
        play_plans(game, False, sure, worth_trying)

        def finish() -> Solution:
            spec = proven_spec(self._solver.sampler(problem), depth)
            shield = shield_of_plans(problem, spec, game, None, self._show)
            if shield is None:  # Through rounding, one of those parts has no plan after all.
                self.work = Work()
                return self._plan(layout, problem, depth, None).finish()
            return Solution(problem, shield)

        return Candidate(layout, depth, _outline(problem, game.live), finish)


def _finished(layout: Layout, method: int, solution: Solution) -> Candidate:
    return Candidate(layout, method, solution, lambda: solution)


def _outline(problem: Problem, live: Bools) -> Solution:
    all_or_none = np.array([[False], [True]]).repeat(len(problem.spec.actions), axis=1)
    labels = live.view(np.uint8)
    return Solution(problem, shield_of_labels(problem, all_or_none, labels, problem.spec))


def _nothing(problem: Problem) -> Solution:
    return _outline(problem, np.zeros(problem.n_modes * problem.grid.n_cells, bool))


def _subdivides(layout: Layout, coarser: Layout) -> bool:
    return all(
        (old.low, old.high) == (new.low, new.high) and new.cells / old.cells in (1, 2, 4)
        for old, new in ((a.axis, b.axis) for a, b in zip(coarser, layout, strict=True))
    )


def _surroundings(candidate: Candidate) -> Bools:
    """The cells near the safe set. A lost cell costs most, since every plan is tried there."""
    near = candidate.live
    for _ in range(_NEAR_CELLS):
        before, near = near, near.copy()
        for row, extent in enumerate(candidate.layout):
            old, new = np.moveaxis(before, row, 0), np.moveaxis(near, row, 0)
            new[1:] |= old[:-1]
            new[:-1] |= old[1:]
            if extent.axis.periodic:
                new[[0, -1]] |= old[[-1, 0]]
    return near


def _seen_on(problem: Problem, layout: Layout, live: Bools) -> Bools:
    """For each of the problem's cells, whether its centre is ``live`` on another layout."""
    for row, (old, new) in enumerate(zip(layout, problem.spec.grid.axes, strict=True)):
        cells = np.searchsorted(old.axis.edges, new.closed.edges[:-1] + new.granularity / 2) - 1
        live = live.take(cells, axis=row, mode="clip")
    return live.transpose(problem.order).ravel()
