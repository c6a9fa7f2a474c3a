"""Certified synthesis: the safety game on intervals, so that the paper's Theorem 1 applies.

Nothing is sampled and no transition is stored. Each round takes away the actions that cannot be
proven to avoid the cells that the round before lost, until a round loses none.
"""

import contextlib
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.labels import action_bits
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.box_cells import Geometry
from shieldgym.grids.proofs.cell_program import whole_box
from shieldgym.grids.proofs.descent import (
    AT_FIRST,
    CAUSES,
    LATER,
    LEAVES,
    WORK,
    Claim,
    Scratch,
    judge,
)
from shieldgym.grids.proofs.pyramid import Pyramid, commit
from shieldgym.grids.proofs.work import Work, units_a_box
from shieldgym.models.noise import Choice
from shieldgym.tracing.programs.box_function import box_function, most_images
from shieldgym.tracing.programs.program import Program

_WORK_A_TASK = 2000
"""A thread gets at least this many boxes, since waking it takes about as long."""
_COMMIT_SHARE = 8
_TASKS_A_THREAD = 4


def proof_bytes(problem: Problem) -> int:
    """About the most memory that a proof and its shield take."""
    groups = -(-len(problem.spec.actions) // 8)
    return problem.grid.n_cells * problem.n_modes * (2 * (1 + groups) + (2 if groups == 1 else 24))


class Prover:
    """Iterate over `rounds`, and then `allowed` is proven. The result never depends on threads."""

    def __init__(
        self, problem: Problem, program: Program, threads: int, work: Work | None = None
    ) -> None:
        self._n_cells, self._threads = problem.grid.n_cells, threads
        self._code, self._geometry = box_function(program), Geometry.of(problem.grid)
        bits, outside = action_bits(len(problem.spec.actions)), problem.spec.outside == "safe"
        self._claim = Claim(
            self._code.address,
            whole_box(problem),
            _choices(problem),
            _table(problem),
            bits,
            outside,
        )
        self.pyramid = Pyramid.full(problem.grid.shape, len(self._claim.table), bits)
        self._most_images = most_images(program)
        self._work, self._units = work or Work(), units_a_box(program)
        self.may_leave = False
        """Whether an action has been taken away that might leave the bounds."""

    @property
    def allowed(self) -> Ints:
        """``[mode, group, cell]``, with the bits of `action_bits`."""
        return self.pyramid.allowed[:, :, : self._n_cells]

    @property
    def groups(self) -> Ints:
        """`allowed` as ``[group, mode, cell]``."""
        return np.moveaxis(self.allowed, 1, 0)

    @property
    def live(self) -> Bools:
        """The cells that allow an action, at the start of an episode."""
        return np.asarray(self.allowed[0].any(axis=0))

    def rounds(self, done: int = 0) -> Generator[int, None, None]:
        """Play the rounds after the first ``done``, and yield how many cells each loses.

        Round 0 loses the cells that hold an unsafe state.
        """
        n_actions, top = len(self._claim.bits), self.pyramid.n_top
        scratches = [
            Scratch.of(self._claim, self.pyramid, self._most_images) for _ in range(self._threads)
        ]

        closed = threading.Event()

        def play(own: Scratch, first: int, last: int, stride: int) -> int:
            fixed, before = (self._claim, self._geometry, self.pyramid, own), own.notes[WORK]
            most = self._work.left / self._units + before
            for tree in range(n_actions) if done else [n_actions]:
                at = first
                while at < last and own.notes[WORK] <= most and not closed.is_set():
                    at = judge(*fixed, tree, LATER if done > 1 else AT_FIRST, at, last, stride)
            return int(own.notes[WORK] - before)

        def end(own: Scratch, first: int, last: int, stride: int) -> int:
            return commit(self.pyramid, first, last, stride, own.stack, own.path)

        with ThreadPoolExecutor(self._threads) as pool, contextlib.ExitStack() as on_exit:
            on_exit.callback(closed.set)
            expected = self._n_cells
            while True:
                work = _shared(pool, scratches, play, top, expected)
                self._work.spend(work * self._units)
                lost = _shared(pool, scratches, end, top, work // _COMMIT_SHARE)
                expected = work if done else expected
                self.may_leave |= any(own.notes[CAUSES] & LEAVES for own in scratches)
                yield lost
                if done and not lost:
                    return
                done += 1


def _shared(
    pool: ThreadPoolExecutor,
    scratches: list[Scratch],
    task: Callable[..., int],
    top: int,
    work: int,
) -> int:
    """Sum a task over the top blocks, on as many threads as the work is worth, this one too."""
    count = min(max(work // _WORK_A_TASK, 1), len(scratches))
    count *= _TASKS_A_THREAD if work > _TASKS_A_THREAD**2 * _WORK_A_TASK * count else 1
    firsts = iter(range(count))

    def share(own: Scratch) -> int:
        return sum(task(own, first, top, count) for first in firsts)

    others = [pool.submit(share, own) for own in scratches[1:count]]
    return share(scratches[0]) + sum(other.result() for other in others)


def _choices(problem: Problem) -> Floats:
    rows = [v.values if isinstance(v, Choice) else (np.nan,) for v in problem.simulator.noise or ()]
    width = max(map(len, rows), default=1)
    padded = [[*row, *row[-1:] * (width - len(row))] for row in map(list, rows)]
    return np.array(padded, np.float64).reshape(len(rows), width)


def _table(problem: Problem) -> Ints:
    """The monitor's table, with a column for the tree that judges a state by itself."""
    if problem.monitor is None:
        return np.zeros((1, len(problem.spec.actions) + 1, 1), np.int32)
    return np.pad(problem.monitor.table, ((0, 0), (0, 1), (0, 0))).astype(np.int32)
