"""A periodic axis costs the proof, unless the model is shown to repeat itself along it."""

import math
import warnings

import pytest

import shieldgym
from tests.tracing.plain import Point


def turn(env, action):
    return (env.state[0] + 0.5 * (action - 0.5)) + 0.01 * math.sin(2 * env.state[0])


def wrapped_by_branches(env, x, action):
    x = env.state[0] + 0.5 * (action - 0.5)
    return x - 2 * math.pi if x >= math.pi else x + 2 * math.pi if x < -math.pi else x


@pytest.mark.parametrize(
    ("move", "safe", "method"),
    [
        (lambda env, x, a: turn(env, a), "cos(x) > -0.9", "certified"),
        (lambda env, x, a: (turn(env, a) + math.pi) % math.tau - math.pi, "x < 2", "certified"),
        (wrapped_by_branches, "abs(x) < 2", "certified"),
        (lambda env, x, a: turn(env, a), "cos(x) > -0.9 and x < 999", "sampled"),
        (lambda env, x, a: turn(env, a) + 1e-9 * math.sin(x / 3), "cos(x) > -0.9", "sampled"),
    ],
)
def test_only_a_proven_period_keeps_the_certificate(move, safe, method):
    with warnings.catch_warnings(record=True, action="always") as said:
        shield = shieldgym.synthesize(Point(move), "x[-pi,pi]:64 periodic", safe=safe, check=False)
    assert shield.provenance["method"] == method
    assert any("not shown to repeat" in str(w.message) for w in said) == (method == "sampled")
