"""Shields over ranges of a `Box`, from the proof to each thing that takes a shield."""

import ctypes
import functools
import pickle
import runpy
import shutil
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning
from shieldgym.shields.summary import summary_rows

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")

SAFE, GRID = "0 < x < 10", "x[0,10]:100, v[-6,6]:120"
FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-3" / "ranges.json"


class Cart(gym.Env):
    """It does not clip its action, and keeps each one that it is given."""

    action_space = spaces.Box(-1, 1, (1,))
    observation_space = spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v, self.given = self.np_random.uniform(4, 6), 0.0, []
        return np.float32([self.x, self.v]), {}

    def push(self, action):
        return 0.43 * float(action[0])

    def step(self, action):
        self.given.append(action)
        self.v += self.push(action)
        self.x += 0.2 * self.v
        return np.float32([self.x, self.v]), 0.0, False, False, {}


class Resonant(Cart):
    """A narrow band of actions, at no end or middle of a range, gives a violent kick."""

    def push(self, action):
        return 100.0 if 0.3 < action[0] < 0.30001 else super().push(action)


def made(env, grid=GRID, safe=SAFE, **options):
    options |= {"out_of_bounds": "unsafe", "progress": False, "workers": 1}
    return shieldgym.synthesize(env, grid, safe=safe, **options)


@functools.cache
def proven():
    return made(Cart())


@functools.cache
def planned():
    return made(Cart(), "x[0,10]:20, v[-6,6]:16", lookahead=8)


def wrapped(x=5.0, v=0.0, shield=None, **options):
    env = shieldgym.ShieldWrapper(Cart(), shield or proven(), **options)
    env.reset(seed=0)
    env.unwrapped.x, env.unwrapped.v = x, v
    return env


def nearest_by_trial(shield, mask, wanted):
    ranges = shield.spec.actions.ranges
    ends = zip(np.ravel(ranges.lows)[mask], np.ravel(ranges.highs)[mask], strict=True)
    options = [min(max(wanted, low), high) for low, high in ends]
    return min(options, key=lambda option: abs(option - wanted))


def test_every_allowed_action_of_a_range_leads_to_a_safe_cell():
    shield, rng, cart = proven(), np.random.default_rng(0), Cart()
    assert shield.provenance["method"] == "certified"
    states = rng.uniform([0, -6], [10, 6], (600, 2))
    masks, (lows, highs) = shield.mask(states), shield.spec.actions.ranges.ends
    assert 0 < masks.all(axis=1).sum() < masks.any(axis=1).sum()
    cart.reset(seed=0)
    after = []
    for row, column in zip(*np.nonzero(masks), strict=True):
        for action in (lows[column], rng.uniform(lows[column], highs[column]), highs[column]):
            cart.x, cart.v = states[row]
            cart.step(action.astype(np.float32))
            after.append([cart.x, cart.v])
    assert shield.mask(after).any(axis=1).all()


def test_ranges_lose_no_state_that_the_bounds_and_the_centre_hold():
    listed = made(Cart(), actions=[-1, 0, 1], check=False)
    assert listed.spec.actions.ranges is None
    assert (proven().allows_any[proven().labels] >= listed.allows_any[listed.labels]).all()


def test_the_proof_finds_a_danger_inside_a_range():
    shield = made(Resonant(), check=False)
    assert shield.spec.actions.describe(shield.mask([5, 0])) == "-1 to 0.25, 0.5 to 1"


def test_a_safe_action_runs_unchanged_and_an_unsafe_one_moves_to_the_nearest():
    rng, env, moved = np.random.default_rng(0), wrapped(), 0
    cart = env.unwrapped
    for wanted in np.repeat(rng.uniform(-1, 1, 40), 25).astype(np.float32):
        expected = nearest_by_trial(proven(), proven().mask([cart.x, cart.v]), float(wanted))
        info = env.step(np.array([wanted]))[4]
        assert cart.given[-1].dtype == np.float32
        assert cart.given[-1].tolist() == info["shield_action"].tolist() == [expected]
        assert info["shield_intervened"] == (expected != wanted)
        assert not info["shield_rounded"]
        assert 0 < cart.x < 10
        moved += info["shield_intervened"]
    assert 100 < moved < 900


@pytest.mark.parametrize("wanted", [[7.0], [np.inf], [1e300], 3, np.array([2])], ids=repr)
def test_an_action_outside_the_box_runs_as_its_bound(wanted):
    env = wrapped(on_forbidden="raise")
    info = env.step(wanted)[4]
    assert env.unwrapped.given[-1].tolist() == [1]
    assert (info["shield_rounded"], info["shield_intervened"]) == (True, False)


@pytest.mark.parametrize("wanted", [[np.nan], [0.1, 0.2], "left", None], ids=repr)
def test_what_is_no_action_never_runs(wanted):
    env = wrapped()
    with pytest.raises(ShieldGymError, match="is not an action"):
        env.step(wanted)
    assert env.unwrapped.given == []


def test_the_options_of_the_wrapper():
    near_wall = {"x": 8.0, "v": 2.6}
    mask = proven().mask([*near_wall.values()])
    assert mask[1]
    assert not mask[-1]
    with pytest.raises(shieldgym.ForbiddenActionError, match=r"Action 1 is .* allows -1 to "):
        wrapped(**near_wall, on_forbidden="raise").step([1.0])
    own = wrapped(**near_wall, replacement=lambda state, mask, action: [-0.9])
    assert own.step([1.0])[4]["shield_action"] == np.float32(-0.9)
    drawn = wrapped(**near_wall, replacement="random").step([1.0])[4]["shield_action"].item()
    assert nearest_by_trial(proven(), mask, drawn) == drawn
    numbered = wrapped(discrete=True)
    assert numbered.action_space == spaces.Discrete(11)
    numbered.step(6)
    assert numbered.unwrapped.given[-1] == 0.125
    assert pickle.loads(pickle.dumps(wrapped())).step([0.4])[4]["shield_action"] == np.float32(0.4)


@pytest.mark.parametrize("shield", [proven, planned])
@pytest.mark.parametrize("replacement", ["first", lambda state, mask, action: middle_of(mask)])
def test_a_vector_does_what_single_wrappers_do(shield, replacement):
    """A wrapper under the shield makes it learn the column from the action that ran."""

    def make():
        return gym.wrappers.TransformReward(Cart(), float)

    options = {"replacement": replacement, "on_empty": "raise"}
    vector = shieldgym.ShieldVectorWrapper(
        gym.vector.SyncVectorEnv([make] * 3), shield(), **options
    )
    singles = [shieldgym.ShieldWrapper(make(), shield(), **options) for _ in range(3)]
    vector.reset(seed=0)
    for seed, single in enumerate(singles):
        single.reset(seed=seed)
    for wanted in np.repeat(np.random.default_rng(0).uniform(-1.2, 1.2, (6, 3, 1)), 25, axis=0):
        infos = vector.step(wanted)[4]
        for row, single in enumerate(singles):
            info = single.step(wanted[row])[4]
            assert all(np.array_equal(value, infos[key][row]) for key, value in info.items())
            assert 0 < single.unwrapped.x < 10


def middle_of(mask):
    return proven().spec.actions.values[np.flatnonzero(mask)[mask.sum() // 2]]


def test_plans_hold_a_grid_that_is_too_coarse_for_single_steps():
    shield = planned()
    assert shield.provenance["method"] == "certified"
    assert [register.kind for register in shield.spec.memory] == ["plans"]
    assert not wrapped(shield=shield).step([0.4])[4]["shield_intervened"]
    assert shieldgym.verify(shield, Cart(), budget=3000, progress=False, workers=1).ok


@pytest.mark.parametrize("shield", [proven, planned])
def test_evaluate_runs_a_policy_s_own_actions(shield):
    seen = []

    def pushing(observations, masks):
        seen.append(observations[0, 1])
        return np.full((len(masks), 1), 0.9)

    options = {"runs": 10, "max_steps": 60, "progress": False, "workers": 1}
    for policy in (pushing, "random", "first"):
        result = shieldgym.evaluate(Cart(), policy, shield=shield(), **options)
        assert result.unsafe_runs == result.left_safe_set_runs == 0
    assert seen[1] == pytest.approx(0.43 * 0.9)
    assert shieldgym.evaluate(Cart(), "first", safe=SAFE, **options).unsafe_runs == 10


def test_the_checks_try_the_inside_and_the_ends_of_ranges():
    def checked(low, high):
        class Altered(Cart):
            def push(self, action):
                return 100.0 if low <= action[0] <= high else super().push(action)

        options = {"budget": 2000, "allow_mismatch": True, "progress": False, "workers": 1}
        return shieldgym.verify(proven(), Altered(), **options), Altered(), options

    assert checked(2, 3)[0].ok
    for band in [(0.27, 0.33), (0.5, 0.5)]:
        result, env, options = checked(*band)
        assert result.leaks
        assert result.check["result"] == "failed"
        example = result.counterexamples[0]
        assert proven().action_names[example.action] == "0.25 to 0.5"
        assert not shieldgym.verify(proven(), env, replay=example.replay, **options).ok


def test_the_reality_check_compares_each_point_with_the_model():
    class Hooked(Cart):
        def simulate_from(self, state, action):
            v = state[1] + 0.43 * np.floor(8 * float(action[0])) / 8
            return state[0] + 0.2 * v, v

    with pytest.warns(ShieldGymWarning, match="differs from its model"):
        shield = made(Hooked(), state=("x", "v"))
    assert shield.provenance["check"]["withdrawn"] == "certified"


def test_a_file_and_a_tree_keep_the_ranges(tmp_path):
    tree = shieldgym.compact(proven(), progress=False)
    tree.save(tmp_path / "tree.json")
    loaded = shieldgym.load(tmp_path / "tree.json")
    assert loaded.document()["version"] == 3
    assert loaded.spec.actions == proven().spec.actions
    assert shieldgym.diff(loaded, proven()).equivalent
    assert ("Actions", "-1 to 1") in summary_rows(loaded)
    with pytest.raises(ShieldGymError, match="different values"):
        shieldgym.diff(loaded, made(Cart(), actions=loaded.spec.actions.values, check=False))


def test_a_stored_shield_of_version_3_opens():
    env = wrapped(shield=shieldgym.load(FIXTURE))
    infos = [env.step([0.4])[4] for _ in range(60)]
    assert infos[0]["shield_action"] == np.float32(0.4)
    assert any(info["shield_intervened"] for info in infos)
    assert 0 < env.unwrapped.x < 10


@pytest.mark.skipif(not shutil.which("cc"), reason="It needs a C compiler.")
def test_exported_code_finds_the_nearest_allowed_action(tmp_path):
    for name in ("cart.h", "cart.py"):
        shieldgym.export(FIXTURE, tmp_path / name, progress=False)
    (tmp_path / "cart.c").write_text(
        '#include "cart.h"\n'
        "int nearest(const bool *a, const float *b, float *c) { return shield_nearest(a, b, c); }\n"
    )
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "cart.c", "-o", "cart.so", "-lm"], cwd=tmp_path, check=True)
    in_c = ctypes.CDLL(str(tmp_path / "cart.so")).nearest
    in_python = runpy.run_path(str(tmp_path / "cart.py"))["nearest"]
    rng, action = np.random.default_rng(0), np.zeros(1, np.float32)
    for wanted in np.float32([0, -1, 0.5, *rng.uniform(-1.3, 1.3, 200)])[:, None]:
        mask = np.arange(11) == rng.integers(11)
        mask |= rng.random(11) < 0.4
        expected = nearest_by_trial(proven(), mask, wanted.item())
        column = in_c(mask.ctypes, wanted.ctypes, action.ctypes)
        assert action.tolist() == [expected]
        assert in_python(mask, wanted) == (column, (expected,))
    assert in_c(mask.ctypes, np.float32([np.nan]).ctypes, action.ctypes) == -1


@pytest.mark.parametrize(
    "space", [spaces.Box(-1, 1, (1,), np.float64), spaces.Box(-0.5, 1, (1,))], ids=str
)
def test_a_shield_refuses_a_box_that_it_was_not_proven_for(space):
    env = Cart()
    env.action_space = space
    with pytest.raises(ShieldGymError, match="covers float32 actions from -1 to 1"):
        shieldgym.ShieldWrapper(env, proven(), allow_mismatch=True)


class Untraceable(Cart):
    def push(self, action):
        return 0.43 * float(f"{action[0]:.3f}")


def test_what_ranges_cannot_serve_is_refused_by_name():
    with pytest.raises(ShieldGymError, match=r"cannot be traced.* Pick a finite set"):
        made(Untraceable())
    with pytest.raises(ShieldGymError, match="`risk` cannot cover a continuous action"):
        made(Cart(), risk=0.1, horizon=10)
    with pytest.raises(ShieldGymError, match="the rule reads `action`"):
        made(Cart(), safe=f"{SAFE} and not held(changed(action), 3)")


class Fussy(Cart):
    """Only a narrow band of actions is safe, and only where ``band`` is within the `Box`.

    An episode is one step long.
    """

    band = 0.3

    def push(self, action):
        return 0.0 if self.band < action[0] < self.band + 0.01 else 100.0

    def step(self, action):
        return *super().step(action)[:2], True, False, {}


def test_a_start_is_called_impossible_only_if_no_point_of_any_range_holds_it():
    with pytest.warns(ShieldGymWarning, match="empty") as caught:
        made(Fussy(), "x[0,10]:8", max_cells=100, certified=True)
    assert "really lost" not in str(caught[0].message)
    hopeless = Fussy()
    hopeless.band = 2.0
    with pytest.warns(ShieldGymWarning, match="really lost"):
        made(hopeless, "x[0,10]:8", max_cells=100, certified=True)


class Puck(gym.Env):
    """Two components in float64, with noise."""

    action_space = spaces.Box(np.array([-1.0, 0.0]), np.array([1.0, 2.0]), dtype=np.float64)
    observation_space = spaces.Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(2)
        return self.state.copy(), {}

    def step(self, action):
        if not self.action_space.contains(action):
            raise ValueError(action)
        wind = self.np_random.uniform(-0.05, 0.05)
        self.state = self.state + 0.3 * (action - [0, 1]) + wind
        return self.state.copy(), 0.0, False, False, {}


def test_an_action_of_two_components():
    shield = made(Puck(), "s0[-2,2]:50, s1[-2,2]:50", "s0**2 + s1**2 < 3", check=False)
    assert shield.provenance["method"] == "certified"
    env = shieldgym.ShieldWrapper(Puck(), shield, on_empty="raise")
    env.reset(seed=0)
    infos = []
    for wanted in np.repeat(np.random.default_rng(0).uniform([-1, 0], [1, 2], (20, 2)), 20, axis=0):
        state, *_, info = env.step(wanted)
        assert state @ state < 3
        assert np.array_equal(info["shield_action"], wanted) != info["shield_intervened"]
        infos.append(info["shield_intervened"])
    assert 0.1 < np.mean(infos) < 0.9


def test_an_agent_trains_on_the_middles_of_the_ranges(tmp_path):
    from shieldgym.agents import load_agent, train

    env = gym.wrappers.TimeLimit(Cart(), 30)
    train(env, proven(), out=tmp_path / "run", algo="dqn", steps=64, progress=False)
    agent = load_agent(tmp_path / "run", env)
    result = shieldgym.evaluate(env, agent, shield=proven(), runs=5, progress=False, workers=1)
    assert result.unsafe_runs == 0
