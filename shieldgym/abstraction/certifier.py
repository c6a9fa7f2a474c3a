"""Certified synthesis: a safe set that is proven closed, so that the paper's Theorem 1 applies.

Samples only propose the safe set, since a sampled transition is a real one and whatever it rules
out is out. Intervals then have to prove every action that is left, over the whole cell and all
of the noise. An action that cannot be proven is removed and the game is solved again, until all
are proven against the final safe set. Nothing rests on the samples.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shieldgym.abstraction import initial
from shieldgym.abstraction.boxes import add_edges
from shieldgym.abstraction.enclosure import Encloser
from shieldgym.abstraction.kernels import cell_bounds
from shieldgym.abstraction.problem import Problem
from shieldgym.abstraction.sampler import Sampler, Task
from shieldgym.abstraction.samples import lattice, sample_cells
from shieldgym.abstraction.splitting import prove
from shieldgym.abstraction.tasks import split_into_tasks
from shieldgym.arrays import Bools, Ints, Words
from shieldgym.errors import ShieldGymError
from shieldgym.games import bits
from shieldgym.games.edges import VIOLATION
from shieldgym.games.safety_game import Game, leaking_lanes
from shieldgym.games.transitions import Part, PartBuilder, Transitions
from shieldgym.models.noise import Normal, draw
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.workers import Workers

_BLOCKS_A_COVER = 256
_CELLS_A_PROOF = 2048


@dataclass(frozen=True)
class Certifier(Sampler):
    """The job of a certified synthesis."""

    def decide(self, span: tuple[int, int]) -> Bools:
        """Which of a span of `initial.deciding_cells` hold only safe states."""
        cells = initial.deciding_cells(self.problem, span)
        return self.check((cells, None, np.zeros(0, np.uint64)))

    def cover(self, task: Task) -> Part:
        """Transitions that include every real one, from one interval step of each whole cell."""
        grid, encloser = self.problem.grid, Encloser(self.problem)
        builder = PartBuilder(task.first_block, len(task.cells), len(self.problem.frame.actions))
        cells = bits.members(task.cells, task.first_block)
        boxes = encloser.whole_boxes(cell_bounds(grid.table, cells))
        for action, doomed in enumerate(builder.doomed):
            images = encloser.images(boxes, action)
            add_edges(builder, action, grid, cells[images.owners], images.bounds)
            bits.add(doomed, cells[images.bad], task.first_block)
        return builder.finish()

    def check(self, claim: tuple[Ints, int | None, Words]) -> Bools:
        """Which of the cells are proven to stay in the safe set under the action."""
        return prove(Encloser(self.problem), self.problem.grid, *claim)


def check_certifiable(problem: Problem) -> dict[str, Any]:
    """Refuse what cannot be certified, before the long work. Returns the file's record."""
    if problem.simulator.way != "compiled":
        raise ShieldGymError(
            "Certification runs the step function on intervals, so it needs a CompiledModel, "
            "whose noise is declared. Use refine here; a table P gives an exact shield as it is."
        )
    for variable in problem.simulator.noise or ():
        if isinstance(variable, Normal):
            raise ShieldGymError(
                f"Cannot certify: the noise {variable.name!r} has no bounds. Ask for a bound on "
                "risk instead, as in risk=0.001 (--risk)."
            )
    cells = np.unique(np.random.default_rng(0).integers(problem.grid.n_cells, size=256))
    free, pinned = Encloser(problem), Encloser(problem, pinned=True)
    boxes = free.whole_boxes(cell_bounds(problem.grid.table, cells))
    for action in range(len(problem.frame.actions)):
        _check_agreement(problem, pinned, cells, action)
        fine = ~pinned.images(boxes, action).bad
        if fine.any() and problem.omitted and free.images(boxes, action).bad[fine].all():
            raise ShieldGymError(
                f"Cannot certify: the grid omits {', '.join(problem.omitted)}, on which safety or "
                "the successors depend. Add it to the grid."
            )
    return {"method": "certified", "assumptions": problem.assumptions()}


def _check_agreement(problem: Problem, encloser: Encloser, cells: Ints, action: int) -> None:
    """A backstop: Python, which runs the intervals, and numba could read the model differently."""
    samples = sample_cells(problem, cells, np.full_like(lattice(problem, 1), 0.4))
    if problem.simulator.goal is not None:
        samples = samples.where(~problem.simulator.goal(problem.simulator.named(samples.states)))
    noise = draw(encloser.noise, np.random.default_rng(0), len(samples.ids))
    outcome = problem.simulator.step(samples.states, action, noise)
    targets = replace(problem, must_stay_inside=False).judge(samples.states, action, outcome)
    table = problem.grid.table
    images = encloser.images(encloser.whole_boxes(cell_bounds(table, samples.cells)), action)
    least, greatest = cell_bounds(table, np.maximum(targets[images.owners], 0).astype(np.int64))
    touches = ((images.bounds[0] <= greatest) & (least <= images.bounds[1])).all(axis=0)
    covered = np.bincount(images.owners, touches, len(targets)) > 0
    agrees = images.bad | np.where(targets >= 0, covered, images.harmless & (targets != VIOLATION))
    if not agrees.all():
        raise ShieldGymError(
            "Cannot certify: on intervals the model does not do what it does compiled, from state "
            f"({problem.describe(samples.states[:, agrees.argmin()])}). Keep `dynamics` pure, "
            "and use only the operations that docs/guarantees.md lists."
        )


def certify(game: Game, workers: Workers, progress: bool) -> None:
    """Remove from a solved game every action that intervals cannot prove."""
    covers = Transitions(*game.allowed.shape)
    tasks = split_into_tasks(game.safe, _BLOCKS_A_COVER)
    with Progress("Bounding successors", len(tasks), progress) as bar:
        for task, part in zip(tasks, workers.map(Certifier.cover, tasks), strict=True):
            covers.add(task.first_block, part)
            bar.advance()
    # Most covers lie within the safe set, and are proofs already. The others need finer ones,
    # and need them again whenever a cell that their cover touches is lost.
    still_safe, rounds = game.safe, 0
    while True:
        safe, rounds = game.safe, rounds + 1
        doubtful = (leaking_lanes(covers, still_safe) | covers.doomed) & game.allowed
        claims = [
            (cells[first : first + _CELLS_A_PROOF], action, safe)
            for action, cells in enumerate(map(bits.members, doubtful.T))
            for first in range(0, len(cells), _CELLS_A_PROOF)
        ]
        with Progress(f"Proving, round {rounds}", len(claims), progress) as bar:
            proofs = workers.map(Certifier.check, claims)
            for (cells, action, _), proven in zip(claims, proofs, strict=True):
                game.forbid(action, cells[~proven])
                bar.advance()
        game.solve()
        lost = safe & ~game.safe
        if not lost.any():
            return
        still_safe = ~lost
