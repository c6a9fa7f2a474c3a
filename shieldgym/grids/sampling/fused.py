"""The fast path of `Sampler.explore`: a whole task in one compiled call, a block at a time.

A block's samples stay in the nearest cache, and threads never wait for the GIL. The model comes
as a function pointer, so this compiles once for all models. On anything unusual it gives up, and
the general path does the task, or raises the error. Both give the same transitions.

This repeats the general path's sweep of the noise. It is kept because that path takes up to a third
longer, mostly in merging the edges of many draws. docs/performance.md has the figures.
"""

from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.simulator import CompiledSimulator
from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.grids import kernels
from shieldgym.grids.games import edges
from shieldgym.grids.games.edges import BLOCK, FINISHED, SLOTS, gather
from shieldgym.grids.games.transitions import Part
from shieldgym.grids.kernels import cell_bounds, locate, place_samples, random_noise
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling import conditions
from shieldgym.grids.sampling.conditions import ConditionCode, holds, to_program
from shieldgym.models import lowering
from shieldgym.models.lowering import call_advance
from shieldgym.models.noise import Choice
from shieldgym.runtime.jit import kernel_using
from shieldgym.spec.expression import Expression

_kernel = kernel_using(conditions, edges, kernels, lowering)
_NO_CODE = ConditionCode(np.empty((0, 3), np.int64), np.empty(0))


class Draws(NamedTuple):
    """The noise: row i of ``values`` has ``counts[i]`` to sweep, or to pick from at random."""

    systematic: bool
    repeats: int
    seed: int
    ranges: Floats
    values: Floats
    counts: Ints


class Plan(NamedTuple):
    """A problem as arrays and numbers, which a kernel can take."""

    constants: Floats
    n_actions: int
    axes: Floats
    rows: Ints
    shares: Floats
    blank: Floats
    outside_is_safe: bool
    must_stay_inside: bool
    safe: ConditionCode
    goal: ConditionCode
    domain: ConditionCode


def plan_for(problem: Problem, shares: Floats) -> Plan | None:
    """The plan, if the problem suits this path."""
    simulator, safety = problem.simulator, problem.safety
    plain = problem.spec.transform is None and safety.function is None and not safety.reads_step
    plain = plain and not any(axis.integer for axis in problem.grid.open_axes)
    if not isinstance(simulator, CompiledSimulator) or not plain:
        return None

    def program(condition: Expression | None) -> ConditionCode | None:
        return _NO_CODE if condition is None else to_program(condition, problem.spec.names)

    safe, goal, domain = map(program, (safety.expression, simulator.goal, simulator.domain))
    constants = lowering.flatten(simulator.model.constants)
    if safe is None or goal is None or domain is None or constants is None:
        return None
    grid = problem.grid.table, problem.rows, shares, problem.blank(1).ravel()
    rules = problem.spec.outside == "safe", problem.must_stay_inside
    return Plan(constants, len(simulator.actions), *grid, *rules, safe, goal, domain)


def draws_for(sampler: Any) -> Draws:
    noise = sampler.problem.simulator.noise
    picks = [variable.values if isinstance(variable, Choice) else () for variable in noise]
    rows = sampler.sweeps if sampler.systematic else picks
    values = np.zeros((len(rows), max(map(len, rows), default=0)))
    for row, entries in zip(values, rows, strict=True):
        row[: len(entries)] = entries
    counts = np.array([len(entries) for entries in rows], np.int64)
    return Draws(sampler.systematic, sampler.repeats, sampler.seed, sampler.ranges, values, counts)


def explore(address: int, plan: Plan, draws: Draws, first_block: int, cells: Words) -> Part | None:
    """The transitions of a range of blocks, or None if the general path has to find them."""
    counts = np.zeros(len(cells) * plan.n_actions, np.int32)
    violating = np.zeros((plan.n_actions, len(cells)), np.uint64)
    done, starts, masks = _explore(address, plan, draws, first_block, cells, counts, violating)
    return Part(counts, starts, masks, violating, np.zeros_like(cells)) if done else None


@_kernel
def _noise(draws: Draws, ids: Ints, action: int, variables: int, draw: int) -> Floats:
    """The noise of a repeat or a mix, as `Sampler` defines them, but only of ``variables``."""
    if draws.systematic:
        noise = np.empty((len(draws.counts), len(ids)))
        for row in range(len(noise)):
            levels = draws.counts[row] if variables >> row & 1 else 1
            noise[row].fill(draws.values[row, draw % levels])
            draw //= levels
        return noise
    noise = random_noise(ids, draws.seed, action, np.full(1, draw), draws.ranges, variables)
    for row in range(len(noise)):
        shares, count = noise[row], draws.counts[row]
        for i in range(len(ids) * (count > 0)):
            shares[i] = draws.values[row, min(int(shares[i] * count), count - 1)]
    return noise


@_kernel
def _n_draws(draws: Draws, variables: int) -> int:
    if not draws.systematic:
        return draws.repeats if variables else 1
    mixes = 1
    for row in range(len(draws.counts)):
        mixes *= draws.counts[row] if variables >> row & 1 else 1
    return mixes


@_kernel
def _samples(plan: Plan, block: int, lanes: np.uint64) -> tuple[Floats, Ints]:
    cells, size = np.empty(BLOCK, np.int64), 0
    for lane in range(BLOCK):
        cells[size] = block * BLOCK + lane
        size += lanes >> np.uint64(lane) & np.uint64(1) != 0
    states = np.empty((len(plan.blank), size * plan.shares.shape[1]))
    for row in range(len(states) * (len(plan.rows) < len(states))):
        states[row].fill(plan.blank[row])
    bounds = cell_bounds(plan.axes, cells[:size])
    return states, place_samples(bounds, cells[:size], plan.shares, plan.rows, states)


@_kernel
def _explore(
    address: int,
    plan: Plan,
    draws: Draws,
    first_block: int,
    cells: Words,
    counts: Ints,
    violating: Words,
) -> tuple[bool, Ints, Words]:
    starts, masks = np.empty(SLOTS, np.uint32), np.empty(SLOTS, np.uint64)
    slots, count, nowhere = np.zeros(SLOTS, np.uint32), 0, np.zeros(0, np.bool_)
    has_goal, lately = len(plan.goal.steps) > 0, np.zeros(plan.n_actions, np.int64)
    successors, used, idle = np.empty((0, 0)), np.empty(0, np.uint32), np.empty((0, 0))
    for block in np.flatnonzero(cells):
        states, ids = _samples(plan, first_block + int(block), cells[block])
        if len(plan.domain.steps) and not _everywhere(holds(plan.domain, states)):
            return False, starts, masks
        arrived = holds(plan.goal, states) if has_goal else nowhere
        if len(used) != len(ids):
            successors, used = np.empty_like(states), np.empty(len(ids), np.uint32)
            idle = _noise(draws, ids, 0, 0, 0)
        for action in range(plan.n_actions * (not (has_goal and _everywhere(arrived)))):
            # Random noise is drawn only for the variables that the block before read.
            first, variables, draw = count, 0 if draws.systematic else lately[action], 0
            while draw < _n_draws(draws, variables):
                noise = _noise(draws, ids, action, variables, draw) if variables else idle
                if not call_advance(
                    address, states, action, noise, plan.constants, successors, used
                ):
                    return False, starts, masks
                lately[action] = _union(used)
                if lately[action] & ~variables:
                    # More is read than was varied. A sweep's mixes are now numbered anew, and a
                    # random draw was not the true one.
                    variables |= lately[action]
                    draw = 0 if draws.systematic else draw
                    continue
                ended = holds(plan.goal, successors) if has_goal else nowhere
                safe = holds(plan.safe, successors)
                targets, met = locate(successors, plan.rows, plan.axes, safe, ended)
                if met & 1 or (met & 2 and plan.must_stay_inside):
                    return False, starts, masks
                for i in range(len(arrived)):
                    targets[i] = FINISHED if arrived[i] else targets[i]
                if count + len(ids) >= len(starts):
                    size = 2 * (count + len(ids))
                    starts, masks = _grown(starts, size), _grown(masks, size)
                own = first, count, slots, starts, masks
                count, lanes = gather(ids, targets, plan.outside_is_safe, *own)
                violating[action, block] |= lanes
                draw += 1
            counts[block * plan.n_actions + action] = count - first
    return True, starts[:count].copy(), masks[:count].copy()


@_kernel
def _everywhere(flags: Bools) -> bool:
    """``flags.all()``, without the early exit that keeps it from being vectorised."""
    result = True
    for i in range(len(flags)):
        result &= flags[i]
    return result


@_kernel
def _union(used: Ints) -> int:
    bits = np.uint32(0)
    for i in range(len(used)):
        bits |= used[i]
    return int(bits)


@_kernel
def _grown(array: Any, size: int) -> Any:
    grown = np.empty(size, array.dtype)
    for i in range(len(array)):
        grown[i] = array[i]
    return grown
