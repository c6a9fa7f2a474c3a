"""Shows that a start state is lost: under some disturbance, every sequence of actions fails."""

import functools

import numpy as np

from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.adversary import BROKEN, Adversary
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.cell_program import cell_program, whole_box
from shieldgym.rollouts.model_episodes import IDLE, step_episodes
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import NotTraceable, Program

_STARTS_TRIED = 3
_MOST_STEPS, _MOST_BOXES = 500, 512
_MOST_STATES, _SIMULATIONS, _SLOW_SIMULATIONS = 4096, 2**18, 2**14


def likeliest_lost(problem: Problem, starts: Floats) -> Floats:
    """The few of ``(N, k)`` starts that fail soonest under constant actions, outliers first."""
    simulator, starts = problem.simulator, np.unique(starts, axis=0)
    if len(starts) <= _STARTS_TRIED:
        return starts
    n_actions, rng = len(simulator.actions), np.random.default_rng(0)
    states, actions = np.tile(starts.T, n_actions), np.arange(n_actions).repeat(len(starts))
    lives = np.zeros(len(starts), np.intp)
    with simulator.seeded([0]):
        for _ in range(min(_budget(problem) // len(actions), _MOST_STEPS)):
            safe, ended = step_episodes(simulator, problem.safety, states, actions, rng)
            actions[ended | ~safe] = IDLE
            lives += _MOST_STEPS * (safe & ended).reshape(n_actions, -1).sum(axis=0)
            lives += (actions != IDLE).reshape(n_actions, -1).any(axis=0)
    distances = (abs(starts - starts.mean(axis=0)) / (np.ptp(starts, axis=0) + 1e-300)).sum(axis=1)
    return starts[np.lexsort((-distances, lives))[:_STARTS_TRIED]]


def steps_to_failure(problem: Problem, start: Floats) -> int | None:
    """The steps within which every agent can be made to fail, or None if that is not shown."""
    if not problem.safety.of_states(start[:, None])[0]:
        return 0
    extremes = [variable.sweep()[[0, -1]] for variable in problem.simulator.noise or ()]
    # The agent picks the point of a range, so only boxes that span each range speak for all agents.
    n_shares = problem.spec.actions.n_shares
    ends = np.reshape(extremes[: len(extremes) - n_shares], (-1, 2))
    rows = np.arange(len(ends))
    mixes = {tuple(ends[rows, (side + rows * flip) % 2]) for side in (0, 1) for flip in (0, 1)}
    disturbances, actions = np.array(sorted(mixes)), range(len(problem.spec.actions))
    score, budget = functools.partial(_score_by_rule, problem), _budget(problem)
    for disturbance in () if n_shares else disturbances:
        adversary = Adversary(problem, score, disturbance[:, None])
        with problem.simulator.seeded([0]):
            lost = adversary.play(
                start, 0, actions, budget=budget, depth=_MOST_STEPS - 1, width=_MOST_STATES
            )
        if lost is not None:
            return len(lost.actions)
    try:
        program = cell_program(problem)
    except NotTraceable:
        return None
    found = (_by_boxes(problem, program, start, disturbance) for disturbance in disturbances)
    return next((steps for steps in found if steps is not None), None)


def _budget(problem: Problem) -> int:
    return _SLOW_SIMULATIONS if problem.simulator.noise is None else _SIMULATIONS


def _score_by_rule(
    problem: Problem, states: Floats, modes: Ints, action: int, outcome: Outcome
) -> tuple[Ints, Bools, Ints]:
    """A `Scorer` that needs no grid. A safe end of the episode, or a NaN, counts as an escape."""
    modes = problem.next_modes(states, modes, action, outcome)
    safe = problem.safety.of_steps(outcome.states, outcome.reward, outcome.terminated, outcome.info)
    safe = safe & (modes >= 0)
    escaped = np.asarray(np.isnan(outcome.states).any(axis=0))
    if outcome.terminated is not None:
        escaped |= safe & outcome.terminated
    return np.where(safe, 0, BROKEN), escaped, modes


def _by_boxes(problem: Problem, program: Program, start: Floats, disturbance: Floats) -> int | None:
    """Play on boxes that enclose every run, and merge neighbours when there are too many."""
    n_axes, box = len(problem.grid.axes), whole_box(problem)
    end = len(box) - problem.spec.actions.n_shares
    box[end - len(disturbance) : end] = disturbance[:, None]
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
