"""Systematic samples of cells (section 3.1 of the paper)."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids import kernels
from shieldgym.grids.problem import Problem

EPSILON = 1e-9
"""The paper's epsilon, as a share of a cell's width: how far the top samples are from the edge."""


class Samples(NamedTuple):
    states: Floats
    """``(k, N)``."""
    ids: Ints
    """The cell in the high 32 bits, and the sample's place in it in the low."""

    def where(self, keep: Bools) -> "Samples":
        return Samples(self.states.compress(keep, axis=1), self.ids[keep])

    @property
    def cells(self) -> Ints:
        return self.ids >> 32


def share_range(problem: Problem) -> tuple[float, float]:
    """The least and greatest share of a cell's width at which a sample sits.

    Under a transform the lowest moves in too: a state on the edge could round its way out of
    the cell between the inverse and the forward function.
    """
    return (0.0 if problem.spec.transform is None else EPSILON), 1.0 - EPSILON


def lattice(problem: Problem, samples: int, only: Container[str] | None = None) -> Floats:
    """``(d, Q)`` shares: ``samples`` values on each real axis (of ``only``), in every mix."""
    spread = np.linspace(*share_range(problem), samples)
    varied = [not a.enumerated and (only is None or a.name in only) for a in problem.grid.axes]
    mesh = np.meshgrid(*(spread if vary else spread[:1] for vary in varied), indexing="ij")
    return np.array(mesh).reshape(len(varied), -1)


def place(problem: Problem, cells: Ints, shares: Floats) -> tuple[Floats, Ints]:
    """The points at ``shares`` of ascending ``cells``, a row a coordinate, and their ids."""
    points = problem.blank(len(cells) * shares.shape[1])
    bounds = kernels.cell_bounds(problem.grid.table, cells)
    return points, kernels.place_samples(bounds, cells, shares, problem.rows, points)


def sample_cells(problem: Problem, cells: Ints, shares: Floats) -> Samples:
    """The samples of ascending ``cells``, without the points that are not states."""
    points, ids = place(problem, cells, shares)
    states, real = problem.states_at(points)
    return Samples(states, ids) if real is None else Samples(states, ids).where(real)
