"""What cannot be traced costs a proof if it reaches the state or the rule, and not otherwise."""

# ruff: noqa: UP031

import collections
import json
import logging
import math
import sys
import time

import numpy as np
import pytest
import scipy.special
import scipy.stats

from shieldgym.models.noise import ClippedNormal, Normal
from tests.tracing.plain import Point, read

PRICES = np.linspace(1.0, 2.0, 5000)
TARIFF, SMALL_TABLE = PRICES.tolist(), [0.1, 0.2, 0.4]
LOG = logging.getLogger(__name__)


def in_steps(env, x):
    low, high = np.percentile([x, 0.0, 1.0], [10, 90])
    cost = high - low
    cost *= 2
    if cost > 1 and env.np_random.exponential() > 1:
        cost += math.erf(x)
    return max(cost, 0.0)


def remembered(env, x):
    env.path.append(x)
    env.recent.append(np.cbrt(x))
    return np.mean(env.path[-10:]) + sum(env.recent) / len(env.recent) + max(list(env.path))


def spread(env, x):
    env.path.append(x)
    return sum((y - x) ** 2 for y in env.path) + max([abs(y) for y in env.path if y != 7])


def shaped(env, x):
    potential, before = np.median([x, 1.0, 2.0]) * np.sort([x, 1.0])[0], env.potential
    env.potential = potential
    return 0.0 if before is None else potential - before


def written_into_an_array(env, x):
    readings = np.empty(3)
    readings[:2] = env.np_random.laplace(x, 1.0, 2)
    readings[2] = x
    readings += env.np_random.gumbel()
    return readings.sum()


UNKNOWN = {
    "ufunc": lambda env, x: scipy.special.erf(x),
    "array function": lambda env, x: np.linalg.det(np.array([[x, 1.0], [1.0, x]])),
    "statistics": lambda env, x: scipy.stats.norm.pdf(x),
    "clock": lambda env, x: time.perf_counter() % 1e-9,
    "slice at a counter": lambda env, x: PRICES[env.steps : env.steps + 24].mean(),
    "small table at a counter": lambda env, x: SMALL_TABLE[env.steps % 3] + env.np_random.gumbel(),
    "many comparisons": lambda env, x: (np.sin(x * np.arange(11)) > 0).mean(),
    "many draws": lambda env, x: env.np_random.uniform(size=66).mean(),
    "f-string": lambda env, x: len(f"at {x:.2f} after {env.steps} steps" + "!"),
    "other text": lambda env, x: len(", ".join(["%d %.1f" % (env.steps, x), str([x]), f"{x}"])),
    "json": lambda env, x: len(json.dumps({"x": x})),
    "logger": lambda env, x: LOG.debug(f"at {x}") or float(LOG.isEnabledFor(logging.DEBUG)),
    "half precision": lambda env, x: np.array([x]).astype(np.float16)[0],
    **{f.__name__: f for f in (in_steps, remembered, spread, shaped, written_into_an_array)},
}


class Rewarded(Point):
    """``value(env, x)`` is the reward, and is also in the observation and in ``info``."""

    def __init__(self, value, move=None):
        recent = collections.deque(maxlen=50)
        super().__init__(move, value=value, path=[], recent=recent, potential=None)

    def step(self, action):
        observation, _, *ends, _ = super().step(action)
        value = self.value(self, self.state[0])
        return (observation + value).astype(np.float32), float(value), *ends, {"value": value}


def steps_of(model):
    assert model.untraced is None
    return model.simulator.program().keeping([0]).key


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_value_blocks_only_what_reads_it(name, monkeypatch):
    monkeypatch.setattr("shieldgym.tracing.tracer.MAX_PATHS", 12)  # Refusals come sooner.
    value = UNKNOWN[name]
    assert steps_of(read(Rewarded(value))) == steps_of(read(Point()))
    moved = Rewarded(lambda env, x: 0.0, lambda env, x, action: x + 1e-9 * value(env, x))
    assert "tests/tracing" in read(moved).untraced


@pytest.mark.parametrize("series", [PRICES, TARIFF], ids=["array", "list"])
def test_a_series_that_only_the_reward_reads_adds_no_noise(series):
    model = read(Rewarded(lambda env, x: series[env.steps % 5000]))
    assert steps_of(model) == steps_of(read(Point()))
    assert model.simulator.noise == ()


@pytest.mark.parametrize("name", ["ufunc", "slice at a counter", "json", "remembered"])
def test_an_unknown_reward_blocks_a_rule_that_reads_it(name):
    assert "tests/tracing" in read(Rewarded(UNKNOWN[name]), "reward < 9").untraced


def test_a_table_that_the_state_needs_is_traced_beside_one_that_only_the_reward_reads():
    def move(env, x, action):
        return (
            x
            + PRICES[int(abs(x) > 1) + int(min(abs(x), 3))]
            + {"0": 0.0, "1": 0.1}[f"{int(x) % 2}"]
        )

    assert read(Rewarded(UNKNOWN["slice at a counter"], move)).untraced is None


def test_tracing_writes_no_log(tmp_path):
    def logs(env, x, action):
        if x == 1.2345:  # No real step comes here.
            np.save(path, np.array([x]))
            with open(path, "a") as file:
                file.write(f"{x}\n")
            sys.stdout.write(f"{x}\n")
        return x

    path = str(tmp_path / "log")
    assert read(Point(logs)).untraced is None
    assert not list(tmp_path.iterdir())


def clipped_by_branches(env):
    gust = env.np_random.normal(0, 0.1)
    if gust > 0.25:
        gust = 0.25
    return gust if gust > -0.125 else -0.125


@pytest.mark.parametrize(
    ("draw", "bounds"),
    [
        (lambda env: np.clip(env.np_random.normal(0, 0.1), -0.125, 0.25), (-0.125, 0.25)),
        (lambda env: max(-0.2, min(0.3, 0.1 * env.np_random.standard_normal())), (-2, 3)),
        (clipped_by_branches, (-0.125, 0.25)),
    ],
)
def test_a_clipped_normal_is_bounded_noise(draw, bounds):
    (noise,) = read(Point(lambda env, x, action: x + draw(env))).simulator.noise
    assert isinstance(noise, ClippedNormal)
    assert noise.bounds == pytest.approx(bounds, rel=1e-12)
    real = np.clip(np.random.default_rng(0).normal(noise.mean, noise.std, 10**5), *noise.bounds)
    bins = noise.bins(6, 0.0)
    counts, _ = np.histogram(real, [*bins.lows, noise.high])
    assert bins.chances == pytest.approx(counts / len(real), abs=0.006)
    shares = np.linspace(0.01, 0.99, 9)
    assert noise.at(shares) == pytest.approx(np.quantile(real, shares), abs=0.05 * noise.std)


@pytest.mark.parametrize(
    "move",
    [
        lambda env, x, action: x + max(env.np_random.normal(), 0),
        lambda env, x, action: np.clip(x + env.np_random.normal(), -2, 2),
        lambda env, x, action: np.clip(gust := env.np_random.normal(), -1, 1) + 1e-9 * gust,
    ],
)
def test_a_normal_that_matters_beyond_its_clip_keeps_no_bounds(move):
    assert read(Point(move)).simulator.noise == (Normal("normal", 0, 1),)
