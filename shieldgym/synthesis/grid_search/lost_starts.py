"""Shows that a start state is really lost: under some luck, every choice of actions fails."""

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.cell_program import cell_program, whole_box
from shieldgym.models.noise import draw
from shieldgym.shields.memory import Step
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import NotTraceable, Program

_STARTS_TRIED = 3
_MOST_STEPS, _MOST_BOXES = 500, 512
_MOST_STATES, _SIMULATIONS, _SLOW_SIMULATIONS = 4096, 2**18, 2**14


def likeliest_lost(problem: Problem, starts: Floats) -> Floats:
    """A few of ``(N, k)`` starts: those that fail soonest under every fixed action, or odd ones."""
    simulator, starts = problem.simulator, np.unique(starts, axis=0)
    if len(starts) <= _STARTS_TRIED:
        return starts
    runs = [np.ascontiguousarray(starts.T) for _ in range(len(simulator.actions))]
    going, lives = np.ones((len(runs), len(starts)), bool), np.zeros(len(starts), np.intp)
    rng = np.random.default_rng(0)
    left = _SLOW_SIMULATIONS if simulator.noise is None else _SIMULATIONS
    with simulator.seeded([0]):
        for _ in range(min(left // going.size, _MOST_STEPS)):
            for action, own in ((a, own) for a, own in enumerate(going) if own.any()):
                states = runs[action].compress(own, axis=1)
                noise = draw(simulator.noise or (), rng, states.shape[1])
                after, reward, ended, _ = simulator.step(states, action, noise)
                runs[action][:, own], safe = after, problem.safety.of_steps(after, reward, ended)
                if ended is not None:
                    lives[own] += _MOST_STEPS * (safe & ended)
                own[own.copy()] = safe if ended is None else safe & ~ended
            lives += going.any(axis=0)
    oddness = (abs(starts - starts.mean(axis=0)) / (np.ptp(starts, axis=0) + 1e-300)).sum(axis=1)
    return starts[np.lexsort((-oddness, lives))[:_STARTS_TRIED]]


def steps_to_failure(problem: Problem, start: Floats) -> int | None:
    """Within how many steps every agent can be made to fail; None if that is not shown."""
    if not problem.safety.of_states(start[:, None])[0]:
        return 0
    extremes = [variable.sweep()[[0, -1]] for variable in problem.simulator.noise or ()]
    ends = np.reshape(extremes, (-1, 2))
    rows = np.arange(len(ends))
    lucks = {tuple(ends[rows, (side + rows * flip) % 2]) for side in (0, 1) for flip in (0, 1)}
    for luck in map(np.array, sorted(lucks)):
        if (steps := _by_states(problem, start, luck)) is not None:
            return steps
    try:
        program = cell_program(problem)
    except NotTraceable:
        return None
    found = (_by_boxes(problem, program, start, np.array(luck)) for luck in sorted(lucks))
    return next((steps for steps in found if steps is not None), None)


def _by_states(problem: Problem, start: Floats, luck: Floats) -> int | None:
    """Follow every run, while there are few. A column is a state, and then its mode."""
    simulator, monitor = problem.simulator, problem.monitor
    runs = np.append(start, 0.0)[:, None]
    left = _SLOW_SIMULATIONS if simulator.noise is None else _SIMULATIONS
    with simulator.seeded([0]):
        for steps in range(1, _MOST_STEPS):
            states, following = np.ascontiguousarray(runs[:-1]), []
            count = states.shape[1]
            if (left := left - count * len(simulator.actions)) < 0 or count > _MOST_STATES:
                return None
            for action in range(len(simulator.actions)):
                after, reward, ended, _ = simulator.step(
                    states, action, np.tile(luck[:, None], count)
                )
                safe, modes = problem.safety.of_steps(after, reward, ended), runs[-1]
                ended = np.zeros(count, bool) if ended is None else ended
                if monitor is not None:
                    reward = np.zeros(count) if reward is None else reward
                    step = Step(states.T, np.full(count, action), after.T, reward, ended)
                    modes = monitor.outcomes(modes, step).astype(np.float64)
                safe = safe & (modes >= 0)
                if (safe & ended).any() or np.isnan(after).any():
                    return None
                following.append(np.vstack([after, modes])[:, safe])
            before, runs = runs, np.unique(np.hstack(following), axis=1)
            if not runs.size:
                return steps
            if np.array_equal(before, runs):
                return None
    return None


def _by_boxes(problem: Problem, program: Program, start: Floats, luck: Floats) -> int | None:
    """Follow boxes that hold every run, and merge neighbours when there are too many."""
    n_axes, box = len(problem.grid.axes), whole_box(problem)
    box[len(box) - len(luck) :] = luck[:, None]
    bounds = problem.coordinates(start[:, None].copy())[problem.rows].repeat(2, axis=1)[None]
    modes: Ints = np.zeros(1, np.intp)
    for steps in range(1, _MOST_STEPS):
        boxes, found = np.tile(box, (len(bounds), 1, 1)), []
        boxes[:, :n_axes] = bounds
        for action in range(len(problem.spec.actions)):
            images = images_of(program, action, boxes)
            following = modes[images.owners]
            if problem.monitor is not None:
                following = problem.monitor.table[following, action, images.tags >> 1]
            kept = following >= 0
            if images.unknown.any() or images.harmless.any() or (images.tags[kept] & 1).any():
                return None
            found.append((images.bounds[kept], following[kept]))
        bounds, modes = (np.concatenate(parts) for parts in zip(*found, strict=True))
        if not len(bounds):
            return steps
        bounds, modes = _merged(bounds, modes)
    return None


def _merged(bounds: Floats, modes: Ints) -> tuple[Floats, Ints]:
    if len(bounds) <= _MOST_BOXES:
        return bounds, modes
    middles, side = bounds.mean(axis=2), int(_MOST_BOXES ** (1 / bounds.shape[1]))
    shares = (middles - middles.min(axis=0)) / (np.ptp(middles, axis=0) + 1e-300)
    keys = modes.astype(np.int64)
    for column in np.minimum(shares * side, side - 1).astype(np.int64).T:
        keys = keys * side + column
    order = np.argsort(keys)
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    lows = np.minimum.reduceat(bounds[order, :, 0], firsts)
    highs = np.maximum.reduceat(bounds[order, :, 1], firsts)
    return np.stack([lows, highs], axis=2), modes[order][firsts]
