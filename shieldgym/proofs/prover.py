"""Certified synthesis: the safety game on intervals, so that the paper's Theorem 1 applies.

Nothing is sampled and no transition is stored. Each round takes away the actions that cannot be
proven to avoid the cells that the round before lost, until a round loses none.
"""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from shieldgym.abstraction.labels import action_bits
from shieldgym.abstraction.problem import Problem
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.noise import Choice
from shieldgym.programs.box_function import box_function, most_images
from shieldgym.programs.program import Program
from shieldgym.proofs.box_cells import Geometry
from shieldgym.proofs.cell_program import whole_box
from shieldgym.proofs.descent import AT_FIRST, LATER, LEAVES, Claim, Scratch, judge
from shieldgym.proofs.pyramid import Pyramid, commit

_WORTH_THREADS = 4000
"""After a round that bounded fewer blocks, handing the next one to threads costs too much."""
_TASKS_A_THREAD = 4


def proof_bytes(problem: Problem) -> int:
    """About the most memory that a proof and its shield take."""
    groups = -(-len(problem.frame.actions) // 8)
    return problem.grid.n_cells * problem.n_modes * (2 * (1 + groups) + (2 if groups == 1 else 24))


class Prover:
    """Iterate over `rounds`, and then `allowed` is proven. The result never depends on threads."""

    def __init__(self, problem: Problem, program: Program, threads: int) -> None:
        self._n_cells, self._threads = problem.grid.n_cells, threads
        self._code, self._geometry = box_function(program), Geometry.of(problem.grid)
        bits, outside = action_bits(len(problem.frame.actions)), problem.frame.outside == "safe"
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
        self._work = _WORTH_THREADS * (self._n_cells > _WORTH_THREADS)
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
        n_actions, tasks = len(self._claim.bits), _TASKS_A_THREAD * self._threads
        rooms = [Scratch.of(self._claim, self.pyramid, self._most_images) for _ in range(tasks)]
        with ThreadPoolExecutor(self._threads) as pool:

            def everywhere(task: Callable[[Scratch, tuple[int, int, int]], int]) -> int:
                top = self.pyramid.n_top
                if self._threads == 1 or self._work < _WORTH_THREADS:
                    return task(rooms[0], (0, top, 1))
                return sum(pool.map(task, rooms, [(i, top, tasks) for i in range(tasks)]))

            def play(own: Scratch, blocks: tuple[int, int, int]) -> int:
                fixed = self._claim, self._geometry, self.pyramid, own
                trees, doubts = (
                    range(n_actions) if done else [n_actions],
                    LATER if done > 1 else AT_FIRST,
                )
                return sum(judge(*fixed, tree, doubts, *blocks) for tree in trees)

            while True:
                work = everywhere(play)
                self._work = work if done else self._work
                lost = everywhere(lambda own, blocks: commit(self.pyramid, *blocks, own.stack))
                self.may_leave |= any(own.causes[0] & LEAVES for own in rooms)
                yield lost
                if done and not lost:
                    return
                done += 1


def _choices(problem: Problem) -> Floats:
    rows = [v.values if isinstance(v, Choice) else (np.nan,) for v in problem.simulator.noise or ()]
    width = max(map(len, rows), default=1)
    padded = [[*row, *row[-1:] * (width - len(row))] for row in map(list, rows)]
    return np.array(padded, np.float64).reshape(len(rows), width)


def _table(problem: Problem) -> Ints:
    """The monitor's table, with a column for the tree that judges a state by itself."""
    if problem.monitor is None:
        return np.zeros((1, len(problem.frame.actions) + 1, 1), np.int32)
    return np.pad(problem.monitor.table, ((0, 0), (0, 1), (0, 0))).astype(np.int32)
