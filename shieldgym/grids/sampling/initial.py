"""The cells that are safe in zero steps (section 3.1), and the verdict on the outside (3.3)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.grids.games.bits import pack
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling.samples import lattice, place
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.workers import Workers
from shieldgym.spec.grid import Axis

_TASK_SAMPLES = 2**16
_OUTSIDE_POINTS = 20_000


def deciding_axes(problem: Problem) -> set[str]:
    """The axes on which a state's own safety can depend."""
    if problem.safety.on_states is None:
        return set(problem.grid.names)
    names = set(problem.safety.on_states.names)
    if problem.simulator.domain is not None:
        names |= problem.simulator.domain.names
    for formula in problem.spec.transform.inverse.values() if problem.spec.transform else ():
        names |= formula.names
    return names & set(problem.grid.names)


def sampled_safe(problem: Problem, cells: Ints, samples: int) -> Bools:
    """Which of the ascending ``cells`` have no unsafe sample."""
    points, ids = place(problem, cells, lattice(problem, samples, deciding_axes(problem)))
    states, real = problem.states_at(points)
    owners = np.searchsorted(cells, ids >> 32)
    if real is not None:
        # In a cell with no state among its samples, the other points are all there is to judge
        # by. A user's function is never handed one of those.
        judged = real | (~np.isin(owners, owners[real]) & (problem.safety.function is None))
        states, owners = states[:, judged], owners[judged]
    safe = np.ones(len(cells), bool)
    safe[owners[~problem.safety.of_states(states)]] = False
    return safe


def initially_safe(
    problem: Problem,
    decide: Callable[[Any, tuple[int, int]], Bools],
    samples: int,
    workers: Workers,
    progress: bool,
) -> Words:
    """A bit for each cell. Only the deciding axes are sampled; the verdict holds along the rest.

    ``decide(job, span)`` judges the cells of `deciding_cells`.
    """
    shape = _deciding_shape(problem)
    total = math.prod(shape)
    size = max(_TASK_SAMPLES // lattice(problem, samples, deciding_axes(problem)).shape[1], 1)
    spans = [(first, min(first + size, total)) for first in range(0, total, size)]
    safe = np.empty(total, bool)
    with Progress("Finding the safe cells", len(spans), progress) as bar:
        for (first, last), verdicts in zip(spans, workers.map(decide, spans), strict=True):
            safe[first:last] = verdicts
            bar.advance()
    return pack(np.broadcast_to(safe.reshape(shape), problem.grid.shape).ravel())


def deciding_cells(problem: Problem, span: tuple[int, int]) -> Ints:
    """The cells that stand for a span of the deciding axes' own grid."""
    indices = np.unravel_index(np.arange(*span), _deciding_shape(problem))
    cells: Ints = np.ravel_multi_index(indices, problem.grid.shape)
    return cells


def _deciding_shape(problem: Problem) -> tuple[int, ...]:
    deciding = deciding_axes(problem)
    return tuple(axis.cells if axis.name in deciding else 1 for axis in problem.grid.axes)


def judge_outside(problem: Problem) -> tuple[str, str]:
    """Sample around the grid, for ``out_of_bounds="auto"``. Returns the rule and the reason."""
    if problem.safety.reads_step:
        return "unsafe", "the property reads the step, so states outside cannot be judged"
    if problem.monitor is not None and problem.monitor.conditions:
        return "unsafe", "the rule follows the state over time, which no shield can do outside"
    values = [_around(problem, axis) for axis in problem.grid.axes]
    if math.prod(map(len, values)) <= _OUTSIDE_POINTS:
        mesh = np.array(np.meshgrid(*values, indexing="ij")).reshape(len(values), -1)
    else:
        rng = np.random.default_rng(0)
        mesh = np.array([rng.choice(options, _OUTSIDE_POINTS) for options in values])
    table = problem.grid.table
    mesh = mesh[:, ((mesh < table[:, :1]) | (mesh >= table[:, 1:2])).any(axis=0)]
    points = problem.blank(mesh.shape[1])
    points[problem.rows] = mesh
    states, real = problem.states_at(points)
    states = states if real is None else states[:, real]
    unsafe = np.flatnonzero(~problem.safety.of_states(states))
    if unsafe.size:
        return "unsafe", f"the state ({problem.describe(states[:, unsafe[0]])}) outside is unsafe"
    return "safe", f"none of {states.shape[1]:,} states sampled outside is unsafe"


def _around(problem: Problem, axis: Axis) -> Floats:
    """Values within an axis, just past its bounds, and up to its own length past them."""
    labels = next((v.labels for v in problem.spec.variables if v.name == axis.name), ())
    if labels:
        return np.arange(float(len(labels)))
    axis = axis.closed
    span = axis.high - axis.low
    inside = np.linspace(axis.low, np.nextafter(axis.high, axis.low), 5)
    beyond = np.array([axis.granularity / 2, span / 8, span / 2, span])
    outside = [] if axis.periodic else [axis.low - beyond, axis.high + beyond]
    values = np.concatenate([inside, *outside])
    return np.unique(np.floor(values) if axis.integer else values)
