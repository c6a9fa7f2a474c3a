"""A predictive shield at work: in the wrappers, in `evaluate`, and when its assumptions break."""

import copy
import pickle
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldWrapper
from shieldgym.predictive.simulation import Simulation
from shieldgym.wrappers.single import batch_guard_of
from tests.predictive.carts import Cart, cart, full_force, furthest, pushed, quick_shield

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


def counting_steps():
    return mock.patch.object(Simulation, "step", autospec=True, side_effect=Simulation.step)


@pytest.mark.parametrize("seed", range(4))
def test_an_agent_that_pushes_outwards_gets_far_and_never_off(box_shield, seed):
    def outwards(observation):
        return np.sign(observation[:1] + seed * observation[1:])

    assert furthest(pushed(cart(), outwards, seed)) > 1
    assert 0.7 < furthest(pushed(ShieldWrapper(cart(), box_shield), outwards, seed)) < 1


def test_an_action_that_passes_runs_unchanged_and_only_it_reaches_the_environment(box_shield):
    ran = []

    class Listening(gym.Wrapper):
        def step(self, action):
            ran.append((self, action))
            return super().step(action)

    env = ShieldWrapper(inner := Listening(cart()), box_shield)
    env.reset(seed=0)
    info = env.step(wanted := np.array([0.123456789012]))[4]
    assert [action.tolist() for layer, action in ran if layer is inner] == [wanted.tolist()]
    assert not info["shield_intervened"]
    assert not info["shield_rounded"]


def test_a_replacement_is_sometimes_nearer_than_the_backup(box_shield):
    def actions(shield):
        steps = pushed(ShieldWrapper(cart(), shield), full_force)
        return next(info["shield_action"][0] for _, info in steps if info["shield_intervened"])

    closer, plain = copy.copy(box_shield), copy.copy(box_shield)
    closer._recovery = copy.copy(box_shield._recovery)
    plain._recovery = copy.copy(box_shield._recovery)
    vars(closer._recovery)["tries"], vars(plain._recovery)["tries"] = 12, 0
    assert actions(plain) < actions(closer) < 1


def test_masks_cost_nothing_until_asked_for_and_then_say_what_runs(listed_shield):
    env, forbidden = ShieldWrapper(cart(listed=True), listed_shield), 0
    assert "action_mask" not in env.reset(seed=0)[1]
    simulation = batch_guard_of(env).runs[0].follower.planner.simulation
    before = simulation.steps
    env.step(1)
    unasked = simulation.steps - before
    env.action_masks()
    assert unasked < simulation.steps - before - unasked
    for _ in range(40):
        mask = env.action_masks()
        info = env.step(2)[4]
        assert info["shield_intervened"] == (not mask[2])
        assert mask[info["shield_action"]]
        forbidden += not mask[2]
    assert forbidden > 5


def test_a_state_that_is_set_from_outside_drops_the_plan(box_shield):
    env = ShieldWrapper(cart(), box_shield, on_empty="raise")
    env.reset(seed=0)
    env.step(full_force(None))
    env.unwrapped.state = np.array([-0.8, 0.0])
    assert all(abs(env.step(-full_force(None))[0][0]) < 1 for _ in range(40))
    env.unwrapped.state = np.array([0.9, 3.0])
    with pytest.raises(shieldgym.EmptyMaskError, match="No backup gets back to safety"):
        env.step(full_force(None))


def test_a_step_that_the_copy_did_not_foretell_is_named(box_shield):
    env = ShieldWrapper(cart(gust=0.1), box_shield, allow_mismatch=True)
    env.reset(seed=0)
    with pytest.warns(ShieldGymWarning, match="did not step as the shield's copy of it did: x is"):
        env.step(full_force(None))


def test_physics_that_the_terminal_set_was_not_validated_for_are_named(box_shield):
    env = ShieldWrapper(cart(), box_shield)
    env.reset(seed=0)
    env.unwrapped.gust = 1e-300
    with pytest.warns(ShieldGymWarning, match="gust"):
        env.step(full_force(None))


def test_going_on_past_the_time_limit_is_warned_of(box_shield):
    pushed(env := ShieldWrapper(cart(steps=3), box_shield), full_force)
    with pytest.warns(ShieldGymWarning, match="past its time limit"):
        env.step(full_force(None))


def test_wrappers_beneath_the_shield_are_played_too(box_shield):
    class Repeating(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    assert 0.5 < furthest(pushed(ShieldWrapper(Repeating(cart()), box_shield), full_force)) < 1


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copied_wrapper_goes_on_alike(box_shield, twin_of):
    env = ShieldWrapper(cart(), box_shield)
    env.reset(seed=0)
    for _ in range(12):
        env.step(full_force(None))
    twin = twin_of(env)
    for _ in range(20):
        assert twin.step(full_force(None))[0].tolist() == env.step(full_force(None))[0].tolist()


def test_the_wrappers_options_hold_for_a_box(box_shield):
    with pytest.raises(shieldgym.ForbiddenActionError):
        pushed(ShieldWrapper(cart(), box_shield, on_forbidden="raise"), full_force)
    for replacement in ("random", lambda state, mask, action: action):
        env = ShieldWrapper(cart(), box_shield, replacement=replacement)
        assert furthest(pushed(env, full_force)) < 1
    for action in ([np.nan], [1, 2], "left"):
        env.reset()
        with pytest.raises(ShieldGymError, match="is not an action"):
            env.step(action)
    with pytest.raises(ShieldGymError, match="needs a list of actions"):
        ShieldWrapper(cart(), box_shield, discrete=True)


@pytest.mark.parametrize("mode", [gym.vector.AutoresetMode.NEXT_STEP, "SameStep"])
def test_a_vector_takes_the_steps_of_single_wrappers(box_shield, mode):
    def vector(make):
        return gym.vector.SyncVectorEnv([make] * 2, autoreset_mode=mode)

    one = shieldgym.ShieldVectorWrapper(vector(lambda: cart(steps=25)), box_shield)
    other = vector(lambda: ShieldWrapper(cart(steps=25), box_shield))
    one.reset(seed=0), other.reset(seed=0)
    for _ in range(45):
        seen, expected = (envs.step(np.array([[1], [-1]], np.float32))[0] for envs in (one, other))
        assert seen.tolist() == expected.tolist()


def test_environments_in_other_processes_are_refused(box_shield):
    envs = gym.vector.AsyncVectorEnv([cart])
    with pytest.raises(ShieldGymError, match="ShieldWrapper on each"):
        shieldgym.ShieldVectorWrapper(envs, box_shield)
    envs.close()


def test_evaluate_and_simulate_run_under_it(box_shield, listed_shield):
    def right(observations, masks):
        return np.ones((len(observations), 1))

    options = {"runs": 3, "progress": False}
    assert shieldgym.evaluate(cart(), right, safe="abs(x) < 1", **options).unsafe_runs == 3
    for result in (
        shieldgym.evaluate(cart(), right, shield=box_shield, **options),
        shieldgym.evaluate(gym.Wrapper(ShieldWrapper(cart(), box_shield)), right, **options),
    ):
        assert (result.unsafe_runs, result.replaced_actions > 20) == (0, True)
    assert shieldgym.evaluate(cart(), shield=box_shield, **options).unsafe_runs == 0
    (trace,) = shieldgym.simulate(cart(listed=True), "first", shield=listed_shield)
    assert -1 < trace["x"].min() < -0.5


def test_sb3s_vector_offers_the_box(box_shield):
    from shieldgym.agents import ShieldVecEnv

    envs = ShieldVecEnv(cart(), box_shield, 2)
    envs.seed(0), envs.reset()
    infos = [envs.step(np.ones((2, 1)))[3][0] for _ in range(70)]
    assert envs.action_space == Cart().action_space
    assert (envs.episodes, envs.unsafe_episodes) == (2, 0)
    assert all((info["shield_action"][0] < 1) == info["shield_intervened"] for info in infos)


def test_a_budget_on_the_info_is_spent_and_not_exceeded():
    shield = quick_shield(cart(), 'abs(x) < 1 and total(info["cost"]) <= 4')
    env = ShieldWrapper(cart(), shield)
    for seed in range(2):
        assert 0 < sum(info["cost"] for _, info in pushed(env, full_force, seed)) <= 4
        assert 0 < env.memory[1] <= 4
    with pytest.raises(ShieldGymError, match="not a memory"):
        env.memory = [7, 0]


def test_a_rule_over_time_is_kept():
    shield = quick_shield(cart(), "abs(x) < 1 and not held(x > 0.5, 4)")
    steps = pushed(ShieldWrapper(cart(), shield), full_force)
    beyond = "".join("x" if observation[0] > 0.5 else "." for observation, _ in steps)
    assert "x" in beyond
    assert "xxxx" not in beyond
