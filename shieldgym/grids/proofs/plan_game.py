"""The safety game on recovery plans, for grids whose cells are wider than a step's movement.

A cell is kept if some plan holds its whole box safe and ends in kept cells. So a box is snapped
to the grid once a plan, and not once a step. Lost cells never come back, so a plan that has failed
for a cell is never tried again.
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from shieldgym.arrays import Bools, Ints, apart
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.box_cells import Geometry
from shieldgym.grids.proofs.cell_program import whole_box
from shieldgym.grids.proofs.plan_walk import BARRED, NO_CODE, PlanRules, PlanScratch, find_plans
from shieldgym.grids.proofs.prover import Prover
from shieldgym.grids.proofs.work import Work, units_a_box
from shieldgym.spec.actions import Actions
from shieldgym.tracing.programs.box_function import box_function, most_images
from shieldgym.tracing.programs.program import Program

MAX_CODES = 2**22
MAX_AXES = 12
_CELLS_A_TASK = 2**13
_RANKING_ENTRIES, _RANKING_CELLS = 2**25, 4096


def plan_bytes(problem: Problem) -> int:
    """About the most memory that the game and its shield take."""
    axes, n_actions = problem.grid.axes, len(problem.spec.actions)
    return problem.grid.n_cells * (48 + 8 * len(axes) + 4 * n_actions) + 4 * math.prod(
        _table_shape(problem)
    )


def steps_a_cell(actions: Actions, depth: int) -> int:
    """The steps that it takes to try every plan of one cell."""
    points = len(actions) if actions.ranges is None else int(actions.ranges.is_point.sum())
    from_points = points * (points - 1) * depth * (depth - 1) // 2
    return len(actions) * depth + from_points + (len(actions) - points) * points * (depth - 1)


class PlanGame:
    """Iterate over `rounds`, and then read `best_codes`. The result never depends on threads."""

    def __init__(
        self, problem: Problem, program: Program, depth: int, threads: int, work: Work | None = None
    ) -> None:
        self._problem, self._program, self._threads = problem, program, threads
        self._code, self._geometry = box_function(program), Geometry.of(problem.grid)
        self._most_images = most_images(program)
        n_actions, shape = len(problem.spec.actions), _table_shape(problem)
        self._stretch, self._table = depth * n_actions * depth, np.zeros(shape, np.int32)
        self._rules = PlanRules(
            self._code.address,
            n_actions,
            depth,
            problem.spec.outside == "safe",
            self._geometry.ends,
            self._table.ravel(),
            np.array(self._table.strides) // self._table.itemsize,
            _first_ranks(problem.spec.actions, depth),
        )
        self.live: Bools = np.zeros(problem.grid.n_cells, bool)
        self._work, self._units = work or Work(), units_a_box(program)

    def rounds(self, sure: Bools, worth_trying: Bools | None = None) -> Iterator[int]:
        """Shrink the cells with no unsafe state to `live`, and yield how many each round loses.

        The ``sure`` cells are taken to have a plan, and those not ``worth_trying`` to have none.
        """
        safe_states = Prover(self._problem, self._program, self._threads)
        with contextlib.closing(safe_states.rounds()) as rounds:
            next(rounds)
        candidates = safe_states.live if worth_trying is None else safe_states.live & worth_trying
        self.live = candidates | sure
        cells = np.flatnonzero(candidates & ~sure).astype(np.int32)
        codes, spans = np.zeros_like(cells), self._no_spans(len(cells))
        while True:
            self._tabulate()
            self._find(self._rules, cells, codes, len(self._rules.ranks), spans)
            kept = codes != NO_CODE
            yield (lost := len(kept) - int(np.count_nonzero(kept)))
            if not lost:
                return
            self.live[cells[~kept]] = False
            cells, codes, spans = cells[kept], codes[kept], spans.compress(kept, axis=0)

    def best_codes(self, cells: Ints, action: int) -> Ints:
        """For each cell, a valid plan that starts with the action, or `NO_CODE`.

        Plans that serve many cells are preferred, which keeps the shield's labels few.
        """
        self._work = Work()  # The game is solved, so no budget may stop the choice of plans.
        cells, start = cells.astype(np.int32), action * self._stretch
        rules = self._rules._replace(ranks=self._ranks(cells, start))
        codes = np.full_like(cells, start)
        self._find(rules, cells, codes, start + self._stretch, self._no_spans(len(cells)))
        return codes

    def actions_of(self, code: int) -> list[int]:
        """The actions of the plan with this code."""
        n, depth = self._rules.n_actions, self._rules.depth
        first, extra, second, j = map(int, np.unravel_index(code, (n, depth, n, depth)))
        return [first] * (1 + extra) + [second] * j

    def _ranks(self, cells: Ints, start: int) -> Ints:
        """The order in which plans greedily cover a sample of the cells."""
        n_codes = len(self._rules.ranks)
        count = min(_RANKING_CELLS, _RANKING_ENTRIES // n_codes, len(cells))
        sample = np.random.default_rng(0).choice(cells, count, replace=False)
        valid, codes = np.zeros((count, n_codes), np.uint8), np.full_like(sample, start)
        fixed = self._rules, self._geometry, self._scratch(), sample, codes, start + self._stretch
        find_plans(*fixed, self._no_spans(count), valid)
        order: list[int] = []
        while (served := valid.sum(axis=0)).any():
            order.append(int(served.argmax()))
            valid = valid[valid[:, order[-1]] == 0]
        ranks = np.maximum(self._rules.ranks, len(order))
        ranks[order] = np.arange(len(order))
        return ranks

    def _find(self, rules: PlanRules, cells: Ints, codes: Ints, end: int, spans: Ints) -> None:
        def task(first: int) -> int:
            own, unused = slice(first, first + _CELLS_A_TASK), np.zeros((0, 0), np.uint8)
            scratch = self._scratch()
            find_plans(
                rules, self._geometry, scratch, cells[own], codes[own], end, spans[own], unused
            )
            return int(scratch.work[0])

        pool = ThreadPoolExecutor(self._threads)
        try:
            for boxes in pool.map(task, range(0, len(cells), _CELLS_A_TASK)):
                self._work.spend(boxes * self._units)
        finally:
            pool.shutdown(cancel_futures=True)

    def _tabulate(self) -> None:
        grid, table = self._problem.grid, self._table
        lost = ~self.live.reshape(grid.shape)
        table[(slice(1, None),) * table.ndim] = np.tile(lost, [1 + a.periodic for a in grid.axes])
        for axis in range(table.ndim - 1):  # Adding whole slices is faster than `cumsum`.
            layers = np.moveaxis(table, axis, 0)
            for i in range(2, len(layers)):
                layers[i] += layers[i - 1]
        np.cumsum(table, axis=-1, out=table)

    def _no_spans(self, count: int) -> Ints:
        return np.full((count, 1 + self._table.ndim), -1, np.int32)

    def _scratch(self) -> PlanScratch:
        n_axes = self._table.ndim
        signs = np.where(np.bitwise_count(np.arange(2**n_axes)) % 2, -1, 1)
        arrays = (
            np.tile(whole_box(self._problem), (2, 1, 1)),
            np.zeros((self._most_images, 1 + 2 * n_axes)),
            np.zeros(1 + n_axes, np.int64),
            np.concatenate([signs, signs]),  # The first half is overwritten by each span's corners.
            np.zeros(1, np.int64),
        )
        return PlanScratch(*map(apart, arrays))


class CentreGame(PlanGame):
    """Follows only each cell's centre. That proves nothing, but a coarse grid shows the safe set.

    Plans have the full length, or a centre that has not yet left its cell would count as safe.
    """

    def __init__(
        self, problem: Problem, program: Program, depth: int, threads: int, work: Work | None = None
    ) -> None:
        super().__init__(problem, program, depth, threads, work)
        centres = self._geometry.ends.mean(axis=1, keepdims=True).repeat(2, axis=1)
        _, extra, _, j = np.indices((self._rules.n_actions, depth) * 2).reshape(4, -1)
        self._rules.ranks[1 + extra + j < depth] = BARRED
        self._rules = self._rules._replace(starts=centres)


def _first_ranks(actions: Actions, depth: int) -> Ints:
    """All plans alike; but one that begins with a range holds it, or turns at once to a point.

    A box grows with each step in a range, so other plans with ranges would cost much for little.
    """
    first, extra, second, j = np.indices((len(actions), depth) * 2, sparse=True)
    is_point = np.ones(len(actions), bool) if actions.ranges is None else actions.ranges.is_point
    is_tried = (j == 0) | is_point[second] & (is_point[first] | (extra == 0))
    return np.where(is_tried, 0, BARRED).astype(np.int32).ravel()


def _table_shape(problem: Problem) -> tuple[int, ...]:
    return tuple(1 + axis.cells * (1 + axis.periodic) for axis in problem.grid.axes)
