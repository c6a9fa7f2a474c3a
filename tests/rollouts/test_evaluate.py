import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import shieldgym
from shieldgym import ShieldGymError, ShieldWrapper, clopper_pearson, evaluate
from shieldgym.adapters.env_names import make_env
from shieldgym.rollouts.statistics import mean_interval
from tests.toys import LINE, Line


def test_the_papers_interval():
    assert clopper_pearson(0, 10_000) == pytest.approx((0, 0.00053), abs=1e-6)
    assert clopper_pearson(10_000, 10_000) == pytest.approx((0.99947, 1), abs=1e-5)


@pytest.mark.parametrize(("k", "n", "level"), [(1, 7, 0.9), (30, 100, 0.99), (999, 1000, 0.5)])
def test_each_end_of_the_interval_leaves_its_tail(k, n, level):
    low, high = clopper_pearson(k, n, level)
    assert stats.binom.sf(k - 1, n, low) == pytest.approx((1 - level) / 2)
    assert stats.binom.cdf(k, n, high) == pytest.approx((1 - level) / 2)


@pytest.mark.parametrize("arguments", [(3, 2), (-1, 2), (0, 0), (0.5, 2), (1, 2, 99)])
def test_wrong_counts(arguments):
    with pytest.raises(ShieldGymError):
        clopper_pearson(*arguments)


def test_the_cost_interval_is_students():
    values = np.random.default_rng(0).normal(size=12)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert mean_interval(values, 0.95) == pytest.approx(tuple(expected))


def test_batched_runs_equal_a_plain_loop(preset):
    shield = preset("water_tank")
    env, cost, replaced, done = ShieldWrapper(make_env("water_tank"), shield), 0, 0, False
    observation, _ = env.reset()
    while not done:
        observation, reward, _, done, info = env.step(int(observation[1] < 6))
        cost, replaced = cost - reward, replaced + info["shield_intervened"]
    other = gym.wrappers.RecordEpisodeStatistics(make_env("water_tank"))  # Not run natively.
    for target, given in [(env, None), (env.env, shield), (other, shield)]:
        result = evaluate(target, lambda obs, masks: obs[:, 1] < 6, shield=given, runs=3)
        assert (result.cost_mean, result.replaced_actions) == (cost, 3 * replaced)
    assert replaced > 0


def test_a_known_probability_lies_in_its_interval():
    # A run of two steps is unsafe if both go the same way: 2 of the 9 sequences.
    result = evaluate(Line(length=2), safe="abs(n) < 2", runs=2000)
    assert result.unsafe_interval[0] < 2 / 9 < result.unsafe_interval[1] < 0.26
    assert (result.cost_mean, result.guarantee) == (-2, None)


def test_runs_that_leave_the_safe_set_or_the_bounds_are_counted():
    def count(start, **options):
        shield = shieldgym.synthesize(Line(), **LINE | options)
        result = evaluate(
            Line(begin=start, length=1),
            "first",
            shield=shield,
            runs=2,
            safe="true",
            allow_mismatch=True,
        )
        return result.unsafe_runs, result.left_safe_set_runs, result.left_bounds_runs

    assert count(0) == (0, 0, 0)
    assert count(4) == (0, 2, 0)
    assert count(-5, safe="true", out_of_bounds="safe") == (0, 0, 2)


def test_a_seed_gives_the_same_result_on_any_number_of_workers(preset):
    options = {"shield": preset("random_walk"), "runs": 6000}
    env = make_env("random_walk")
    assert evaluate(env, **options) == evaluate(env, workers=2, **options)
    assert evaluate(env, **options) != evaluate(env, seed=1, **options)


def test_an_agent_gets_masks_only_if_it_takes_them(preset):
    class Blind:
        def predict(self, observations, deterministic):
            return np.zeros(len(observations), int), None

    class Masked:
        def predict(self, observations, deterministic, action_masks=None):
            return action_masks.argmax(axis=1), None

    blind, masked = (
        evaluate(make_env("water_tank"), a(), shield=preset("water_tank"), runs=2)
        for a in (Blind, Masked)
    )
    assert blind.replaced_actions > masked.replaced_actions == 0
    assert blind.cost_mean == masked.cost_mean


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda obs, masks: 0, {}, "batch of 5"),
        (lambda obs: 0, {}, "not a policy"),
        ("frist", {}, "'first'"),
        (None, {"runs": 0}, "runs must"),
        (None, {"confidence": 99}, "as in 0.99"),
    ],
)
def test_misuse(policy, options, message):
    with pytest.raises(ShieldGymError, match=message):
        evaluate(make_env("water_tank"), policy, **{"runs": 5} | options)


def test_an_environment_with_no_property_needs_one():
    with pytest.raises(ShieldGymError, match="Say what must always hold"):
        evaluate(gym.make("CartPole-v1"), runs=1)
