"""Backups, the terminal set and the margin, as synthesis finds them."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldWrapper
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.predictive.backups import LinearBackup
from shieldgym.predictive.build import read_rule
from shieldgym.predictive.exploration import explore
from shieldgym.predictive.planner import Margin, Planner, Recovery
from shieldgym.predictive.simulation import Simulation
from shieldgym.predictive.step_judge import StepJudge
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.predictive.tubes import Tubes
from shieldgym.predictive.validation import validated
from shieldgym.shields.memory import Step
from tests.predictive.carts import (
    ON_TRACK,
    Cart,
    GaussianCart,
    cart,
    full_force,
    furthest,
    pushed,
    quick_shield,
    small_budgets,
)

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")

BRAKE = LinearBackup("brake", np.array([[-2.0, -2.0]]), np.zeros(1))


def simulation_of(env, safe=ON_TRACK):
    return Simulation(env, *read_rule(env, ModelOptions(safe=safe)), None, False)


def test_a_seed_gives_the_same_file_and_leaves_the_environment_alone(box_shield):
    env = cart()
    start = env.reset(seed=3)[0].tolist()
    draws = env.np_random.bit_generator.state
    assert quick_shield(env).document() == box_shield.document()
    assert (env.unwrapped.state.tolist(), env.np_random.bit_generator.state) == (start, draws)


def test_the_terminal_set_is_recorded_with_its_bound_and_really_holds(box_shield):
    record, recovery = box_shield.provenance["plans"]["terminal_set"], box_shield._recovery
    assert record["bound"] == pytest.approx(shieldgym.clopper_pearson(0, record["runs"])[1], 1e-4)
    assert any(f"{record['runs']} of {record['runs']} runs" in s for s in box_shield.assumptions)
    env, (terminal_backup, *_), terminal = Cart(), recovery.backups, recovery.terminal
    stayed = 0
    for angle in np.linspace(0, 2 * np.pi, 60):
        edge = np.linalg.solve(terminal.shape, [np.cos(angle), np.sin(angle)])
        env.state = terminal.centre + edge
        run = np.array(
            [
                env.step(terminal_backup.gains @ env.state + terminal_backup.offset)[0]
                for _ in range(100)
            ]
        )
        if (terminal.levels(run[:5]) <= 1).all() and (abs(run[:5, 0]) < 1).all():
            stayed += 1
            assert (abs(run[:, 0]) < 1).all()
    assert stayed > 10


def test_validation_shrinks_a_set_that_is_too_large():
    with small_budgets():
        explored = explore(simulation_of(cart()), np.random.default_rng(0))
        wide = Recovery((BRAKE,), TerminalSet(np.zeros(2), np.eye(2) / 3, 1), 50)
        recovery, validation = validated(explored, wide, explored.starts)
    assert validation.shrunk > 0
    assert recovery.terminal.level(np.array([0.9, 1.5])) > 1 > wide.terminal.level([0.9, 1.5])


def test_a_variable_is_left_out_only_if_it_makes_no_difference():
    class Level(Cart):
        def step(self, action):
            self.state = self.state + 0.1 * np.array([self.state[1], action[0]])
            return self.state.copy(), 0.0, abs(self.state[0]) > self.gust, False, {}

    def used(wall):
        simulation = simulation_of(cart(Level, gust=wall), "abs(v) < 1 and not terminated")
        return explore(simulation, np.random.default_rng(0)).scaling.used.tolist()

    with small_budgets():
        assert (used(np.inf), used(50.0)) == ([False, True], [True, True])


def test_a_play_that_meets_the_stored_plan_stops_there():
    class Dial(Cart):
        """Actions 0 and 1 do the same to the state. With ``gust``, 0 lights a hidden fuse."""

        fuse = 0

        def step(self, action):
            self.fuse += self.fuse > 0 or (action == 0 and self.gust > 0)
            self.state = self.state + np.array([0.001 + 5 * (self.fuse > 9), 0])
            return self.state.copy(), 0.0, False, False, {}

    def played(gust):
        simulation = simulation_of(cart(Dial, listed=True, gust=gust))
        middle = LinearBackup("middle", np.zeros((3, 2)), np.array([0.0, 1.0, 0.0]))
        planner, start = Planner(simulation, Recovery((middle,), None, 60)), simulation.start()
        stored, before = planner.find(start, []), simulation.steps
        return planner.find(start, [0], stored), simulation.steps - before

    plan, steps = played(0)
    assert (plan.actions, steps) == ([0] + [1] * 59, 2)
    assert played(1)[0] is None


def test_with_no_place_to_rest_plans_run_to_the_end():
    class Leaking(Cart):
        def step(self, action):
            self.state = self.state + np.array([0.02 + 0.1 * action[0] ** 2, 0])
            return self.state.copy(), 0.0, False, False, {}

    shield = quick_shield(cart(Leaking, steps=30), "abs(x) < 1 and total(x * 0 + 1) < 99")
    assert not shield.facts()["terminal_set"]
    assert 0.9 < furthest(pushed(ShieldWrapper(cart(Leaking, steps=30), shield), full_force)) < 1


def test_an_impossible_rule_is_a_clear_error():
    with pytest.raises(ShieldGymError, match=r"No backup was found that holds the start.*backup="):
        quick_shield(cart(), "abs(x) < 1 and v > 0.5")


def test_a_users_backup_is_tried_first_and_given_back_after_loading(tmp_path):
    def steady(observation):
        return [-3 * observation[0] - 2 * observation[1]]

    shield = quick_shield(cart(), backup=steady)
    assert shield.facts()["backups"][0] == "steady"
    shield.save(path := tmp_path / "shield.json")
    with pytest.raises(ShieldGymError, match=r"with_backup\(steady\)"):
        ShieldWrapper(cart(), path)
    for again in (shieldgym.load(path).with_backup(steady), pickle.loads(pickle.dumps(shield))):
        assert 0.7 < furthest(pushed(ShieldWrapper(cart(), again), full_force)) < 1
    with pytest.raises(ShieldGymError, match="must take one observation"):
        quick_shield(cart(), backup=lambda observation: "left")


def test_a_policys_states_are_covered():
    def park(observations, masks):
        return 2 * (0.9 - observations[:, :1]) - 3 * observations[:, 1:] - 0.225

    shield = quick_shield(cart(), policy=park)
    assert shield.provenance["plans"]["policy_states"] == {"held": 50, "tried": 50}
    assert shieldgym.evaluate(cart(), park, shield=shield, runs=3).replaced_actions == 0


def test_bounded_noise_is_played_on_intervals_and_its_worst_is_survived():
    shield = quick_shield(cart(gust=0.1))
    assert shield.facts()["on_intervals"]
    env = ShieldWrapper(cart(gust=0.1), shield)
    env.reset(seed=0)

    class Worst(np.random.Generator):
        def uniform(self, low, high):
            return 0.9999 * high

    env.unwrapped.np_random = Worst(np.random.PCG64(0))
    assert 0.3 < max(env.step(full_force(None))[0][0] for _ in range(60)) < 1


@pytest.mark.parametrize("listed", [False, True])
def test_a_tube_holds_every_real_run(listed):
    env = Cart(0.3, listed)
    simulation = simulation_of(env)
    tubes, rng = Tubes(env, simulation), np.random.default_rng(0)
    for seed in range(10):
        box = np.repeat(env.reset(seed=seed)[0], 2).reshape(2, 2)
        for _ in range(4):
            box = tubes.after(box, action := simulation.controls.sample(rng))
            state = env.step(action)[0]
            assert ((box[:, 0] <= state) & (state <= box[:, 1])).all()
        assert box[1, 1] - box[1, 0] < 0.25
    assert tubes.after(np.array([[0.999, 0.999], [-0.05, -0.05]]), 1 if listed else [0.0]) is None


def test_unbounded_noise_gets_a_margin_and_its_draws_are_never_seen():
    make = lambda: cart(GaussianCart, gust=0.2)  # noqa: E731
    shield = quick_shield(make())
    assert shield.provenance["untraced"] == "its noise has no bounds"
    assert any("statistical" in sentence for sentence in shield.assumptions)
    env = ShieldWrapper(make(), shield)
    np.random.seed(0)
    assert all(0.3 < furthest(pushed(env, full_force, seed)) < 1 for seed in range(4))
    after = np.random.random()
    np.random.seed(0)
    np.random.normal(size=4 * 60)
    assert np.random.random() == after
    lucky = shieldgym.PredictiveShield(shield.spec, replace(shield._recovery, margin=Margin(1, 1)))
    env = ShieldWrapper(make(), lucky, on_empty="truncate")
    assert any(furthest(pushed(env, full_force, seed)) >= 1 for seed in range(8))


def test_a_number_of_the_info_gets_the_clearance_of_the_variable_that_it_shows(tmp_path):
    class Reporting(GaussianCart):
        def step(self, action):
            return *super().step(action)[:4], {"place": self.state[0]}

    by_state, by_info = (
        quick_shield(cart(Reporting, gust=0.2), rule, check=False)
        for rule in (ON_TRACK, 'abs(info["place"]) < 1')
    )
    by_info.save(tmp_path / "shield.json")
    widths = shieldgym.load(tmp_path / "shield.json")._recovery.margin.clearance
    assert not widths[:, :2].any()
    assert 0.5 < widths[-1, 2] / by_state._recovery.margin.clearance[-1, 0] < 2


@pytest.mark.parametrize(
    "rule",
    [
        'abs(x) ** 3 < v / x or info["cost"] == 1 and not terminated',
        "max(sqrt(x), v % 0.3) > reward * 0.5 or x ** 0.5 < -v",
    ],
)
def test_the_step_judge_agrees_with_the_judge_of_batches(rule):
    spec, safety = read_rule(Cart(), ModelOptions(safe=rule))
    rng, step_judge, memory = (
        np.random.default_rng(0),
        StepJudge(safety, spec.names),
        np.zeros((300, 1)),
    )
    after = rng.choice([-1.0, -0.2, 0.0, 0.4, 2.0, np.inf, np.nan], (300, 2))
    rewards, ends = rng.normal(size=300), rng.random(300) < 0.5
    infos = [{"cost": cost} for cost in rng.integers(2, size=300)]
    unsafe = safety.judge(memory, Step(after, np.zeros(300, int), after, rewards, ends, infos))[0]
    with np.errstate(all="ignore"):
        for state, reward, end, info, broke in zip(
            after, rewards, ends, infos, unsafe, strict=True
        ):
            result = None, reward, end, False, info
            assert step_judge.judge(memory[0], state, 0, state, result)[0] != broke
    assert 30 < unsafe.sum() < 270


def test_mujoco_gets_a_shield_from_one_line():
    pytest.importorskip("mujoco", reason="MuJoCo is not installed")

    def make():
        return gym.make("InvertedPendulum-v5", max_episode_steps=50)

    shield = quick_shield(make(), "not terminated", predictive="auto")
    assert shield.variables == ("slider", "hinge", "slider_vel", "hinge_vel")
    assert len(pushed(make(), full_force)) < 20
    assert len(pushed(ShieldWrapper(make(), shield), full_force)) == 50


def test_noise_under_a_rule_with_no_limit_gets_a_handicap(tmp_path):
    class Edged(GaussianCart):
        def step(self, action):
            observation, reward, _, _, info = super().step(action)
            return observation, reward, abs(observation[0]) >= 1, False, info

    shield = quick_shield(cart(Edged, gust=0.1), "not terminated")
    shield.save(tmp_path / "shield.json")
    recovery = shieldgym.load(tmp_path / "shield.json")._recovery
    assert recovery.margin.handicap == 4
    assert any("reversing 1 in 4" in sentence for sentence in shield.assumptions)
    simulation = simulation_of(cart(Edged), "not terminated")
    simulation.start()
    simulation.twin.core.state = simulation.state = np.array([0.5, 1.1])
    moment, narrow = simulation.here(), recovery.margin._replace(hold=1)
    plans = [
        Planner(simulation, Recovery((BRAKE,), None, 60, margin)).find(moment, [])
        for margin in (narrow._replace(handicap=None), narrow)
    ]
    assert [plan is not None for plan in plans] == [True, False]
