"""The search for leaks: allowed steps from safe states that do not end in one.

A third of the budget is a uniform sample, from which a confidence bound follows. The rest is
aimed: at the cells on the border between two masks, and at the cells that the uniform sample
saw step onto the rim of the safe set. Aimed steps favour the corners of cells and the extremes
of the noise, and vary the variables that the grid omits.

Under a rule over time, each state of the monitor has its own cells, numbered one map after another.
A step that starts a recovery plan follows it to its end.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.shield_and_model import ShieldAndModel
from shieldgym.grids.games.edges import FINISHED
from shieldgym.grids.sampling.samples import share_range
from shieldgym.models.noise import noise_at
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.resources import Resources
from shieldgym.shields.plans import Plans
from shieldgym.wrappers.choices import random_allowed

COMPILED_BUDGET, PLAIN_BUDGET = 10_000_000, 200_000
_COMPILED_BATCH, _PLAIN_BATCH = 2**15, 2**11
_AT_AN_END = 0.7
"""How often an aimed step puts a coordinate, or a noise variable, at one of its two ends."""
_FRUITLESS_DRAWS = 20
_UNIFORM, _BORDER, _NEAR = range(3)


class Leaks(NamedTuple):
    """Failed steps; the last axis of each array runs over them."""

    cells: Ints
    states: Floats
    actions: Ints
    noise: Floats
    successors: Floats
    unsafe_start: Bools
    """Whether the state itself breaks the property."""
    unsafe_end: Bools
    memory: Floats

    def at(self, index: Any) -> Any:
        """Some of the leaks; or a single one, if the index is a number."""
        return Leaks._make(array[..., index] for array in self)


class _Batch(NamedTuple):
    leaks: Leaks
    steps: int
    near_misses: Ints
    """The cells from which a step ended on the rim of the safe set."""


class SearchResult(NamedTuple):
    leaks: Leaks
    steps: int
    uniform_steps: int
    uniform_leaks: int
    suspects: Ints


@dataclass(frozen=True)
class _Search:
    """Tries batches of transitions. Each worker gets a copy."""

    paired: ShieldAndModel
    safe_cells: Ints
    border: Ints
    rim: Bools

    @classmethod
    def of(cls, paired: ShieldAndModel) -> "_Search":
        labels = paired.labels
        safe = paired.shield.allows_any[labels]
        border = _beside_another(labels, paired).ravel()
        rim = (_beside_another(safe, paired) & safe).ravel()
        # On a made-up grid, any cell may hold a safe sliver that its middle misses.
        candidates = safe.ravel() | (not paired.on_own_grid)
        return cls(paired, np.flatnonzero(candidates), np.flatnonzero(border & candidates), rim)

    def attempt(self, task: tuple[tuple[int, ...], int, Ints | None]) -> _Batch:
        """Try ``count`` steps: uniform ones, or aimed ones in the given cells."""
        key, count, aimed = task
        rng = np.random.default_rng(key)
        found: list[_Batch] = []
        with self.paired.problem.simulator.seeded(key):
            # Points that are not states, or are goals, do not count, so others are drawn.
            for _ in range(_FRUITLESS_DRAWS):
                pool = self.safe_cells if aimed is None else aimed
                missing = count - sum(batch.steps for batch in found)
                first_pass = aimed is not None and not found
                cells = pool if first_pass else pool[rng.integers(len(pool), size=missing)]
                found += self._try(cells, aimed is not None, rng)
                if sum(batch.steps for batch in found) >= count:
                    break
        return _merged(found, self.paired)

    def _vary_omitted(self, states: Floats, rng: np.random.Generator) -> None:
        """Give omitted variables other values: from their usual range, or from start states."""
        problem, count = self.paired.problem, states.shape[1]
        for row, variable in enumerate(problem.spec.variables):
            if variable.name not in problem.omitted or problem.spec.transform is not None:
                continue
            if variable.low is not None and variable.high is not None:
                values = rng.uniform(variable.low, variable.high + variable.discrete, count)
                states[row] = np.floor(values) if variable.discrete else values
            elif len(problem.simulator.starts):
                states[row] = rng.choice(problem.simulator.starts[:, row], count)

    def _try(self, cells: Ints, aimed: bool, rng: np.random.Generator) -> Iterator[_Batch]:
        problem, shield = self.paired.problem, self.paired.shield
        maps, places = np.divmod(cells, problem.grid.n_cells)
        memory, simulator = self.paired.memories[maps], problem.simulator
        least, most = share_range(problem)
        shares = least + _shares(rng, len(problem.grid.axes), len(cells), aimed) * (most - least)
        states, real = self.paired.states_in(places, shares)
        if aimed:
            self._vary_omitted(states, rng)
        labels = shield.labels_at(states.T, memory)
        usable = shield.allows_any[labels] & (labels >= 0) & (True if real is None else real)
        if simulator.goal is not None:
            usable &= ~simulator.goal(simulator.named(states))
        actions = np.where(usable, random_allowed(shield.masks.take(labels, axis=0), rng), -1)
        # On the way a run may start a fresh plan, again and again, so its steps are limited.
        plans = [register for register in shield.spec.memory if isinstance(register, Plans)]
        for time in range(max((register.longest for register in plans), default=1)):
            planned, counted = np.full(len(cells), -1), time == 0
            for action in np.flatnonzero(np.bincount(actions + 1)[1:]).tolist():
                chosen = np.flatnonzero(actions == action)
                own, before, held = cells[chosen], states.take(chosen, axis=1), memory[chosen]
                declared = simulator.noise or ()
                noise = noise_at(declared, _shares(rng, len(declared), len(own), aimed))
                after, targets, following, unsafe, lost = self.paired.try_steps(
                    before, held, action, noise
                )
                unsafe_start = ~problem.safety.of_states(before)
                failed, taken = unsafe_start | unsafe | lost, np.full(len(own), action)
                steps = Leaks(own, before, taken, noise, after, unsafe_start, unsafe, held.T)
                first_cells = maps[chosen] * problem.grid.n_cells
                close = self.rim.take(first_cells + targets, mode="clip") & (targets >= 0)
                yield _Batch(steps.at(np.flatnonzero(failed)), len(own) * counted, own[close])
                for register, values in zip(shield.spec.memory, following.T, strict=True):
                    if isinstance(register, Plans):
                        states[:, chosen], memory[chosen] = after, following
                        next_actions = register.actions[values.astype(np.intp)]
                        planned[chosen] = np.where(failed | (targets == FINISHED), -1, next_actions)
            actions = planned


def default_budget(paired: ShieldAndModel) -> int:
    return COMPILED_BUDGET if paired.problem.simulator.way == "compiled" else PLAIN_BUDGET


def search(
    paired: ShieldAndModel,
    budget: int,
    key: tuple[int, ...],
    resources: Resources,
    suspects: Ints | None = None,
    hurry: bool = False,
) -> SearchResult:
    """Try ``budget`` transitions.

    ``suspects`` are the cells in which earlier searches had near misses. In a ``hurry``, they
    go first, and the search ends with the first of its three parts that finds a leak.
    """
    job = _Search.of(paired)
    size = _COMPILED_BATCH if paired.problem.simulator.way == "compiled" else _PLAIN_BATCH
    suspects = np.empty(0, np.int64) if suspects is None else suspects
    suspects, nothing = suspects[np.isin(suspects, job.safe_cells)], _merged([], paired)
    if not len(job.safe_cells):
        return SearchResult(nothing.leaks, 0, 0, 0, suspects)
    with (
        resources.pool(job, paired.problem.threaded) as pool,
        Progress("Searching for leaks", budget, resources.progress) as bar,
    ):

        def run(phase: int, steps: int, cells: Ints | None) -> _Batch:
            tasks, found = [], []
            for first in range(0, steps, size):
                count = min(size, steps - first)
                # Aimed steps go round their cells in turn, so that none is left out.
                turn = (
                    None
                    if cells is None
                    else cells.take(np.arange(first, first + count) % len(cells))
                )
                tasks.append(((*key, phase, first), count, turn))
            for batch in pool.map(_Search.attempt, tasks):
                found.append(batch._replace(near_misses=np.unique(batch.near_misses)))
                bar.advance(batch.steps)
            return _merged(found, paired)

        rng, found = np.random.default_rng(key), {}
        for phase in (_NEAR, _BORDER, _UNIFORM) if hurry else (_UNIFORM, _BORDER, _NEAR):
            cells = None
            if phase != _UNIFORM:
                cells = job.border if phase == _BORDER else suspects
                cells = rng.permutation(cells if len(cells) else job.safe_cells)
            found[phase] = run(phase, (budget + 2 - phase) // 3, cells)
            suspects = np.union1d(suspects, found[phase].near_misses)
            if hurry and len(found[phase].leaks.cells):
                break
    total, uniform = _merged(list(found.values()), paired), found.get(_UNIFORM, nothing)
    return SearchResult(total.leaks, total.steps, uniform.steps, len(uniform.leaks.cells), suspects)


def _shares(rng: np.random.Generator, rows: int, count: int, aimed: bool) -> Floats:
    shares = rng.random((rows, count))
    if aimed:  # Stretching and clipping puts a share of the draws at each end.
        shares = np.clip((shares - _AT_AN_END / 2) / (1 - _AT_AN_END), 0, 1)
    return shares


def _beside_another(values: Ints | Bools, paired: ShieldAndModel) -> Bools:
    """The cells with a neighbour of another value, or on a bound that must not be crossed."""
    marked = np.zeros(values.shape, bool)
    closed = paired.problem.spec.outside == "unsafe"
    for i, axis in enumerate(paired.problem.grid.axes, 1):
        if axis.integer and axis.cells <= 2:  # Its values are modes, and not neighbours.
            continue
        along, marks = np.moveaxis(values, i, 0), np.moveaxis(marked, i, 0)
        differs = along[1:] != along[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
        marks[[0, -1]] |= along[0] != along[-1] if axis.periodic else closed
    return marked


def _merged(found: list[_Batch], paired: ShieldAndModel) -> _Batch:
    problem = paired.problem
    none, size = np.empty(0, np.int64), len(problem.spec.names)
    states, noise = np.empty((size, 0)), np.empty((len(problem.simulator.noise or ()), 0))
    flags, memory = none.astype(bool), np.empty((len(paired.shield.spec.memory), 0))
    empty = Leaks(none, states, none, noise, states, flags, flags, memory)
    columns = zip(empty, *(batch.leaks for batch in found), strict=True)
    return _Batch(
        Leaks(*(np.concatenate(arrays, axis=-1) for arrays in columns)),
        sum(batch.steps for batch in found),
        np.concatenate([none, *(batch.near_misses for batch in found)]),
    )
