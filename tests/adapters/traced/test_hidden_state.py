"""What an environment remembers besides its state is named, unless it does no harm."""

import collections

import gymnasium as gym
import numpy as np
import pytest

from shieldgym import ShieldGymError, ShieldGymWarning, synthesize
from tests.tracing.plain import POINT, Point, read

CALLS = 0


def wears(env, x, action):
    env.wear += 1e-6 * action
    return x + env.wear


def delays(env, x, action):
    env.queue.append(action)
    return x + 0.1 * env.queue[0]


def remembers_a_narrow_spot(env, x, action):
    if 1.23 < x < 1.2301:
        env.broken = True
    return x + env.broken


def drops_its_guard(env, x, action):
    if 1.23 < x < 1.2301:
        env.guard = None
    return x + (env.guard is None)


def counts_globally(env, x, action):
    global CALLS
    CALLS += 1
    return x + (CALLS > 10**9)


def blows(env, x, action):
    return x + env.wind


def often(env):
    env.wind = 1.0 if env.np_random.random() < 0.2 else 0.0


def seldom(env):
    env.wind = 1.0 if env.np_random.random() < 1e-6 else 0.0


def later(env):
    env.episodes += 1
    env.wind = 1.0 if env.episodes > 10**6 else 0.0


def promotes(env):
    if won := env.state[0] > 100:
        env.wind += 0.1
    return won, False


@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("wear", Point(wears, wear=0.0)),
        ("queue", Point(delays, queue=collections.deque([0, 0], 2))),
        ("broken", Point(remembers_a_narrow_spot, broken=False)),
        ("guard", Point(drops_its_guard, guard=Point())),
        ("CALLS", Point(counts_globally)),
        ("steps", Point(lambda env, x, action: x + (env.steps > 5000))),
        ("wind", Point(blows, often)),
    ],
)
def test_hidden_state_is_named(name, env):
    assert f"hidden state: `{name}`" in read(env).untraced


@pytest.mark.parametrize(
    "env",
    [Point(blows, seldom), Point(blows, later, episodes=0), Point(blows, ends=promotes, wind=0.0)],
)
def test_what_changes_only_between_rare_episodes_is_assumed_to_be_constant(env):
    assert "`wind` is 0." in synthesize(env, **POINT, check=False).assumptions


def test_nothing_is_proven_with_hidden_state():
    env = Point(remembers_a_narrow_spot, broken=False)
    with pytest.warns(ShieldGymWarning, match=r"nothing is proven.*`broken`.*hidden_state.py:\d+"):
        assert synthesize(env, **POINT, check=False).provenance["method"] == "sampled"
    with pytest.raises(ShieldGymError, match=r"Cannot certify.*`broken`"):
        synthesize(env, **POINT, certified=True)


def logs(env, x, action):
    env.path.append(x)
    env.total += abs(x)
    env.visits[action] = env.visits.get(action, 0) + 1
    env.counts[action] += 1
    if len(env.path) > 100:
        env.path.pop(0)
    env.last = {"x": x, "action": action}
    if x > 50:
        print(f"far out at {x:.2f}")
    return x


def gives_up(env):
    env.over = env.over or env.state[0] > 100
    return env.over, False


@pytest.mark.parametrize(
    ("safe", "env"),
    [
        (
            "not terminated",
            Point(logs, path=[], total=0.0, visits={}, counts=collections.Counter()),
        ),
        ("not terminated", Point(ends=lambda env: (False, env.steps >= 10))),
        ("not terminated", Point(ends=lambda env: (env.steps >= 10,) * 2)),
        ("x < 1", Point(ends=lambda env: (env.steps >= 10, False))),
        ("not terminated", Point(None, lambda env: setattr(env, "over", False), gives_up)),
    ],
)
def test_logs_and_time_limits_do_no_harm(safe, env):
    assert read(env, safe).untraced is None


def test_a_counter_that_breaks_the_rule_is_hidden_state():
    env = Point(ends=lambda env: (env.steps >= 10**6, False))
    assert "`terminated` depends on hidden state: `steps`" in read(env, "not terminated").untraced


class Logging(gym.Wrapper):
    highest = 0.0

    def step(self, action):
        result = self.env.step(action)
        self.highest = max(self.highest, self.unwrapped.state[0])
        return result[0], 2 * result[1], *result[2:]


class SeldomSlips(gym.ActionWrapper):
    def action(self, action):
        return 1 - action if self.np_random.random() < 1e-9 else action


class Trap(gym.Wrapper):
    def step(self, action):
        if 1.23 < self.unwrapped.state[0] < 1.23001:
            self.unwrapped.state = np.array([5.0])
        return self.env.step(action)


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Hooked(Point):
    def simulate_from(self, state, action):
        return state * 1.1 + 0.5 * (action - 0.5)


@pytest.mark.parametrize("core", [Point, Hooked])
def test_a_wrapper_costs_the_proof_only_if_it_changes_the_step(core):
    assert read(gym.wrappers.TimeLimit(Logging(core()), 9)).untraced is None
    for wrapper in (SeldomSlips, Trap, Twice):
        assert f"wrapper {wrapper.__name__} changes the step" in read(wrapper(core())).untraced
    assert "StickyAction" in read(gym.wrappers.StickyAction(core(), 1e-9)).untraced


def test_a_function_may_model_a_wrapper():
    once = Hooked().simulate_from
    assert read(Twice(Point()), simulate=lambda s, a: once(once(s, a), a)).untraced is None
