import copy
import pickle
import warnings
from dataclasses import replace
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv

import shieldgym
from shieldgym import ShieldVectorWrapper, ShieldWrapper
from shieldgym.adapters.simulator_choice import ModelOptions, with_state
from shieldgym.predictive.backups import ExploringBackup, LinearBackup, NeuralBackup
from shieldgym.predictive.build import read_rule
from shieldgym.predictive.compiled.player import Player
from shieldgym.predictive.layers import Layer
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.rhythm import Rhythm
from shieldgym.predictive.shield import PredictiveShield
from shieldgym.predictive.simulation import Simulation
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.tracing.programs.program import NotTraceable
from shieldgym.wrappers.single import batch_guard_of
from tests.predictive.carts import ON_TRACK, Cart, cart, quick_shield, timid

UPRIGHT = "not terminated"


def simulation_of(env, safe):
    model = with_state(env, ModelOptions(safe=safe))
    return Simulation(env, *read_rule(env, model), model.state, False)


def in_python(shield):
    plans = shield.provenance["plans"] | {"compiled": False}
    return PredictiveShield(shield.spec.noting(plans=plans), shield._recovery)


def run(env, actions, between=lambda env, step: env):
    env.reset(seed=0)
    rows = []
    for step, action in enumerate(actions):
        observation, _, terminated, truncated, info = (env := between(env, step)).step(action)
        rows.append([*observation, *np.ravel(info["shield_action"]), info["shield_intervened"]])
        if terminated or truncated:
            env.reset()
    return np.array(rows)


def pushes(count, hold=1, dtype=np.float32, size=1):
    points = np.random.default_rng(0).uniform(-0.4, 1, (count // hold, size))
    return points.astype(dtype).repeat(hold, axis=0)


def played_steps(env):
    env.reset()
    return batch_guard_of(env).runs[0].follower.planner.simulation.steps


@pytest.fixture(scope="module")
def pendulum_shield():
    return quick_shield(gym.make("InvertedPendulum-v5", max_episode_steps=60), UPRIGHT)


@pytest.mark.parametrize(
    ("make", "safe"),
    [
        (cart, ON_TRACK),
        (lambda: cart(listed=True), 'info["cost"] == 0 and reward > -0.4'),
        (lambda: gym.make("HalfCheetah-v5", max_episode_steps=40), 'info["x_velocity"] < 0.5'),
    ],
)
def test_the_kernel_plays_as_python_does(make, safe):
    env, rng = make(), np.random.default_rng(0)
    simulation = simulation_of(env, safe)
    player, controls, size = (
        Player(env, simulation),
        simulation.controls,
        len(simulation.spec.names),
    )

    def layer(inputs, outputs):
        return Layer(rng.normal(size=(outputs, inputs)) / inputs, rng.normal(size=outputs) / 9)

    outcomes = set()
    for turn in range(60):
        start, noise = simulation.start(), rng.normal(size=(70, controls.size))
        first = [controls.sample(rng)] * (turn % 3)
        last, other = (LinearBackup("", *layer(size, controls.size), steps) for steps in (None, 4))
        network = NeuralBackup("", (layer(size, 5), layer(5, controls.size)), 3.0)
        terminal = TerminalSet(start.state, np.eye(size) * rng.choice([0.3, 3, 30]), 3)
        planner = Planner(simulation, Recovery((last,), terminal, int(rng.choice([8, 65]))))
        plays = []
        for simulation.player in (None, player):
            backup = (last, other, network, ExploringBackup(network, noise, 2))[turn % 4]
            plays.append((planner.play(start, first, backup), simulation.here()))
        (slow, there), (fast, here) = plays
        assert (fast.passed, fast.verdict) == (slow.passed, slow.verdict)
        np.testing.assert_allclose(fast.states, slow.states, atol=1e-5)
        np.testing.assert_allclose(fast.actions, slow.actions, atol=1e-5)
        left = [(simulation.go(x), simulation.twin.steps_left)[1] for x in (there, here)]
        assert left[0] == left[1]
        np.testing.assert_array_equal(simulation.read(simulation.twin.core), fast.states[-1])
        outcomes.add((fast.passed, fast.verdict))
    assert len(outcomes) >= 3


@pytest.mark.parametrize("hold", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_kernel_decides_as_the_guard_in_python_does(box_shield, hold, dtype):
    assert box_shield.provenance["plans"]["compiled"]
    actions, wrappers = pushes(240, hold, dtype), []
    wrappers += (ShieldWrapper(cart(), x) for x in (box_shield, in_python(box_shield)))
    fast, slow = (run(env, actions) for env in wrappers)
    np.testing.assert_allclose(fast, slow, atol=1e-6)
    assert 0.1 < fast[:, -1].mean() < 0.9
    assert played_steps(wrappers[0]) == played_steps(wrappers[1])
    wrappers[0].step(actions[0])
    assert wrappers[0]._guard._borrowed is not None or dtype is np.float64


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(box_shield, copied):
    def between(env, step):
        return copied(env) if step % 17 == 5 else env

    runs = [run(ShieldWrapper(cart(), box_shield), pushes(70), *x) for x in ((), (between,))]
    np.testing.assert_array_equal(*runs)


class Tunable(Cart):
    power = 2.0

    def step(self, action):
        x, v = self.state.tolist()
        v += 0.1 * (self.power * min(max(float(action[0]), -1.0), 1.0) + 0.5 * x)
        self.state = np.array([x + 0.1 * v, v])
        return self.state.copy(), x, False, False, {}


def test_a_changed_constant_or_state_is_not_played_by_stale_code():
    def between(env, step):
        if step == 3:
            env.unwrapped.state = np.array([0.5, 0.0])
        env.unwrapped.power = 3.0 if 20 <= step < 40 else 2.0
        return env

    shield = quick_shield(cart(Tunable))
    assert shield.provenance["plans"]["compiled"]
    wrappers = (
        ShieldWrapper(cart(Tunable), x, allow_mismatch=True) for x in (shield, in_python(shield))
    )
    fast, slow = (run(env, pushes(55), between) for env in wrappers)
    np.testing.assert_allclose(fast, slow, atol=1e-6)


def test_mujoco_is_played_by_the_kernel_and_on_threads(pendulum_shield):
    assert pendulum_shield.provenance["plans"]["compiled"]
    name, actions = "InvertedPendulum-v5", 3 * pushes(50)

    def heavier(env, step):
        env.unwrapped.model.body_mass[2] += 0.001 * (step == 0)
        return env

    shields = pendulum_shield, in_python(pendulum_shield)
    fast, slow = (run(ShieldWrapper(gym.make(name), x), actions, heavier) for x in shields)
    np.testing.assert_allclose(fast, slow, atol=1e-4)
    assert fast[:, -1].any()
    envs = ShieldVectorWrapper(gym.make_vec(name, 3, "sync"), pendulum_shield)
    envs.reset(seed=[0, 0, 0])
    seen = np.array([envs.step(np.tile(action, (3, 1)))[0] for action in actions])
    alone = run(ShieldWrapper(gym.make(name), pendulum_shield), actions)[:, :4]
    np.testing.assert_array_equal(seen, np.repeat(alone[:, None], 3, axis=1))


class Kicked(InvertedPendulumEnv):
    def step(self, action):
        self.data.qvel[0] += 0.01
        return super().step(action)


class SteppedTwice(InvertedPendulumEnv):
    def step(self, action):
        super().step(action)
        return super().step(action)


class Clocked(Cart):
    def reset(self, **options):
        self.time = 0
        return super().reset(**options)

    def step(self, action):
        self.time += 1
        return *super().step(action)[:3], self.time > 20, {}


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Kicked, "writes to MuJoCo's data"),
        (SteppedTwice, "exactly once"),
        (lambda: cart(gust=0.1), "random"),
        (Clocked, "more than the state"),
    ],
)
def test_a_step_that_the_kernel_would_get_wrong_is_left_to_python(make, reason):
    env = make()
    with pytest.raises(NotTraceable, match=reason):
        Player(env, simulation_of(env, UPRIGHT))


def test_a_held_action_is_judged_once(box_shield):
    rhythm = Rhythm()
    judged = [rhythm.steps_to_judge(bytes([x])) for x in (1, 1, 2, 2, 3, 3, 4, 4, 4, 5, 6)]
    assert judged == [1, 1, 1, 1, 2, 0, 2, 0, 1, 1, 1]
    held, changing = (ShieldWrapper(cart(), box_shield) for _ in range(2))
    actions = pushes(240, 4)
    jitter = np.arange(240, dtype=np.float32)[:, None] % 4 * 1e-6
    assert np.abs(run(held, actions)[:, 0]).max() < 1
    run(changing, actions + jitter)
    assert 2 * played_steps(held) < played_steps(changing)


def test_a_network_is_kept_in_the_file(box_shield, tmp_path):
    layers = Layer(np.eye(2), np.array([0.5, 0.25])), Layer(np.array([[-1.5, -2.0]]), np.ones(1))
    backups = box_shield._recovery.backups[0], NeuralBackup("a network", layers, 4.0)
    shield = PredictiveShield(box_shield.spec, replace(box_shield._recovery, backups=backups))
    shield.save(tmp_path / "shield.json")
    loaded = shieldgym.load(tmp_path / "shield.json")
    assert loaded.document() == shield.document()
    assert loaded._recovery.backups[1].level == 4


@pytest.mark.parametrize("compiled", [True, False])
def test_a_hopeless_play_is_given_up_but_never_that_of_a_backup_alone(compiled):
    simulation = simulation_of(env := cart(), ON_TRACK)
    simulation.player = Player(env, simulation) if compiled else None
    away = LinearBackup("away", np.zeros((1, 2)), np.ones(1))
    recovery = Recovery((away,), TerminalSet(np.zeros(2), 4 * np.eye(2), 5), 30, hopeless=9.0)
    planner, start = Planner(simulation, recovery), simulation.start()
    wanted, alone = (planner.play(start, first, away) for first in ([np.ones(1, "f4")], []))
    levels = recovery.terminal.levels(np.array(wanted.states))
    assert levels[-2] <= 9 < levels[-1]
    assert (wanted.passed, alone.passed, alone.states[-1][0] >= 1) == (False, False, True)


def test_a_step_that_raised_does_not_count_as_taken(box_shield):
    def between(env, step):
        if step % 5 == 4:
            with mock.patch.object(env.env, "step", side_effect=EOFError), pytest.raises(EOFError):
                env.step(-np.ones(1, np.float32))
        return env

    with warnings.catch_warnings(action="error"):
        rows = run(ShieldWrapper(cart(), box_shield), np.ones((55, 1), np.float32), between)
    assert 0.5 < rows[:, 0].max() < 1


class MovingLimit(InvertedPendulumEnv):
    limit = np.array([0.2])

    def reset_model(self):
        self.limit = self.np_random.uniform(0.05, 0.2, 1)
        return super().reset_model()

    def step(self, action):
        observation, reward, _, _, info = super().step(action)
        return observation, reward, bool(abs(observation[1]) > self.limit[0]), False, info


def test_a_limit_that_reset_redraws_is_not_played_as_a_constant():
    (env := MovingLimit()).reset(seed=0)
    simulation = simulation_of(env, UPRIGHT)
    player, idle = Player(env, simulation), LinearBackup("idle", np.zeros((1, 4)), np.zeros(1))
    traced = simulation.moment_of(env, simulation.memory)
    plays = [
        player.play(x, [], (idle, idle), None, 3) for x in (traced, simulation.start(), traced)
    ]
    assert [play is not None for play in plays] == [True, False, True]


def test_a_start_that_no_backup_holds_gets_a_plan_with_other_first_actions(box_shield):
    env = ShieldWrapper(cart(), timid(box_shield), on_empty="raise")
    env.reset(seed=0)
    env.unwrapped.state = np.array([0.0, 0.9])
    follower = batch_guard_of(env).runs[0].follower
    planner, simulation = follower.planner, follower.planner.simulation
    assert planner.find(simulation.moment_of(env.env, simulation.memory), []) is None
    assert max(env.step(np.ones(1, np.float32))[0][0] for _ in range(40)) < 1
