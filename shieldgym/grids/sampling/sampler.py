"""Approximates which cells each action reaches, by simulation (section 3.2 of the paper)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.simulator import CompiledSimulator, Outcome
from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.grids import kernels
from shieldgym.grids.games import bits
from shieldgym.grids.games.edges import BLOCK
from shieldgym.grids.games.transitions import Part, PartBuilder, ProductBuilder
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling import fused, initial
from shieldgym.grids.sampling.samples import Samples, lattice, sample_cells
from shieldgym.grids.sampling.straddles import Straddles
from shieldgym.models.noise import Choice, Uniform
from shieldgym.runtime.memory import keep_freed_memory
from shieldgym.shields.monitor import Monitor

BATCH = 2**17
"""Simulations in one call: enough that threads seldom wait for the GIL, and still in cache."""
_TASKS = 32
"""A small grid is still cut into this many tasks, since a sweep can make each a long one."""
_PLAIN_BATCH = 2**12
_SLIVER_POINTS = 1024


class Task(NamedTuple):
    """A range of blocks, with the cells in them that are worth simulating."""

    first_block: int
    cells: Words


class Batch(NamedTuple):
    """Simulations of one action."""

    action: int
    samples: Samples
    noise: Floats
    outcome: Outcome


@dataclass(frozen=True)
class Sampler:
    """Simulates samples of cells, a task at a time. Each worker gets a copy."""

    problem: Problem
    samples: int
    systematic: bool
    repeats: int
    seed: int
    levels: int | None = None

    @cached_property
    def shares(self) -> Floats:
        return lattice(self.problem, self.samples)

    @cached_property
    def blocks_a_task(self) -> int:
        """The size of a task. A plain hook is seeded task by task, so workers cannot matter."""
        if self.problem.simulator.noise is not None:
            blocks = self.problem.grid.n_cells // BLOCK
            return max(min(BATCH // (BLOCK * self.shares.shape[1]), blocks // _TASKS), 1)
        calls = BLOCK * self.shares.shape[1] * self.repeats
        # A small grid is cut finer, so that a slow hook still spreads over the workers.
        return max(min(_PLAIN_BATCH // calls, self.problem.grid.n_cells // BLOCK**2), 1)

    def decide(self, span: tuple[int, int]) -> Bools:
        """Which of a span of `initial.deciding_cells` are safe in zero steps."""
        cells = initial.deciding_cells(self.problem, span)
        return initial.sampled_safe(self.problem, cells, self.samples)

    def explore(self, task: Task) -> Part:
        """The transitions of a task's cells."""
        keep_freed_memory()
        problem = self.problem
        if problem.monitor is not None:
            return self._explore_product(task, problem.monitor)
        if self._plan is not None and isinstance(problem.simulator, CompiledSimulator):
            address = problem.simulator.model.kernels.address
            if part := fused.explore(address, *self._plan, *task):
                return part
        builder = PartBuilder(task.first_block, len(task.cells), len(problem.spec.actions))
        for batch in self.batches(task, builder.vacant):
            targets = problem.judge(batch.samples.states, batch.action, batch.outcome)
            builder.add(batch.action, batch.samples.ids, targets, problem.spec.outside == "safe")
        return builder.finish()

    def _explore_product(self, task: Task, monitor: Monitor) -> Part:
        problem, vacant = self.problem, np.zeros_like(task.cells)
        all_blocks = -(-problem.grid.n_cells // BLOCK)
        builder = ProductBuilder(task.first_block, len(task.cells), monitor.table, all_blocks)
        for action, (states, ids), _, outcome in self.batches(task, vacant):
            targets = problem.judge(states, action, outcome)
            letters = problem.letters(states, action, outcome)
            builder.add_lettered(action, ids, targets, letters, problem.spec.outside == "safe")
            for steps, others in self._straddles.others(action, targets, letters):
                builder.add_lettered(action, ids[steps], targets[steps], others, False)
        builder.vacant[:] = np.tile(vacant, problem.n_modes)
        return builder.finish()

    @cached_property
    def _straddles(self) -> Straddles:
        return Straddles(self.problem, self.samples)

    @cached_property
    def _plan(self) -> tuple[fused.Plan, fused.Draws] | None:
        uneven = any(
            v.weights if isinstance(v, Choice) else not isinstance(v, Uniform)
            for v in self.problem.simulator.noise or ()
        )
        if uneven and not self.systematic:  # The fused loop only draws uniformly.
            return None
        plan = fused.plan_for(self.problem, self.shares)
        return None if plan is None else (plan, fused.draws_for(self))

    def batches(self, task: Task, vacant: Words) -> Iterator[Batch]:
        """Every simulation of a task's cells. Cells that hold no state are set in ``vacant``."""
        simulator = self.problem.simulator
        samples, empty = self._sample(bits.members(task.cells, task.first_block))
        if empty.size:
            bits.add(vacant, empty, task.first_block)
        if simulator.goal is not None:  # A safe goal is absorbing, whatever the action.
            samples = samples.where(~simulator.goal(simulator.named(samples.states)))
        with simulator.seeded([self.seed, task.first_block]):
            for action in range(len(simulator.actions)) if samples.ids.size else ():
                yield from self._simulate(samples, action)

    def _sample(self, cells: Ints) -> tuple[Samples, Ints]:
        """The cells' samples, and the cells that have none.

        A cell whose samples are all non-states may still hold a sliver of states, so a much
        denser lattice looks for one.
        """
        samples = sample_cells(self.problem, cells, self.shares)
        if len(samples.ids) == len(cells) * self.shares.shape[1]:
            return samples, cells[:0]
        missed = np.setdiff1d(cells, samples.cells)
        real_axes = max(sum(not axis.enumerated for axis in self.problem.grid.axes), 1)
        dense = lattice(self.problem, max(int(min(_SLIVER_POINTS ** (1 / real_axes), 33)), 2))
        groups = np.array_split(missed, len(missed) * dense.shape[1] // BATCH + 1)
        found = [samples, *(sample_cells(self.problem, group, dense) for group in groups)]
        samples = Samples(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))
        return samples, np.setdiff1d(missed, samples.cells)

    def _simulate(self, samples: Samples, action: int) -> Iterator[Batch]:
        """One simulation of each sample; then more of those that turned out to be random."""
        first = self._run(samples, action, 0, np.zeros(1, np.int64))
        yield first
        used = first.outcome.used
        if self.systematic:
            assert used is not None
            yield from self._sweep(samples, action, used)
        elif self.repeats > 1:
            random = samples if used is None else samples.where(used != 0)
            for draws in _in_batches(self.repeats, len(random.ids)):
                yield self._run(random, action, 0, draws)

    def _sweep(self, samples: Samples, action: int, used: Ints) -> Iterator[Batch]:
        """Try every mix of the noise variables that each sample reads.

        A mix may lead a sample into a branch that reads another variable, and then the sweep
        widens. So the result is that of sweeping all the noise from every sample.
        """
        used = used.copy()
        while variables := int(used.max()):
            chosen = used == variables
            used[chosen] = 0
            group = samples.where(chosen)
            wider = np.zeros(len(group.ids), np.uint32)
            mixes = math.prod(len(self.sweeps[i]) for i in _set_bits(variables))
            for draws in _in_batches(mixes, len(group.ids)):
                batch = self._run(group, action, variables, draws)
                yield batch
                assert batch.outcome.used is not None
                wider |= np.bitwise_or.reduce(batch.outcome.used.reshape(len(draws), -1))
            wider |= variables
            used[chosen] = np.where(wider == variables, 0, wider)

    def _run(self, samples: Samples, action: int, variables: int, draws: Ints) -> Batch:
        """Simulate the samples once for each draw: a repeat, or a mix of ``variables``."""
        if self.systematic:
            noise = self._mixes(variables, draws).repeat(len(samples.ids), axis=1)
        else:
            noise = kernels.random_noise(samples.ids, self.seed, action, draws, self.ranges, -1)
            for row, variable in enumerate(self.problem.simulator.noise or ()):
                if not isinstance(variable, Uniform):
                    noise[row] = variable.at(noise[row])
        if len(draws) > 1:
            samples = Samples(np.tile(samples.states, len(draws)), np.tile(samples.ids, len(draws)))
        outcome = self.problem.simulator.step(samples.states, action, noise)
        return Batch(action, samples, noise, outcome)

    def _mixes(self, variables: int, draws: Ints) -> Floats:
        """``(m, len(draws))`` noise. Mix 0, and every other variable, is at the lowest value."""
        mixes = np.empty((len(self.sweeps), len(draws)))
        for row, values in enumerate(self.sweeps):
            draws, level = np.divmod(draws, len(values) if variables >> row & 1 else 1)
            mixes[row] = values[level]
        return mixes

    @cached_property
    def sweeps(self) -> list[Floats]:
        return [variable.sweep(self.levels) for variable in self.problem.simulator.noise or ()]

    @cached_property
    def ranges(self) -> Floats:
        noise = self.problem.simulator.noise or ()
        ranges = [(v.low, v.high) if isinstance(v, Uniform) else (0, 1) for v in noise]
        return np.array(ranges, dtype=np.float64).reshape(-1, 2)


def _set_bits(bits: int) -> list[int]:
    return [i for i in range(bits.bit_length()) if bits >> i & 1]


def _in_batches(draws: int, samples: int) -> Iterator[Ints]:
    """The draws from 1 on, grouped so that each group's simulations about fill a batch."""
    size = max(BATCH // max(samples, 1), 1)
    for first in range(1, draws if samples else 0, size):
        yield np.arange(first, min(first + size, draws))
