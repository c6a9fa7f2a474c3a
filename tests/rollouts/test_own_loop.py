"""`evaluate` measures the run that the user's own loop would give."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import shieldgym
from shieldgym import (
    GridShield,
    ShieldGymError,
    ShieldGymWarning,
    ShieldWrapper,
    evaluate,
    simulate,
)
from tests.toys import LINE, Line

CLIFF, TANK = "CliffWalking-v1", "shieldgym/WaterTank-v0"
UP, RIGHT, DOWN = 0, 1, 2
SWITCHING = "0 < level < 20 and (changed(action) implies not prev(changed(action)))"

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


def always(action):
    return lambda observations, masks: np.array([action] * len(masks))


def own_cost(env, policy):
    """That of one episode, in a plain loop."""
    observation, cost, over = env.reset(seed=0)[0], 0.0, False
    while not over:
        keyed = isinstance(observation, dict)
        batch = {k: v[None] for k, v in observation.items()} if keyed else np.array([observation])
        action = policy(batch, np.ones((1, 1)))[0]
        observation, reward, terminated, truncated, _ = env.step(action)
        cost, over = cost - reward, terminated or truncated
    return cost


@pytest.fixture(scope="module")
def switching():
    return shieldgym.synthesize(gym.make(TANK), safe=SWITCHING)


class Paid(Line):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, float(observation[0]), *rest


def flipped(env):
    return wrappers.TransformAction(env, lambda action: -action, env.action_space)


def renumbered(env):
    return wrappers.TransformAction(env, lambda action: 2 * action - 1, gym.spaces.Discrete(2))


@pytest.mark.parametrize("outside", [None, flipped, renumbered, wrappers.RecordEpisodeStatistics])
@pytest.mark.parametrize(
    "options", [{}, {"penalty": 0.25}, {"replacement": lambda *_: 0}, {"mask_in_observation": True}]
)
def test_a_shield_keeps_its_place_and_its_options(outside, options):
    shield = shieldgym.synthesize(Paid(), **LINE, check=False)
    env = ShieldWrapper(Paid(length=9), shield, **options)
    env = outside(env) if outside else env

    def policy(observations, masks):
        assert isinstance(observations, dict) == ("mask_in_observation" in options)
        return np.ones(len(masks), int)

    result = evaluate(env, policy, runs=2)
    assert result.cost_mean == own_cost(env, policy)
    assert result.replaced_actions > 0 == result.unsafe_runs
    assert evaluate(env, runs=2).unsafe_runs == 0


def test_a_wrapper_that_would_raise_counts_instead():
    shield = shieldgym.synthesize(Line(), **LINE)
    env = ShieldWrapper(Line(length=4), shield, on_forbidden="raise", on_empty="raise")
    for wrapped in (env, flipped(env)):
        assert evaluate(wrapped, always(1), runs=2).replaced_actions > 0


def test_a_wrapper_that_truncates_ends_the_run():
    shield = shieldgym.synthesize(Line(), **LINE)
    options = {"on_empty": "truncate", "allow_mismatch": True}
    env = ShieldWrapper(Line(begin=3, length=9), shield, **options)
    assert len(simulate(env, always(-1), safe="n < 9")[0].actions) == 1


def test_every_step_of_a_repeated_action_is_judged_and_paid_for(preset):
    cliff = wrappers.RepeatAction(gym.make(CLIFF, max_episode_steps=12), 4)

    def policy(cells, masks):
        return np.select([cells == 36, cells == 0], [UP, RIGHT], DOWN)

    assert evaluate(cliff, policy, safe="reward > -100", runs=3).unsafe_runs == 3
    tank = wrappers.RepeatAction(ShieldWrapper(gym.make(TANK), preset("water_tank")), 3)
    result = evaluate(tank, always(1), runs=2)
    assert (result.unsafe_runs, result.cost_mean) == (0, own_cost(tank, always(1)))
    twice = wrappers.RepeatAction(Line(length=2), 2)
    assert evaluate(twice, always(1), safe="not held(action == '1', 2)", runs=2).unsafe_runs == 2


def test_a_state_that_a_wrapper_sets_is_judged():
    class Pushed(gym.Wrapper):
        def step(self, action):
            result = self.env.step(action)
            self.unwrapped.state = np.array([7.0])
            return result

    assert evaluate(Pushed(Line(length=1)), always(0), safe="n < 5", runs=2).unsafe_runs == 2


class Reshaped(Line):
    """It falls at the second step, and tells so in another library's form."""

    def __init__(self, form):
        super().__init__()
        self.form = form

    def step(self, action):
        observation = super().step(action)[0]
        return observation, *self.form(self._steps == 2), {}


class Adapter(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)[0], 0.0, self.unwrapped._steps == 2, False, {}


@pytest.mark.parametrize(
    "form",
    [
        lambda fell: (1.0, 0.0, fell, False),
        lambda fell: (1, fell),
        lambda f: (np.ones(2), f, False),
    ],
)
def test_other_forms_of_a_step_are_understood_under_an_adapter(form):
    options = {"safe": "not terminated", "runs": 2}
    assert evaluate(Adapter(Reshaped(form)), **options).unsafe_runs == 2
    with pytest.raises(ShieldGymError, match="Add a wrapper"):
        evaluate(Reshaped(form), **options)


def test_with_no_shield_nothing_changes_an_action():
    assert evaluate(gym.make("Taxi-v4"), always(5), safe="reward > -10", runs=4).unsafe_runs == 4
    box, pair = gym.spaces.Box(-1, 1, (1,)), gym.spaces.MultiDiscrete([2, 3])
    for space, action, cost in [(box, np.float32([0.25]), -0.75), (pair, [1, 2], -9)]:
        assert (
            evaluate(Paid(space, length=2), always(action), safe="n < 9", runs=2).cost_mean == cost
        )
    rescaled = wrappers.RescaleAction(Paid(box, length=2), np.float32(0), np.float32(4))
    assert evaluate(rescaled, always([3.0]), safe="n < 9", runs=2).cost_mean == -1.5
    assert 0 < evaluate(rescaled, safe="n < 0.5", runs=20).unsafe_runs < 20
    with pytest.raises(ShieldGymError, match="not a batch of 2 actions"):
        evaluate(rescaled, always([1, 2]), safe="n < 9", runs=2)


def test_observations_may_be_pictures_and_no_copy_records_a_video(preset):
    tank = gym.make(TANK, render_mode="rgb_array", max_episode_steps=2)
    recorder = wrappers.RecordVideo.__new__(wrappers.RecordVideo)  # Its encoder is not installed.
    gym.Wrapper.__init__(recorder, wrappers.AddRenderObservation(tank))
    recorder.recorded_frames = []

    def policy(frames, masks):
        assert frames.min() < frames.max()
        return np.ones(len(frames), int)

    assert evaluate(recorder, policy, shield=preset("water_tank"), runs=2).cost_mean == 2


def test_statistics_that_still_move_are_reported():
    env = wrappers.NormalizeObservation(Line(length=2))
    with pytest.warns(ShieldGymWarning, match="update_running_mean"):
        evaluate(env, always(0), safe="n < 9", runs=2)
    env.update_running_mean = False
    evaluate(env, always(0), safe="n < 9", runs=2)


def test_max_steps_may_pass_a_limit_that_was_lifted(preset):
    env = gym.make(TANK, max_episode_steps=-1)
    assert len(simulate(env, shield=preset("water_tank"), max_steps=250)[0].actions) == 250


@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.RecordEpisodeStatistics])
def test_a_rule_over_time_is_judged_with_a_shield_and_without(switching, wrap):
    env = wrap(gym.make(TANK, max_episode_steps=6))
    traces = simulate(env, safe=SWITCHING, runs=40)
    for trace in traces:
        switched = np.diff(trace.actions) != 0
        broke = np.append([False] * 2, switched[1:] & switched[:-1])[: len(trace.actions)]
        broke |= (trace["level"][1:] <= 0) | (trace["level"][1:] >= 20)
        assert broke.tolist() == [False] * (len(broke) - 1) + [trace.unsafe]
    unsafe = sum(trace.unsafe for trace in traces)
    assert 0 < unsafe == evaluate(env, safe=SWITCHING, runs=40).unsafe_runs < 40
    result = evaluate(env, shield=switching, runs=40)
    assert (result.unsafe_runs, result.left_safe_set_runs) == (0, 0)
    stricter = "not once(changed(action))"
    assert evaluate(env, shield=switching, safe=stricter, runs=40).unsafe_runs > 0


@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.RecordEpisodeStatistics])
def test_a_policy_sees_the_memory_as_in_its_own_loop(switching, wrap):
    env = wrap(ShieldWrapper(gym.make(TANK), switching, memory_in_observation=True))

    def policy(observations, masks):
        return observations[:, 2:].argmax(axis=1) % 2

    result = evaluate(env, policy, runs=2)
    assert (result.unsafe_runs, result.cost_mean) == (0, own_cost(env, policy))


def test_the_bound_on_risk_and_the_reality_check_are_shown(preset):
    tank = preset("water_tank")
    result = evaluate(gym.make(TANK), shield=tank, runs=2)
    assert f"Reality check      {tank.provenance['check']['result']}" in str(result)
    assert result.to_dict()["risk"] is None
    spec = tank.spec.noting(risk={"bound": 0.01}, check=None)
    loose = GridShield(spec, np.ones_like(tank.action_sets), tank.labels)
    result = evaluate(gym.make(TANK), always(0), shield=loose, runs=20)
    assert (result.risk, result.reality_check) == (0.01, None)
    assert "0.01, which these runs exceed" in str(result)
