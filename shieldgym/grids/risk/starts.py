"""The start states from which a bound on risk has to hold, as states of its game."""

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem

_WIDENING = 0.05
"""Drawn starts miss the ends of their range by more than this share only 1 time in 700."""


def listed_starts(problem: Problem) -> Floats | None:
    """All of the start states, if the model lists them and ``reset`` keeps to that list."""
    listed = problem.simulator.listed_starts
    return (
        listed if listed is not None and np.isin(problem.simulator.starts, listed).all() else None
    )


def start_cells(problem: Problem) -> Ints:
    """The cells of the start states that are known."""
    listed = listed_starts(problem)
    starts = (problem.simulator.starts if listed is None else listed).T
    if not starts.size:
        raise ShieldGymError(
            "A bound on risk holds from the start states, but the environment does not show its "
            "state. Keep it in `state`, or pass state=."
        )
    cells, safe = problem.cells_of(starts), problem.safety.of_states(starts)
    if not safe.all():
        raise ShieldGymError(
            f"The start state ({problem.describe(starts[:, safe.argmin()])}) is unsafe already, so "
            "its risk is 1. Check `safe`."
        )
    if cells.min() < 0:
        raise ShieldGymError(
            f"The start state ({problem.describe(starts[:, cells.argmin()])}) is outside the grid, "
            "where no risk can be bounded. Widen the bounds."
        )
    return np.unique(cells).astype(np.int64)


def nearby_cells(problem: Problem) -> Ints:
    """The cells in a box around the drawn starts, where those that were not drawn should be."""
    points = problem.coordinates(problem.simulator.starts.T.copy())[problem.rows]
    _, draws = np.unique(points, axis=1, return_counts=True)
    if listed_starts(problem) is not None or draws.min() > 1:  # Every start came up twice.
        return np.empty(0, np.int64)
    spans = []
    for axis, values in zip(problem.grid.axes, points, strict=True):
        wrapped = np.array([axis.wrap(value) for value in values.tolist()])
        ends = np.array([wrapped.min(), wrapped.max()]) + axis.integer / 2
        ends += np.array([-_WIDENING, _WIDENING]) * np.ptp(wrapped)
        first, last = np.searchsorted(axis.edges[1:-1], ends, side="right")
        spans.append(np.arange(first, last + 1))
    return np.ravel_multi_index(np.ix_(*spans), problem.grid.shape).ravel()


def as_ranges(problem: Problem, cells: Ints) -> list[int]:
    """Cells as the shield's grid numbers them: where each run of them begins, and where it ends."""
    indices = np.unravel_index(cells, problem.grid.shape)
    in_order = [indices[problem.order.index(axis)] for axis in range(len(indices))]
    numbers = np.ravel_multi_index(in_order, problem.spec.grid.shape)
    bounds: list[int] = np.setxor1d(numbers, numbers + 1).tolist()
    return bounds
