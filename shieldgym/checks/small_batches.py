"""Steps a model in small batches, for which compiling a kernel would take too long."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.problem import Problem
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.program import NotTraceable

Stepper = Callable[[Floats, int, Floats], Outcome]


def states_in(problem: Problem, cells: Ints, shares: Floats) -> tuple[Floats, Bools]:
    """``(k, N)`` states at ``(d, N)`` shares of cells of the spec's grid, and which are real."""
    spec, found = problem.spec, problem.blank(len(cells))
    indices = np.unravel_index(cells, spec.grid.shape)
    for row, axis, index, share in zip(spec.columns, spec.grid.axes, indices, shares, strict=True):
        low, high = axis.sampled_edges[index], axis.sampled_edges[index + 1]
        found[row] = low if axis.enumerated else low + share * (high - low)
    states, real = problem.states_at(found)
    return states, np.ones(len(cells), bool) if real is None else real


def stepper(simulator: Simulator) -> Stepper:
    """The simulator's step: by its program, if it is a compiled model that has one."""
    if simulator.way == "compiled":
        with contextlib.suppress(NotTraceable):
            program = simulator.program()

            def step(states: Floats, action: int, noise: Floats) -> Outcome:
                outputs, used = points.run(program, action, states, noise)
                if np.isnan(outputs).any():  # A path that could not be traced gives NaN.
                    return simulator.step(states, action, noise)
                return Outcome(outputs[:-2], outputs[-2], outputs[-1] != 0, used)

            return step
    return simulator.step


def step_each(step: Stepper, states: Floats, actions: Ints, noise: Floats) -> Outcome:
    """Step ``(k, N)`` states, each with its own action. A reward that is not given is NaN."""
    count = len(actions)
    after, reward = np.empty(states.shape), np.full(count, np.nan)
    ended, used = np.zeros(count, bool), np.zeros(count, np.uint32)
    wholes: list[Any] = [after, reward, ended, used, None]
    for action in np.bincount(actions).nonzero()[0].tolist():
        own = (actions == action).nonzero()[0]
        outcome = step(states.take(own, axis=1), action, noise.take(own, axis=1))
        if outcome.info is not None and wholes[-1] is None:
            wholes[-1] = np.empty((len(outcome.info), count))
        for whole, part in zip(wholes, outcome, strict=True):
            if part is not None:
                whole[..., own] = part
    return Outcome(*wholes)
