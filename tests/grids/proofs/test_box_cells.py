"""A proof covers every float of a cell, and every cell that an image touches."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

import shieldgym
from shieldgym import CompiledModel, Variable
from shieldgym.grids.proofs.box_cells import (
    ALL_OUTSIDE,
    INSIDE,
    PARTLY_OUTSIDE,
    Geometry,
    cell_range,
)
from shieldgym.spec.grid import Axis, Grid

pytestmark = pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
GRID = {"grid": "x[0,1]:10", "out_of_bounds": "unsafe", "certified": True, "check": False}
EDGES = Axis("x", 0.0, 1.0, 10).edges
GAMES = [{}, {"lookahead": 2}, {"risk": 0.1, "horizon": 3}]


def below(value):
    return float(np.nextafter(value, -np.inf))


@numba.njit
def ranges_of(geometry, lows, highs):
    return [cell_range(geometry, 0, lows[i], highs[i]) for i in range(len(lows))]


@pytest.mark.parametrize("seed", range(12))
def test_an_interval_touches_the_cells_of_its_floats(seed):
    rng, periodic = np.random.default_rng(seed), seed % 2 == 1
    low, count = rng.normal() * 10.0 ** rng.integers(-2, 4), int(rng.integers(2, 60))
    axis = Axis("x", low, low + rng.uniform(0.01, 30), count, periodic=periodic)
    geometry, edges, span = Geometry.of(Grid((axis,))), axis.edges, axis.high - axis.low
    assert geometry.ends.tolist() == [[edges[i], below(edges[i + 1])] for i in range(count)]
    values = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
    values = np.concatenate([values, rng.uniform(low - span, low + 2 * span, 60)])
    lows, highs = np.sort(rng.choice(values, (2, 600)), axis=0)
    lows, highs = np.append(lows, values), np.append(highs, values)
    for a, b, (first, last, lies) in zip(
        lows, highs, ranges_of(geometry, lows, highs), strict=True
    ):
        points = [axis.wrap(x) for x in np.linspace(a, b, 9).tolist()]
        cells = set((np.searchsorted(edges, points, "right") - 1).tolist())
        if periodic:
            assert lies == INSIDE
            assert cells <= {cell % count for cell in range(first, last + 1)}
        elif b < axis.low or a >= axis.high:
            assert lies == ALL_OUTSIDE
        else:
            assert lies == (PARTLY_OUTSIDE if cells & {-1, count} else INSIDE)
            assert (first, last) == (max(min(cells), 0), min(max(cells), count - 1))


class OneFloat(CompiledModel):
    """The action `go` leads to `target` from one float, and like `rest` from all the others."""

    variables = (Variable.real("x", 0, 1),)
    action_names = ("rest", "go")
    safe = "not 0.74 < x < 0.76"

    class Constants(NamedTuple):
        trap: float = 0.25
        target: float = 0.75

    @staticmethod
    def dynamics(state, action, noise, c):
        return (c.target if action == 1 and state[0] == c.trap else 0.05,)

    def start(self, rng):
        return (0.25,)


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("trap", [EDGES[2], below(EDGES[3]), 0.25 - 1e-12, 0.25 + 1e-12])
def test_every_float_of_a_cell_counts_at_its_ends_and_where_it_is_cut(trap, game):
    shield = shieldgym.synthesize(OneFloat(trap=trap), **GRID, **game)
    assert shield.mask([0.25]).tolist() == [True, False]
    assert shield.mask([[0.15], [0.35]]).all()


@pytest.mark.parametrize("game", [{}, {"risk": 0.1, "horizon": 3}])
@pytest.mark.parametrize(
    ("target", "allowed"),
    [
        (below(EDGES[7]), True),
        (EDGES[7], False),
        (below(EDGES[8]), False),
        (EDGES[8], True),
        (below(1.0), True),
        (1.0, False),
        (0.0, True),
        (below(0.0), False),
    ],
)
def test_one_float_decides_which_cell_is_reached(target, allowed, game):
    """Cell 7 is lost, since it holds unsafe states from which a run stays unsafe."""

    class Stuck(OneFloat):
        @staticmethod
        def dynamics(state, action, noise, c):
            if 0.74 < state[0] < 0.76:
                return (state[0],)
            return (c.target if action == 1 and state[0] == c.trap else 0.05,)

    shield = shieldgym.synthesize(Stuck(target=target), **GRID, **game)
    assert shield.mask([0.25]).tolist() == [True, allowed]


class Jump(OneFloat):
    """The action `go` leads to an interval of the width `trap`, from `target` on."""

    safe = "not 0.04 < x < 0.06"

    @staticmethod
    def dynamics(state, action, noise, c):
        return (c.target + c.trap * state[0] if action == 1 else 0.55,)


@pytest.mark.parametrize(("target", "allowed"), [(below(1.0), True), (1.0, False)])
def test_a_plan_may_not_end_on_the_upper_bound(target, allowed):
    shield = shieldgym.synthesize(Jump(trap=0, target=target), **GRID, safe="x < 2", lookahead=2)
    assert shield.mask([0.25]).tolist() == [True, allowed]


@pytest.mark.parametrize("game", [{}, {"lookahead": 2}])
def test_an_image_that_wraps_reaches_the_first_cell(game):
    """From cell 4, `go` ends on both sides of 1, and the first cell holds unsafe states."""

    class Stuck(Jump):
        @staticmethod
        def dynamics(state, action, noise, c):
            return (0.955 + 0.1 * state[0] if action == 1 or state[0] % 1 < 0.1 else 0.55,)

    options = GRID | {"grid": "x[0,1]:10 periodic"}
    shield = shieldgym.synthesize(Stuck(), **options, **game, safe="x > 0.002")
    assert shield.mask([0.25]).all()
    assert shield.mask([0.45]).tolist() == [True, False]
