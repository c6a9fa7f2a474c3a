"""Takes a few real steps before a proof, to test what the proof assumes."""

from typing import NamedTuple

import numpy as np

from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Floats
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.cell_program import ANY_VALUE, cell_program, whole_box
from shieldgym.models.noise import Normal, draw
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import NotTraceable, Program

_POINTS = 512


class Precheck(NamedTuple):
    program: Program
    """The problem's `cell_program`."""
    suspicious: bool
    """Whether a step gave what sampling reports as an error, such as a NaN."""


def precheck(problem: Problem) -> Precheck:
    """The program for a proof. Raises `NotTraceable` if the problem cannot be proven at all."""
    problem.simulator.program()
    for variable in problem.simulator.noise or ():
        if isinstance(variable, Normal):
            raise NotTraceable(
                f"the noise {variable.name!r} has no bounds. Ask for a bound on risk instead, "
                "as in risk=0.001 (--risk)"
            )
    return precheck_with_any_noise(problem)


def precheck_with_any_noise(problem: Problem) -> Precheck:
    """Like `precheck`, but for a bound on risk, which accepts noise with no bounds."""
    simulator, rng = problem.simulator, np.random.default_rng(0)
    program = simulator.program()
    states, trusted, suspicious = _states(problem, rng), True, False
    for action in range(len(simulator.actions)) if states.size else ():
        noise = draw(simulator.noise or (), rng, states.shape[1])
        outcome = simulator.step(states, action, noise)
        _check_agreement(problem, states, points.run(program, action, states, noise)[0], outcome)
        suspicious |= _is_suspicious(problem, outcome)
        if simulator.domain is not None:
            trusted &= bool(np.all(simulator.domain(simulator.named(outcome.states))))
    return Precheck(cell_program(problem, trusted), suspicious)


def omissions_matter(problem: Problem, program: Program) -> bool:
    """Whether an action that is fine at the omitted variables' start values fails at others."""
    n_axes, free = len(problem.grid.axes), np.tile(whole_box(problem), (_POINTS, 1, 1))
    free[:, :n_axes] = _coordinates(problem, np.random.default_rng(0)).T[:, :, None]
    pinned = free.copy()
    for row, value in enumerate(problem.omitted.values(), n_axes):
        pinned[:, row] = value
    for action in range(len(problem.spec.actions)) if problem.omitted else ():
        failures = []
        for boxes in (pinned, free):
            images = images_of(program, action, boxes)
            fails = images.bad | images.unknown
            if problem.spec.outside == "unsafe":
                fails[images.owners[(abs(images.bounds) > ANY_VALUE**0.5).any(axis=(1, 2))]] = True
            failures.append(fails)
        if not failures[0].all() and failures[1].all():
            return True
    return False


def _coordinates(problem: Problem, rng: np.random.Generator) -> Floats:
    """``(d, N)`` points of the grid. Many are in its outermost cells."""
    rows = []
    for axis in problem.grid.axes:
        cells = (rng.uniform(-0.1, 1.1, _POINTS) * axis.cells).astype(int).clip(0, axis.cells - 1)
        shares = 0.0 if axis.integer else rng.uniform(0.01, 0.99, _POINTS)
        rows.append(axis.closed.low + (cells + shares) * axis.granularity)
    return np.array(rows)


def _states(problem: Problem, rng: np.random.Generator) -> Floats:
    """Safe states of the grid, from which a run goes on."""
    simulator, blank = problem.simulator, problem.blank(_POINTS)
    blank[problem.rows] = _coordinates(problem, rng)
    states, real = problem.states_at(blank)
    states = states if real is None else states[:, real]
    states = states[:, problem.safety.of_states(states)]
    if simulator.goal is not None:
        states = states[:, ~simulator.goal(simulator.named(states))]
    return np.ascontiguousarray(states)


def _check_agreement(problem: Problem, states: Floats, read: Floats, outcome: Outcome) -> None:
    """Guard against Python, which traced the step, and numba taking its code differently."""
    read = read[: len(states)]
    agrees = np.isclose(read, outcome.states, 1e-9, 1e-12) | np.isnan(read)
    if not agrees.all():
        raise NotTraceable(
            "on intervals the model does not do what it does compiled, from state "
            f"({problem.describe(states[:, agrees.all(axis=0).argmin()])}). Keep `dynamics` "
            "pure, and use only the operations that docs/environments.md lists"
        )


def _is_suspicious(problem: Problem, outcome: Outcome) -> bool:
    coordinates = problem.coordinates(outcome.states)
    going = True if outcome.terminated is None else ~outcome.terminated
    wrong = np.isnan(coordinates).any(axis=0)
    for axis, values in zip(problem.grid.axes, coordinates[problem.rows], strict=True):
        if axis.integer:
            wrong |= values != np.floor(values)
        if problem.must_stay_inside and not axis.periodic:
            leaves = (values < axis.low) | (values >= axis.high)
            safe = problem.safety.of_steps(
                outcome.states, outcome.reward, outcome.terminated, outcome.info
            )
            wrong |= leaves & (going | ~safe)
    return bool(wrong.any())
