"""Splits the simulations of a synthesis into tasks, and runs them."""

import numpy as np

from shieldgym.arrays import Words
from shieldgym.grids.budget import TIMED_TASKS, Budget
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.grids.games.transitions import Part, Transitions
from shieldgym.grids.sampling.initial import initially_safe
from shieldgym.grids.sampling.sampler import Sampler, Task
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.resources import Resources
from shieldgym.runtime.workers import Workers


def sample_transitions(
    sampler: Sampler, resources: Resources, checkpoint: Checkpoint | None = None
) -> tuple[Transitions, Words]:
    """The transition system, and the cells that are safe in zero steps."""
    problem, progress = sampler.problem, resources.progress
    budget = Budget(problem, sampler.samples, resources.max_memory, progress)
    with resources.pool(sampler, problem.threaded) as workers:
        initial = initially_safe(problem, Sampler.decide, sampler.samples, workers, progress)
        transitions = Transitions(len(initial), len(problem.spec.actions), problem.n_modes)
        tasks = waiting = split_into_tasks(initial, sampler.blocks_a_task)
        if checkpoint is not None:
            waiting = _resume(tasks, transitions, checkpoint, workers)
        with Progress("Simulating", len(waiting), progress) as bar:
            results = zip(waiting, workers.map(Sampler.explore, waiting), strict=True)
            for done, (task, part) in enumerate(results, len(tasks) - len(waiting) + 1):
                transitions.add(task.first_block, part)
                if checkpoint is not None:
                    checkpoint.save(task.first_block, part._asdict())
                budget.note(done, len(tasks), transitions.n_edges)
                bar.advance()
    return transitions, np.tile(initial, problem.n_modes)


def split_into_tasks(initial: Words, size: int) -> list[Task]:
    """The ranges of blocks that hold a safe cell, with an even spread of them first."""
    firsts = np.arange(0, len(initial), size)
    firsts = firsts[np.bitwise_or.reduceat(initial, firsts) != 0]
    timed = np.zeros(len(firsts), bool)
    timed[
        ((np.arange(TIMED_TASKS) + 0.5) * len(firsts) / TIMED_TASKS).astype(int)[: len(firsts)]
    ] = True
    # The golden ratio shuffles the timed tasks, so that any few of them are typical.
    spread = sorted(firsts[timed].tolist(), key=lambda first: first // size * 0.618034 % 1)
    return [
        Task(first, initial[first : first + size]) for first in spread + firsts[~timed].tolist()
    ]


def _resume(
    tasks: list[Task], transitions: Transitions, checkpoint: Checkpoint, workers: Workers
) -> list[Task]:
    """Load the finished tasks from the checkpoint, and return the others."""
    waiting, checked = [], False
    for task in tasks:
        if (arrays := checkpoint.load(task.first_block, Part._fields)) is None:
            waiting.append(task)
            continue
        part = Part(*arrays)
        if not checked:  # This catches a changed model that its description does not show.
            (again,) = workers.map(Sampler.explore, [task])
            if not all(map(np.array_equal, part, again)):
                raise checkpoint.of_another_job("the model now gives other transitions")
            checked = True
        transitions.add(task.first_block, part)
    return waiting
