"""An axis that ends in an open cell, through everything that reads a grid."""

import itertools
import json
import pickle
import re
import runpy

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, Variable
from shieldgym.grids import kernels
from shieldgym.shields.lookup import find_cells
from shieldgym.spec.grid_text import parse_grid
from tests.toys import Follower

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
GRID = "gap[2.5,40 or more]:50, speed[0,15.5]:31"
QUICK = {"out_of_bounds": "unsafe", "check": False, "progress": False}
FAR = [39.0, 40.0, 41.0, 1e3, 1e12, 1e29]


@pytest.fixture(scope="module")
def shield():
    return shieldgym.synthesize(Follower(), GRID, safe="gap > 2", out_of_bounds="unsafe")


def edge_states(shield):
    gaps, speeds = (axis.closed.edges for axis in shield.spec.grid.axes)
    gaps = [*gaps, *np.nextafter(gaps, -np.inf), *FAR, -1e3, np.inf, -np.inf, np.nan]
    return np.array(list(itertools.product(gaps, speeds)))


@pytest.mark.parametrize(
    "text",
    ["x[-1,2.5 or more]:7", "x[-1 or less,2]:3", "x[-1 or less,2 or more]", "x[0,0 or more]"],
)
def test_every_lookup_agrees_with_the_edges(text):
    grid = parse_grid(text, [Variable("x")])
    (axis,) = grid.axes
    assert str(grid) == text
    values = np.array([*axis.closed.edges, -1e300, -1e6, 1e6, 1e300, np.inf])
    if not axis.integer:
        values = np.hstack([values, np.nextafter(values, -np.inf)])
    pairs = list(itertools.pairwise(axis.edges))
    wanted = [next((i for i, (a, b) in enumerate(pairs) if a <= x < b), -1) for x in values]
    rows, safe = np.array([0]), np.ones(len(values), bool)
    found = find_cells(values[:, None].copy(), rows, grid.table, axis.edges.copy())
    located = kernels.locate(values[None].copy(), rows, grid.table, safe, safe[:0])[0]
    assert found.clip(-1).tolist() == located.clip(-1).tolist() == wanted
    least, greatest = kernels.cell_bounds(grid.table, np.arange(axis.cells))[:, 0]
    assert least.tolist() == axis.sampled_edges[:-1].tolist()
    assert greatest.tolist() == np.nextafter(axis.sampled_edges[1:], -np.inf).tolist()


def test_no_allowed_step_leaves_the_safe_set_however_wide_the_gap(shield):
    assert shield.provenance["method"] == "certified"
    assert "gap stays below 1e+30 in size" in shield.provenance["assumptions"]
    rng = np.random.default_rng(0)
    gaps = np.hstack([rng.uniform(2, 60, 20_000), np.geomspace(40, 1e29, 2000)])
    speeds = rng.uniform(0, 15, len(gaps))
    masks = shield.mask(np.column_stack([gaps, speeds]))
    assert masks[gaps > 40].all()
    for action, ahead in itertools.product(range(3), (8, 12, 16)):
        speed = np.clip(speeds + 0.9 * (action - 1), 0, 15)
        after = np.column_stack([gaps + 0.5 * (ahead - speed), speed])[masks[:, action]]
        assert (after[:, 0] > 2).all()
        assert shield.mask(after).any(axis=1).all()
    assert shieldgym.verify(shield, Follower(), budget=5000).ok


class Counter(gym.Env):
    """It counts up or stands still. Standing at the trap is the end."""

    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, trap, sign=1):
        self.trap, self.sign = trap, sign

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(1)
        return self.state.copy(), {}

    def step(self, action):
        trapped = bool(self.trap <= self.sign * self.state[0] < 2 * self.trap and action == 0)
        self.state = self.state + self.sign * action
        return self.state.copy(), 0.0, trapped, False, {}


@pytest.mark.parametrize("options", [{}, {"lookahead": 3}])
@pytest.mark.parametrize(
    ("grid", "sign"), [("s0[0,9 or more]", 1), ("s0[0,9 or more]:9", 1), ("s0[-9 or less,0]", -1)]
)
def test_a_proof_finds_a_danger_far_inside_the_open_cell(grid, sign, options):
    found = shieldgym.synthesize(
        Counter(1e20, sign), grid, safe="not terminated", **QUICK, **options
    )
    assert found.provenance["method"] == "certified"
    assert found.mask([[sign * 3], [sign * 1e20]]).tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("grid", "sign"), [("s0[0,9 or more]", 1), ("s0[0,9 or more]:9", 1), ("s0[-9 or less,0]", -1)]
)
def test_samples_reach_beyond_the_window_and_are_not_called_exact(grid, sign):
    env = Counter(15, sign)
    found = shieldgym.synthesize(env, grid, safe="not terminated", certified=False, **QUICK)
    assert found.provenance["method"] == "sampled"
    assert found.mask([[sign * 3], [sign * 500]]).tolist() == [[True, True], [False, True]]


def test_a_tree_a_file_a_pickle_and_an_export_give_the_same_masks(shield, tmp_path):
    states, tree = edge_states(shield), shieldgym.compact(shield, progress=False)
    wanted = shield.mask(states)
    for own in (shield, tree):
        own.save(tmp_path / "shield.json")
        assert json.loads((tmp_path / "shield.json").read_text())["version"] == 3
        for copy in (
            own,
            shieldgym.load(tmp_path / "shield.json"),
            pickle.loads(pickle.dumps(own)),
        ):
            assert str(copy.spec.grid) == GRID
            assert (copy.mask(states) == wanted).all()
            assert ([copy.mask(state) for state in states[::7]] == wanted[::7]).all()
    shieldgym.export(tree, tmp_path / "rules.py")
    exported = runpy.run_path(str(tmp_path / "rules.py"))["mask"]
    assert ([list(exported(state)) for state in states.tolist()] == wanted).all()
    shieldgym.convert(shield, tmp_path / "theirs.json", format="stratetrees", progress=False)
    assert (shieldgym.load(tmp_path / "theirs.json").mask(states) == wanted).all()
    assert shieldgym.verify(tree, Follower(), budget=2000).ok


def test_it_is_drawn_over_its_window(shield):
    assert shieldgym.plot(shield).get_xlim() in [(2.5, 40), (0, 15.5)]


def test_a_closed_grid_cannot_hold_it_and_the_warning_gives_the_open_one():
    advice = f'needs an open cell. This grid holds every start: "{GRID}"'
    with pytest.warns(ShieldGymWarning, match=f"The shield is empty.*{re.escape(advice)}"):
        shieldgym.synthesize(Follower(), GRID.replace(" or more", ""), safe="gap > 2", **QUICK)


def test_what_cannot_take_an_open_cell_refuses_it_by_name(shield, tmp_path):
    with pytest.raises(ShieldGymError, match=r"zip cannot hold the open axis gap\[2.5,40 or more"):
        shieldgym.convert(shield, tmp_path / "shield.zip")
    with pytest.raises(ShieldGymError, match=r"open axis gap.* does not go with `risk`"):
        shieldgym.synthesize(Follower(), GRID, safe="gap > 2", risk=0.1, horizon=10, **QUICK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x[0,1 or more]:4 periodic", "no end to leave open"),
        ("x[0 or more,1]:4", "Write open ends as in"),
        ("x[0,1e30 or more]:4", "must be below"),
    ],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(ShieldGymError, match=message):
        parse_grid(text, [Variable("x")])
