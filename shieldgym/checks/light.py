"""Lookups and model steps for small batches. None compiles a kernel, which would take longer."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.abstraction.problem import Problem
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.programs import points
from shieldgym.programs.program import Unreadable
from shieldgym.reading.simulator import Outcome, Simulator
from shieldgym.shields.base import Shield
from shieldgym.shields.frame import Frame
from shieldgym.shields.grid import GridShield

OUTSIDE, INVALID = -2, -1

Stepper = Callable[[Floats, int, Floats], Outcome]


def cells_at(frame: Frame, states: Floats, memory: Floats | None = None) -> Ints:
    """The cell of each of ``(N, k)`` states in the frame's grid, or `OUTSIDE` or `INVALID`."""
    extended = frame.extend(states, memory)
    cells, outside = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
    invalid = np.isnan(extended).any(axis=1)
    for column, axis in zip(frame.columns, frame.grid.axes, strict=True):
        values = extended[:, column]
        if axis.periodic:
            values = np.array([axis.wrap(value) for value in values.tolist()])
            invalid |= np.isnan(values)
        index = axis.edges.searchsorted(values, "right") - 1
        outside |= index.view(np.uint64) >= axis.cells
        cells = cells * axis.cells + index
    cells[outside] = OUTSIDE
    cells[invalid] = INVALID
    return cells


def look(shield: Shield, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
    """What `Shield.look` gives."""
    if not isinstance(shield, GridShield):
        return shield.look(states, memory)
    cells = cells_at(shield.frame, states, memory)
    labels = np.where(cells < 0, cells, shield.labels.ravel().take(cells, mode="clip"))
    masks = shield.masks.take(labels, axis=0)
    for register, values in zip(shield.frame.memory, memory.T, strict=True):
        masks = register.allow(values, labels, masks)
    return labels, masks


def states_in(problem: Problem, cells: Ints, shares: Floats) -> tuple[Floats, Bools]:
    """``(k, N)`` states at ``(d, N)`` shares of cells of the frame's grid, and which are real."""
    frame, found = problem.frame, problem.blank(len(cells))
    indices = np.unravel_index(cells, frame.grid.shape)
    for row, axis, index, share in zip(
        frame.columns, frame.grid.axes, indices, shares, strict=True
    ):
        low, high = axis.edges[index], axis.edges[index + 1]
        found[row] = low if axis.integer else low + share * (high - low)
    states, real = problem.states_at(found)
    return states, np.ones(len(cells), bool) if real is None else real


def stepper(simulator: Simulator) -> Stepper:
    """The simulator's step: by its program, if it is a compiled model that has one."""
    if simulator.way == "compiled":
        with contextlib.suppress(Unreadable):
            program = simulator.program()

            def step(states: Floats, action: int, noise: Floats) -> Outcome:
                outputs, used = points.run(program, action, states, noise)
                if np.isnan(outputs).any():  # A path that could not be read.
                    return simulator.step(states, action, noise)
                return Outcome(outputs[:-2], outputs[-2], outputs[-1] != 0, used)

            return step
    return simulator.step


def step_each(step: Stepper, states: Floats, actions: Ints, noise: Floats) -> Outcome:
    """Step ``(k, N)`` states, each with its own action. A reward that is not given is NaN."""
    count = len(actions)
    after, reward = np.empty(states.shape), np.full(count, np.nan)
    ended, used = np.zeros(count, bool), np.zeros(count, np.uint32)
    wholes: tuple[Any, ...] = after, reward, ended, used
    for action in np.bincount(actions).nonzero()[0].tolist():
        own = (actions == action).nonzero()[0]
        outcome = step(states.take(own, axis=1), action, noise.take(own, axis=1))
        for whole, part in zip(wholes, outcome, strict=True):
            if part is not None:
                whole[..., own] = part
    return Outcome(after, reward, ended, used)
