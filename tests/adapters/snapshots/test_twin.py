"""A twin takes the steps that the real environment goes on to take, and never its draws."""

import collections
import dataclasses
import socket

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError
from shieldgym.adapters.snapshots.faithfulness import check_snapshots
from shieldgym.adapters.snapshots.twin import Twin


@dataclasses.dataclass(slots=True)
class Motor:
    heat: float
    rng: np.random.Generator


class Tangled(gym.Env):
    """Its state is in a view, a deque, a closure and an object with slots."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    noise = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.pipe = self.np_random.normal(size=3), collections.deque([0, 0], 2)
        self.tail, self.motor, calls = self.state[1:], Motor(0.0, np.random.default_rng(seed)), [0]
        self.count = lambda: calls.append(calls.pop() + self.pipe[0]) or calls[0]
        self.push = self.pipe.append
        return np.zeros(4), {}

    def step(self, action):
        self.push(action)
        self.motor.heat += self.pipe[0] + self.noise * self.motor.rng.normal()
        self.tail += self.motor.heat
        return np.append(self.state, self.count()), 0.0, False, False, {}


def gaps(env, steps=30, ahead=5):
    """How far a twin's steps are from those that the real environment then takes."""
    env.reset(seed=0), env.action_space.seed(0)
    twin, found = Twin(env, observing=True), []
    for _ in range(steps // ahead):
        snapshot, actions = twin.save(env), [env.action_space.sample() for _ in range(ahead)]
        for _ in range(2):
            twin.restore(snapshot)
            foretold = [twin.env.step(action) for action in actions]
        for action, expected in zip(actions, foretold, strict=True):
            result = env.step(action)
            assert result[2:4] == expected[2:4]
            found.append(max(np.abs(result[0] - expected[0]).max(), abs(result[1] - expected[1])))
    return found


def test_plain_objects_are_restored_with_their_wrappers_and_counters():
    env = gym.wrappers.FrameStackObservation(gym.wrappers.TimeLimit(Tangled(), 28), 3)
    assert max(gaps(gym.wrappers.RecordEpisodeStatistics(env), 25)) == 0
    twin = Twin(env)
    assert twin.steps_left == 3
    assert [twin.env.step(0)[3] for _ in range(3)] == [False, False, True]


def test_the_coming_draws_are_neither_seen_nor_used_up():
    env, alone = Tangled(), Tangled()
    env.noise = alone.noise = 1.0
    assert min(gaps(env)) > 0
    alone.reset(seed=0)
    alone.motor.rng.normal(size=30)
    assert env.motor.rng.random() == alone.motor.rng.random()
    assert check_snapshots(env, lambda: 1) == (0, True, False)


def test_state_outside_the_environment_is_found_out_and_named():
    wear = np.zeros(1)

    class Worn(Tangled):
        def step(self, action):
            wear[0] += 1
            self.grip = 1 / wear[0] + wear[0]
            return super().step(action)

    with pytest.raises(ShieldGymError, match="`grip` differs"):
        check_snapshots(Worn(), lambda: 1)


def test_what_cannot_be_copied_is_named():
    env = Tangled()
    with socket.socket() as env.link, pytest.raises(ShieldGymError, match="`link` in Tangled"):
        Twin(env)


@pytest.mark.parametrize("name", ["Hopper-v5", "Ant-v5", "Reacher-v5"])
def test_mujoco_is_restored_bit_for_bit(name):
    pytest.importorskip("mujoco", reason="MuJoCo is not installed")
    assert max(gaps(gym.make(name))) == 0


def test_a_change_to_mujocos_model_reaches_the_twin_and_none_goes_back():
    pytest.importorskip("mujoco", reason="MuJoCo is not installed")
    env = gym.make("InvertedPendulum-v5")
    env.reset(seed=0)
    twin, model = Twin(env), env.unwrapped.model
    model.body_mass[:] *= 2
    model.opt.gravity[2] = -3
    twin.restore(twin.save(env))
    assert twin.env.step([1.0])[0].tolist() == env.step(np.ones(1))[0].tolist()
    twin.core.model.opt.gravity[2] = 0
    assert model.opt.gravity[2] == -3


def test_box2d_foretells_a_fall_and_its_crash_again_and_again():
    pytest.importorskip("Box2D", reason="Box2D is not installed")
    env = gym.make("LunarLander-v3")
    env.reset(seed=0)
    twin, snapshots, results = Twin(env), [], []
    while not (results and results[-1][2]):
        snapshots.append(twin.save(env))
        results.append(env.step(0))
    for back in (30, 1, 1, 4):
        twin.restore(snapshots[-back])
        foretold = [twin.env.step(0) for _ in range(back)]
        assert [result[2] for result in foretold] == [False] * (back - 1) + [True]
    twin.restore(snapshots[10])
    assert np.abs(twin.env.step(0)[0] - results[10][0]).max() < 2e-3
    env.action_space.seed(0)
    assert check_snapshots(env, env.action_space.sample).is_random


@pytest.mark.parametrize(
    ("engine", "name", "variable", "column"),
    [("mujoco", "Hopper-v5", "rooty", 1), ("Box2D", "LunarLander-v3", "lander_angle", 4)],
)
def test_an_engines_state_has_names_for_rules_and_traces(engine, name, variable, column):
    pytest.importorskip(engine, reason=f"{engine} is not installed")
    env, seen = gym.make(name), []

    def policy(observations, masks):
        seen.append(observations[0, column])
        return np.ones((1, *env.action_space.shape), env.action_space.dtype)

    (trace,) = shieldgym.simulate(env, policy, safe=f"abs({variable}) < 0.05")
    assert trace.unsafe
    assert trace[variable][:-1] == pytest.approx(seen, abs=1e-6)
