"""Independent parts get a grid each, and their product works wherever a shield does."""

import itertools
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import shieldgym
from shieldgym import ProductShield, ShieldGymError, ShieldGymWarning, ShieldWrapper
from shieldgym.shields.file import checksum
from tests.carts import BranchingCarts, Carts, between_walls

QUICK = {"progress": False, "max_cells": 6000, "workers": 1}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "shield-v3-product.json"


@pytest.fixture(scope="module")
def three():
    return shieldgym.synthesize(Carts(3), safe=between_walls(3), **QUICK)


@pytest.fixture(scope="module")
def ten():
    return shieldgym.synthesize(BranchingCarts(10), safe="not terminated", **QUICK)


def play(env, choose, steps=150, seed=0):
    """Each step's state before it, wanted action and info. No cart may crash."""
    env.reset(seed=seed)
    for _ in range(steps):
        state, wanted = env.unwrapped.state.copy(), choose()
        *_, terminated, _, info = env.step(wanted)
        assert not any([terminated, env.unwrapped.crashed(), info["shield_empty"]])
        yield state, wanted, info


@pytest.mark.slow
def test_ten_carts_are_one_small_proof(ten, capsys):
    assert isinstance(ten, ProductShield)
    assert ten.provenance["method"] == "certified"
    assert ten.provenance["check"]["result"] == "passed"
    assert [part.variables for part in ten.parts] == [(f"x{i}", f"v{i}") for i in range(10)]
    assert "`count` is 10." in ten.assumptions
    options = QUICK | {"progress": True, "check": False}
    shieldgym.synthesize(Carts(10), safe=between_walls(10), **options)
    printed = capsys.readouterr().err
    assert printed.count("Found:") == 1
    assert "(x0, v0), and for 9 more like it" in printed


def test_only_forbidden_components_are_replaced(ten):
    env = ShieldWrapper(BranchingCarts(10), ten)
    assert env.action_space == spaces.MultiDiscrete([3] * 10)
    env.action_space.seed(0)
    stubborn, changed = np.arange(10) % 3, 0
    for choose in (env.action_space.sample, lambda: stubborn):
        for state, wanted, info in play(env, choose):
            masks = np.array([own.mask(state[[i, i + 10]]) for i, own in enumerate(ten.parts)])
            assert np.array_equal(ten.mask(state), masks.ravel())
            ran, fine = info["shield_action"], masks[range(10), wanted]
            assert masks[range(10), ran].all()
            assert np.array_equal(ran == wanted, fine)
            assert info["shield_intervened"] == (not fine.all())
            changed += not fine.all()
        assert np.array_equal(env.action_masks(), ten.mask(env.unwrapped.state))
    assert changed > 50


@pytest.mark.parametrize("replacement", ["first", "random"])
def test_few_joint_actions_are_one_discrete(three, replacement):
    env = ShieldWrapper(Carts(3), three, replacement=replacement)
    assert env.action_space == spaces.Discrete(27)
    joint, changed = np.array(list(itertools.product(range(3), repeat=3))), 0
    for state, wanted, info in play(env, lambda: 21):
        masks = np.array([own.mask(state[[i, i + 3]]) for i, own in enumerate(three.parts)])
        assert np.array_equal(three.mask(state), masks[range(3), joint].all(axis=1))
        kept = joint[info["shield_action"]] == joint[wanted]
        assert np.array_equal(kept, masks[range(3), joint[wanted]])
        changed += not kept.all()
    assert changed > 50


def test_the_wrappers_options_hold_for_many_joint_actions(ten):
    push = np.full(10, 2)
    with pytest.raises(shieldgym.ForbiddenActionError, match=r"Action \(2,2,"):
        list(play(ShieldWrapper(BranchingCarts(10), ten, on_forbidden="raise"), lambda: push))
    with pytest.raises(shieldgym.ForbiddenActionError, match="`replacement` chose it"):
        list(
            play(ShieldWrapper(BranchingCarts(10), ten, replacement=lambda *x: x[2]), lambda: push)
        )

    def least(state, mask, action):
        return mask.reshape(10, 3).argmax(axis=1)

    env = ShieldWrapper(BranchingCarts(10), ten, replacement=least, mask_in_observation=True)
    assert any(info["shield_intervened"] for *_, info in play(env, lambda: push))
    assert env.observation_space.contains(env.reset()[0])
    for bad in (np.full(10, 3), np.ones(9), 5, np.full(10, 0.5), "push"):
        with pytest.raises(ShieldGymError, match="is not an action of MultiDiscrete"):
            env.step(bad)
    with pytest.raises(ShieldGymError, match="59,049 joint actions"):
        ShieldWrapper(BranchingCarts(10), ten, discrete=True)
    with pytest.raises(ShieldGymError, match="count=10"):
        ShieldWrapper(BranchingCarts(9), ten)


def test_an_environments_own_mask_narrows_each_component(ten):
    core = BranchingCarts(10)
    core.action_masks = lambda: np.arange(30) != 1
    env = ShieldWrapper(core, ten)
    ((_, _, info),) = play(env, lambda: np.ones(10, int), steps=1)
    assert info["shield_action"].tolist() == [0] + [1] * 9
    assert not info["action_mask"][1]


@pytest.mark.parametrize("size", [3, 10])
def test_a_lost_part_leaves_the_others_shielded(three, ten, size):
    core, shield = (Carts(3), three) if size == 3 else (BranchingCarts(10), ten)
    env = ShieldWrapper(core, shield)
    env.reset(seed=0)
    push, seen = 26 if size == 3 else np.full(10, 2), []
    core.state[0] = -1e6
    with pytest.warns(ShieldGymWarning, match="No action is allowed"):
        env.action_masks()
    for _ in range(60):
        core.state[[0, size]] = 9.99, 1.9
        seen.append(env.unwrapped.state[1])
        assert env.step(push)[4]["shield_empty"]
    assert 9 < max(seen) < 10
    assert not shield.mask(core.state).any()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_wrapper_does_what_single_ones_do(ten, mode):
    def make():
        return gym.wrappers.TimeLimit(BranchingCarts(10), 30)

    many = shieldgym.ShieldVectorWrapper(
        gym.vector.SyncVectorEnv([make] * 2, autoreset_mode=mode), ten
    )
    each = gym.vector.SyncVectorEnv([lambda: ShieldWrapper(make(), ten)] * 2, autoreset_mode=mode)
    assert many.action_space == each.action_space
    for env in (many, each):
        env.reset(seed=0)
    actions = np.arange(20).reshape(2, 10) % 3
    for _ in range(70):
        ours, theirs = many.step(actions), each.step(actions)
        assert np.array_equal(ours[0], theirs[0])
        assert np.array_equal(ours[4]["action_mask"], theirs[4]["action_mask"])
        assert not ours[2].any()


def test_evaluate_and_simulate(ten, tmp_path):
    env, options = BranchingCarts(10), {"runs": 5, "max_steps": 80}

    def push(observations, masks):
        return np.full((len(masks), 10), 2)

    bare = shieldgym.evaluate(env, safe="not terminated", **options, progress=False)
    assert bare.unsafe_runs == 5
    for policy in (None, "first", push):
        result = shieldgym.evaluate(env, policy, shield=ten, **options, progress=False)
        assert (result.unsafe_runs, result.left_safe_set_runs) == (0, 0)
        assert (result.replaced_actions > 0) == (policy is push)
    assert shieldgym.evaluate(ShieldWrapper(env, ten), push, **options, progress=False) == result
    (run,) = shieldgym.simulate(env, push, shield=ten, max_steps=40)
    assert run.action_names[run.actions[0]] == "(2,2,2,2,2,2,2,2,2,2)"
    assert run.replaced.any()
    drawn = shieldgym.plot(ten, tmp_path / "map.png", axes="x7, v7", runs=[run])
    assert np.array_equal(drawn.lines[0].get_xdata(), run["x7"])
    with pytest.raises(ShieldGymError, match="none has the axes"):
        shieldgym.plot(ten, tmp_path / "map.png", axes="x1, x2")


def test_files_pickles_and_trees_keep_every_mask(ten, tmp_path):
    states = np.random.default_rng(0).uniform([1] * 10 + [-2] * 10, [9] * 10 + [2] * 10, (500, 20))
    masks = ten.mask(states)
    assert 0 < masks.mean() < 1
    trees = shieldgym.compact(ten, method="caap", progress=False)
    assert all(isinstance(part, shieldgym.TreeShield) for part in trees.parts)
    for shield in (ten, trees):
        shield.save(path := tmp_path / "shield.json")
        document = json.loads(path.read_text())
        assert document["version"] == 3
        assert [part["regions_of"] for part in document["parts"]] == [None] + [0] * 9
        for twin in (shieldgym.load(path), pickle.loads(pickle.dumps(shield))):
            assert np.array_equal(twin.mask(states), masks)
            assert twin.document()["sha256"] == document["sha256"]
    env = ShieldWrapper(BranchingCarts(10), path)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert np.array_equal(twin.step(np.full(10, 2))[0], env.step(np.full(10, 2))[0])


def test_the_stored_file_still_shields():
    shield = shieldgym.load(FIXTURE)
    assert shield.provenance["method"] == "certified"
    assert shield.mask([5, 8, 0, 1.7]).tolist() == [True, True, False] * 3


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda file: file["parts"][1].update(components=[0]), "components of its own"),
        (lambda file: file["parts"][1].update(components=[7]), "components of its own"),
        (lambda file: file["parts"][0].update(regions_of=1), "not before it"),
        (lambda file: file["parts"][0]["shield"].update(kind="product"), "kind of part"),
        (lambda file: file["components"].update(sizes=[3, 4]), "not those of the components"),
        (lambda file: file["variables"][0].update(name="y") or file.update(safe=None), "part for"),
        (lambda file: file.update(parts=[]), "needs parts"),
        (lambda file: file.update(version=2), "kind of shield"),
    ],
)
def test_a_damaged_file_is_refused(damage, words, tmp_path):
    damage(document := json.loads(FIXTURE.read_text()))
    (path := tmp_path / "bad.json").write_text(
        json.dumps(document | {"sha256": checksum(document)})
    )
    with pytest.raises(ShieldGymError, match=words):
        shieldgym.load(path)


class Heavier(Carts):
    def move(self, x, v, action):
        v[2] += 0.3 * (x[0] > 5)
        return super().move(x, v, action)


def test_verify_finds_a_coupling_that_came_later(three):
    options = {"budget": 3000, "workers": 1, "progress": False}
    assert shieldgym.verify(three, Carts(3), **options).ok
    found = shieldgym.verify(three, Heavier(3), allow_mismatch=True, **options)
    assert found.leaks > 0
    assert found.check["result"] == "failed"
    assert all("x2=" in example.description for example in found.counterexamples)


class Misleading(Carts):
    """Its hook leaves out a wind that its step has."""

    def simulate_from(self, state, action):
        x, v = state[:3].copy(), state[3:].copy()
        Carts.move(self, x, v, action)
        return np.hstack([x, v])

    def move(self, x, v, action):
        v[1] += 0.05
        return super().move(x, v, action)


def test_the_reality_check_withdraws_the_certificate():
    with pytest.warns(ShieldGymWarning, match=r"differs from its model: from \(x1="):
        shield = shieldgym.synthesize(Misleading(), safe=between_walls(3), **QUICK)
    assert shield.provenance["check"]["withdrawn"] == "certified"
    assert {own.provenance["method"] for own in (shield, *shield.parts)} == {"sampled"}


class Windy(Carts):
    def move(self, x, v, action):
        v[2] += self.np_random.normal(0, 0.001)
        return super().move(x, v, action)


def test_it_is_certified_only_if_every_part_is():
    with pytest.warns(ShieldGymWarning, match="has no bounds.*part for x2, v2"):
        shield = shieldgym.synthesize(Windy(), safe=between_walls(3), check=False, **QUICK)
    methods = [own.provenance["method"] for own in (shield, *shield.parts)]
    assert methods == ["sampled", "certified", "certified", "sampled"]


def test_each_part_keeps_its_own_memory():
    safe = f"{between_walls(3)} and not held(v1 > 1, 3)"
    shield = shieldgym.synthesize(Carts(3), safe=safe, **QUICK)
    assert [len(part.start_memory()) for part in shield.parts] == [0, 1, 0]
    states = np.array([own for own, *_ in play(ShieldWrapper(Carts(3), shield), lambda: 26)])
    beyond = states[:, 4] > 1
    assert beyond.any()
    assert not (beyond[2:] & beyond[1:-1] & beyond[:-2]).any()
    assert (states[3:8, 3] > 1).all()


class Tanks(gym.Env):
    """Tanks that drain, each with a valve that fills it."""

    def __init__(self, count):
        self.variables = [f"x{i}" for i in range(count)]
        self.action_space = spaces.MultiBinary(count)
        self.observation_space = spaces.Box(-np.inf, np.inf, (count,))

    def reset(self, *, seed=None, options=None):
        self.state = np.full(len(self.variables), 5.5)
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.state + np.where(action, 0.7, -0.4)
        return self.state.astype(np.float32), 0.0, False, False, {}


def test_few_variables_or_a_given_grid_give_one_grid():
    shield = shieldgym.synthesize(Tanks(3), safe=between_walls(3), check=False, **QUICK)
    assert isinstance(shield, shieldgym.GridShield)
    grid = ", ".join(f"x{i}[0.1,9.9]:20" for i in range(4))
    options = {"out_of_bounds": "unsafe", "check": False, "progress": False}
    shield = shieldgym.synthesize(Tanks(4), grid, safe=between_walls(4), **options)
    assert isinstance(shield, shieldgym.GridShield)


def test_switches_that_the_rule_ignores_are_free():
    shield = shieldgym.synthesize(Tanks(16), safe=between_walls(2), **QUICK)
    env = ShieldWrapper(Tanks(16), shield)
    env.reset()
    for _ in range(30):
        info = env.step(np.ones(16, np.int8))[4]
        assert env.action_space.contains(info["shield_action"])
    assert (env.unwrapped.state > 10).tolist() == [False] * 2 + [True] * 14


def test_too_many_actions_that_are_tied_say_why():
    safe = " + ".join(f"x{i}" for i in range(10)) + " < 90"
    with pytest.raises(ShieldGymError, match=r"59,049 joint.* 10 components .* same variables"):
        shieldgym.synthesize(Carts(10), safe=safe, **QUICK)


def test_what_needs_one_grid_refuses_by_name(three, tmp_path):
    for call in (
        lambda: shieldgym.export(three, tmp_path / "shield.h"),
        lambda: shieldgym.diff(three, three),
        lambda: shieldgym.convert(three, tmp_path / "shield.zip"),
        lambda: shieldgym.explain(three, Carts(3), [5, 5, 5, 0, 0, 0]),
    ):
        with pytest.raises(ShieldGymError, match="a ProductShield, since it has a grid for each"):
            call()


def test_the_commands(cli, tmp_path):
    assert "product of 2 independent parts" in cli("info", FIXTURE).out
    assert "leaves" in cli("compact", FIXTURE, "--method", "caap", "--out", tmp_path / "t.json").out
    assert "x1 and v1" in cli("plot", FIXTURE, "--axes", "x1,v1", "--out", tmp_path / "m.png").out
