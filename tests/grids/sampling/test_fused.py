"""The fused path and the general one give the same shield."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.grids.sampling import fused
from shieldgym.grids.sampling.conditions import holds, to_program
from shieldgym.spec.parser import parse_condition
from tests.parsers import VARIABLES
from tests.toys import CART, CompiledCart, Drift, same

DRIFT = {"grid": "x[-1,1]:70, y[-1.1,1.03]:30", "out_of_bounds": "unsafe"}


@pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Drift(), DRIFT),
        (Drift(), DRIFT | {"repeats": 3, "seed": 5}),
        ("bouncing_ball", {}),
        ("bouncing_ball", {"preset": "paper"}),
        ("boost_converter", {"repeats": 2}),
        ("random_walk", {"grid": "x[0,1.25]:71, t[0,1.25]:67"}),
        ("water_tank", {}),
    ],
)
def test_both_paths_agree(model, options, monkeypatch):
    env, parts, explore = make_env(model) if isinstance(model, str) else model, [], fused.explore
    monkeypatch.setattr(fused, "explore", lambda *a: parts.append(explore(*a)) or parts[-1])
    options = options | {"certified": False, "check": False}
    fast = shieldgym.synthesize(env, workers=1, **options)
    assert parts
    assert None not in parts
    monkeypatch.setattr(fused, "explore", lambda *arguments: None)
    assert fast.action_sets.any()
    assert same(fast, shieldgym.synthesize(env, **options))


def test_an_error_in_the_model_is_not_swallowed():
    class Indexing(CompiledCart):
        @staticmethod
        def dynamics(state, action, noise, c):
            return state[0], (0.0, 1.0)[action]

    with pytest.raises(shieldgym.ShieldGymError, match="index out of range"):
        shieldgym.synthesize(Indexing(), **CART)


def joined(inner, signs):
    return st.tuples(inner, st.sampled_from(signs), inner).map(lambda t: "({} {} {})".format(*t))


NUMBERS = st.recursive(
    st.sampled_from(["v", "p", "n", "0", "1", "-v", "abs(p)", "p**2"]),
    lambda inner: joined(inner, "+-*/"),
    max_leaves=4,
)
CONDITIONS = st.recursive(
    joined(NUMBERS, ["<", "<=", ">", ">=", "==", "!="]) | st.sampled_from(["true", "Stop"]),
    lambda inner: joined(inner, ["and", "or", "and not"]),
    max_leaves=4,
)


@settings(max_examples=400)
@given(CONDITIONS)
def test_a_program_equals_its_expression(text):
    names, condition = tuple(v.name for v in VARIABLES), parse_condition(text, VARIABLES)
    states = np.random.default_rng(0).choice([-1, 0, 0.5, 1, np.inf, np.nan], (len(names), 200))
    expected = condition(dict(zip(names, states, strict=True)))
    assert (holds(to_program(condition, names), states) == expected).all()
