"""One state at a time, a batch and a naive search agree on every float."""

import copy
import itertools
import pickle

import numpy as np
import pytest

import shieldgym
from shieldgym import GridShield, ShieldGymError, Variable
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid


def random_shield(seed):
    rng = np.random.default_rng(seed)
    low = rng.normal(size=2) * 10
    axes = (
        Axis("c", low[0], low[0] + rng.uniform(0.1, 9), int(rng.integers(1, 12))),
        Axis("a", low[1], low[1] + 0.7, 7, periodic=bool(seed % 2)),
        Axis("n", -1, 2, 3, integer=True),
    )
    variables = tuple(map(Variable, ["a", "omitted", "c", "n"]))
    spec = GridSpec(variables, Actions.named("xyz"), Grid(axes), ["safe", "unsafe"][seed // 2 % 2])
    sets = np.array(list(itertools.product([False, True], repeat=3)))
    return GridShield(spec, sets, rng.integers(8, size=spec.grid.shape))


def naive(shield, state):
    a, _, c, n = state
    periodic = shield.spec.grid.axes[1]
    if periodic.periodic and not periodic.low <= a < periodic.high:
        period = periodic.high - periodic.low
        a = np.nan if np.isinf(a) else a - period * np.floor((a - periodic.low) / period)
        a = periodic.low if a < periodic.low or a >= periodic.high else a
    if np.isnan([a, *state]).any():
        return [False] * 3
    cell = [int((edges <= x).sum()) - 1 for edges, x in zip(shield.edges, (c, a, n), strict=True)]
    if all(0 <= i < size for i, size in zip(cell, shield.labels.shape, strict=True)):
        return shield.action_sets[shield.labels[tuple(cell)]]
    return [shield.spec.outside == "safe"] * 3


@pytest.mark.parametrize("seed", range(8))
def test_edges_their_neighbours_the_outside_and_nan(seed):
    shield, rng = random_shield(seed), np.random.default_rng(seed)
    c, a, n = (
        np.concatenate(
            [
                e,
                np.nextafter(e, -np.inf),
                np.nextafter(e, np.inf),
                [-np.inf, np.inf, np.nan, 1e300, -55.5],
            ]
        )
        for e in shield.edges
    )
    states = np.column_stack([rng.choice(v, 2000) for v in (a, [0, 1, 2, np.inf, np.nan], c, n)])
    expected = [naive(shield, state) for state in states]
    for kind in (shield, shieldgym.compact(shield)):
        assert np.array_equal(kind.mask(states), expected)
        assert np.array_equal([kind.mask(state) for state in states], expected)


def test_shapes_and_types():
    shield = random_shield(0)
    assert (shield.mask([0, 0, 0, 0]).shape, shield.mask([0, 0, 0, 0]).dtype) == ((3,), bool)
    assert shield.mask(np.zeros((0, 4))).shape == (0, 3)
    assert shield.mask(np.broadcast_to(np.float32(0), (5, 4))).shape == (5, 3)
    for state in ([0, 0, 0], np.zeros((2, 2, 4)), "abc", [[0], [0, 0]]):
        with pytest.raises(ShieldGymError):
            shield.mask(state)


def test_a_mask_is_the_callers_own_and_a_shield_pickles():
    shield, state = random_shield(0), [0, 0, 1e9, 0]
    shield.mask(state)[:] = False
    assert shield.mask(state).all()
    assert pickle.loads(pickle.dumps(shield)).mask(state).all()
    assert copy.deepcopy(shield).mask(state).all()
