"""The shield equals a naive reference's, whichever fast path computes it."""

import itertools

import numpy as np
import pytest

import shieldgym
from shieldgym.envs.boost_converter import BoostConverter
from shieldgym.grids import kernels
from shieldgym.grids.games.edges import OUTSIDE
from shieldgym.spec.grid import Axis, Grid
from tests.toys import Drift, Table, masks_of, naive_game, naive_shield, same

pytestmark = pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")


@pytest.mark.parametrize("seed", range(40))
def test_random_games(seed):
    rng = np.random.default_rng(seed)
    size, n_actions = int(rng.integers(2, 400)), int(rng.choice([1, 2, 3, 11, 20]))
    reach = rng.choice([3, size])

    def outcomes(state):
        width = rng.integers(1, 2 + n_actions)
        return np.clip(state + rng.integers(-reach, reach + 1, width), 0, size - 1).tolist()

    table = [[outcomes(state) for _ in range(n_actions)] for state in range(size)]
    bad = set(rng.choice(size, 1 + int(size * rng.uniform(0, 0.3))).tolist())
    shield = shieldgym.synthesize(Table(table), safe=lambda s: s[0] not in bad, check=False)
    successors = {(s, a): set(table[s][a]) for s in range(size) for a in range(n_actions)}
    expected = naive_game(range(size), range(n_actions), successors, lambda s: s not in bad)
    assert masks_of(shield).tolist() == [expected[s] for s in range(size)]
    assert len(np.unique(shield.action_sets, axis=0)) == len(shield.action_sets)


@pytest.mark.parametrize("outside", ["safe", "unsafe"])
@pytest.mark.parametrize(("seed", "sizes"), [(0, (37, 5)), (1, (23, 19)), (2, (70, 3))])
def test_a_sweep_of_used_noise_equals_a_sweep_of_all_noise(seed, sizes, outside):
    rng = np.random.default_rng(seed)
    model = Drift(growth=rng.uniform(1.05, 1.25), swirl=rng.uniform(-0.05, 0.05))
    grid = "x[-1,1]:{}, y[-1.1,1.03]:{}".format(*sizes)
    shield = shieldgym.synthesize(model, grid, samples=2, out_of_bounds=outside, certified=False)
    expected = naive_shield(
        shield.edges,
        lambda state, action, noise: Drift.dynamics(state, action, noise, model.constants),
        list(itertools.product([-0.03, 0, 0.03], [-0.3, 0.0, 0.55])),
        3,
        lambda state: abs(state[0]) < 0.9,
        outside,
        n=2,
    )
    assert 0 < expected.mean() < 1
    assert np.array_equal(masks_of(shield), expected)


def test_the_order_of_the_axes_changes_nothing():
    one = shieldgym.synthesize(Drift(), "x[-1,1]:50, y[-1,1]:9", out_of_bounds="unsafe")
    other = shieldgym.synthesize(Drift(), "y[-1,1]:9, x[-1,1]:50", out_of_bounds="unsafe")
    assert one.action_sets.any()
    assert np.array_equal(masks_of(one), masks_of(other).swapaxes(0, 1))


def test_many_random_draws_find_what_the_sweep_does_and_few_do_not():
    grid = "x1[0,4]:40, x2[14.5,15.5]:20, R[30,60]"
    model = BoostConverter(load_step=2, most_load=60)
    swept = shieldgym.synthesize(model, grid)
    few, many = (shieldgym.synthesize(model, grid, repeats=m) for m in (1, 100))
    assert same(many, swept)
    assert (masks_of(few) >= masks_of(swept)).all()
    assert not same(few, swept)


@pytest.mark.parametrize("seed", range(30))
def test_successors_are_located_by_the_edges(seed):
    rng = np.random.default_rng(seed)
    low = rng.normal() * 10.0 ** rng.integers(-3, 6)
    axis = Axis(
        "x", low, low + rng.uniform(0.01, 30), int(rng.integers(1, 900)), periodic=seed % 2 == 1
    )
    edges = axis.edges
    values = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
    values = np.concatenate([values, values + 3 * (axis.high - axis.low)])
    table, everywhere = Grid((axis,)).table, np.ones(len(values), bool)
    cells, _ = kernels.locate(values[None], np.array([0]), table, everywhere, everywhere[:0])
    expected = np.searchsorted(edges, [axis.wrap(value) for value in values], "right") - 1
    expected[(expected < 0) | (expected == axis.cells)] = OUTSIDE
    assert np.array_equal(cells, expected)
    least, greatest = kernels.cell_bounds(table, np.arange(axis.cells))[:, 0]
    assert np.array_equal(least, edges[:-1])
    assert np.array_equal(greatest, np.nextafter(edges[1:], -np.inf))


def test_random_noise_is_uniform_and_independent():
    ids = np.arange(20_000) << 32
    ranges = np.array([[0.0, 1.0], [0.0, 1.0]])
    rows = [
        kernels.random_noise(ids, *key, ranges, -1)
        for key in [
            (0, 0, np.array([0])),
            (1, 0, np.array([0])),
            (0, 1, np.array([0])),
            (0, 0, np.array([1])),
        ]
    ]
    rows = np.vstack(rows)
    assert np.abs(np.sort(rows) - np.linspace(0, 1, len(ids))).max() < 0.02
    assert np.abs(np.corrcoef(np.vstack([rows, np.roll(rows[0], 1)])) - np.eye(9)).max() < 0.03


def test_threads_give_the_same_game(monkeypatch):
    monkeypatch.setattr("shieldgym.grids.games.safety_game._EDGES_A_THREAD", 8)
    options = {"out_of_bounds": "safe", "certified": False, "check": False, "noise_levels": 12}
    one, many = (
        masks_of(shieldgym.synthesize(Drift(), "x[-1,1]:97, y[-1,1]:61", workers=n, **options))
        for n in (1, 3)
    )
    assert 0 < one.mean() < 1
    assert np.array_equal(one, many)
