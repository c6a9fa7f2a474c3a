"""What `synthesize` says at its start, and the line that ends a failure."""

import re
import warnings

import gymnasium as gym
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning
from tests.toys import CART, CompiledCart, Follower, HookedCart, SteppedCart

QUICK = {"check": False, "progress": False}
SMALL = {"safe": CART["safe"], "max_cells": 20_000, **QUICK}


def run_last_line(message, env, **names):
    (line,) = re.findall(r" Try: (.*)$", str(message))
    with warnings.catch_warnings(action="error", category=ShieldGymWarning):
        return eval(line, {"shieldgym": shieldgym, "env": env, **names})


@pytest.mark.parametrize(
    ("env", "options", "lines"),
    [
        (
            Follower(),
            {"safe": "gap > 2"},
            [
                "State: gap, speed, kept in self.gap, self.speed.",
                "Actions: 0, 1, 2.",
                "Way: a grid shield, since the state can be set, so `step` can be tried from "
                "anywhere.",
            ],
        ),
        (
            SteppedCart(),
            {"safe": "x > 0", "variables": ["x", "v" * 90]},
            [
                "State: x and 1 more, kept in self.state.",
                "Actions: 0, 1, 2.",
                "Way: a grid shield, since the state can be set, so `step` can be tried from "
                "anywhere.",
            ],
        ),
        (
            HookedCart(),
            CART,
            [
                "State: x, v, kept in self.state.",
                "Actions: 0, 1, 2.",
                "Way: a grid shield, since `simulate_from` steps from any state.",
            ],
        ),
        (
            gym.make("Pendulum-v1"),
            {"safe": "abs(s1) < 7", "predictive": True},
            [
                "State: s0, s1, kept in self.state.",
                "Actions: 1 real number, from -2 to 2.",
                "Way: a predictive shield, since it was asked for.",
            ],
        ),
    ],
)
def test_what_was_found_is_said_before_any_long_work(env, options, lines, capsys, monkeypatch):
    def long_work(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("shieldgym.adapters.environment.trace_simulator", long_work)
    monkeypatch.setattr("shieldgym.predictive.simulation.Simulation.__init__", long_work)
    for progress in (True, False):
        with pytest.raises(KeyboardInterrupt):
            shieldgym.synthesize(env, **options, progress=progress)
        assert capsys.readouterr().err.splitlines() == lines * progress


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (Follower(), {**SMALL, "safe": "gaps > 2 and speed >= 0"}),
        (SteppedCart(), {**SMALL, "grid": "x[0,10]:20, v[-1,1]:20"}),
        (SteppedCart(), {**SMALL, "checkpoint": "work"}),
        (SteppedCart(), {**SMALL, "predictive": True}),
        (SteppedCart(), {**CART, "lookahead": 3, "certified": False, **QUICK}),
    ],
)
def test_an_error_ends_with_a_line_that_works(env, options):
    with pytest.raises(ShieldGymError) as caught:
        shieldgym.synthesize(env, **options)
    assert run_last_line(caught.value, env).action_sets.any()


def test_a_risk_that_cannot_be_met_ends_with_one_that_can():
    env = gym.make("FrozenLake-v1")
    rule = "(not terminated or reward > 0) and s != 4"
    with pytest.raises(shieldgym.RiskTooLowError) as caught:
        shieldgym.synthesize(env, safe=f"{rule} and s != 1", risk=0.01, horizon=2, **QUICK)
    bound = run_last_line(caught.value, env).provenance["risk"]["bound"]
    assert caught.value.least_risk <= bound <= 1.1 * caught.value.least_risk


@pytest.mark.parametrize(
    "options",
    [
        {"grid": "x[0,10]:100, v[-4,4]:5", "out_of_bounds": "unsafe", "certified": True},
        {"max_cells": 400, "lookahead": 1, "certified": True},
    ],
)
def test_a_shield_that_misses_the_starts_ends_with_a_line_that_holds_them(options):
    with pytest.warns(ShieldGymWarning, match="The shield (is empty|misses)") as caught:
        shieldgym.synthesize(CompiledCart(), **options, **QUICK)
    assert run_last_line(caught[0].message, CompiledCart()).mask([5.0, 0.1]).any()


def test_a_start_that_is_really_lost_ends_with_its_explanation():
    env = SteppedCart()
    with pytest.warns(ShieldGymWarning, match="really lost") as caught:
        shield = shieldgym.synthesize(env, **CART | {"safe": "x < 4"}, **QUICK)
    shown = []
    run_last_line(caught[0].message, env, shield=shield, print=shown.append)
    assert "x=5" in str(shown[0])


def test_a_function_is_written_by_its_name():
    def on_track(state):
        return 0 < state[0] < 10

    with pytest.raises(ShieldGymError, match=r"Try: shieldgym.synthesize\(env, safe=on_track\)$"):
        shieldgym.synthesize(SteppedCart(), safe=on_track, checkpoint="work")
