import re

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, Variable
from shieldgym.adapters.env_names import make_env
from tests.toys import CART, CompiledCart, Line, SteppedCart, same

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
SMALL = {"max_cells": 20_000, "check": False}


def axes_of(shield):
    return {axis.name: axis for axis in shield.spec.grid.axes}


def test_the_grid_found_keeps_what_a_hand_made_one_does_and_can_be_pasted(capsys):
    found = shieldgym.synthesize(SteppedCart(), safe=CART["safe"], **SMALL)
    by_hand = shieldgym.synthesize(SteppedCart(), **CART, check=False)
    assert found.provenance["method"] == "certified"
    assert found.n_cells <= 20_000
    points = np.random.default_rng(0).uniform([0, -4], [10, 4], (20_000, 2))
    assert found.mask(points).any(axis=1).sum() >= by_hand.mask(points).any(axis=1).sum()
    (grid,) = re.findall(r'Found: --grid "(.*)" --out-of-bounds unsafe', capsys.readouterr().err)
    assert grid == found.provenance["grid_search"]["grid"]
    assert same(found, shieldgym.synthesize(SteppedCart(), **CART | {"grid": grid}, check=False))


def test_what_an_axis_gives_is_kept():
    axes = axes_of(shieldgym.synthesize(CompiledCart(), "x[1,9], v:33", **SMALL))
    assert (axes["x"].low, axes["x"].high, axes["v"].cells) == (1, 9, 33)


def test_variables_that_safety_does_not_depend_on_are_omitted():
    shield = shieldgym.synthesize(gym.make("CartPole-v1"), safe="abs(s2) < 0.2", **SMALL)
    assert list(axes_of(shield)) == ["s2", "s3"]
    assert shield.provenance["method"] == "certified"


def test_an_angle_is_periodic():
    env = gym.make("Pendulum-v1")
    shield = shieldgym.synthesize(env, safe="abs(s1) < 7.5", actions=[-2, 0, 2], max_cells=200_000)
    assert [axis.periodic for axis in axes_of(shield).values()] == [True, False]


def test_whole_numbers_get_a_cell_each():
    shield = shieldgym.synthesize(Line(), safe="abs(n) <= 2")
    assert str(shield.spec.grid) == "n[-2,2]"
    assert shield.mask([[-2], [0], [2]]).sum(axis=1).tolist() == [2, 3, 2]


class Queue(CompiledCart):
    variables = (Variable.real("x", 0, 9000),)

    @staticmethod
    def dynamics(state, action, noise, c):
        return (state[0] + 2.3 * (action - 1),)

    def start(self, rng):
        return (rng.uniform(1100, 8000),)


@pytest.mark.parametrize(("low", "high"), [(2, 9000), (1000.5, 8888.5), (np.pi, 9000), (-3, 9000)])
def test_a_bound_of_the_rule_is_not_rounded_far_inward(low, high):
    shield = shieldgym.synthesize(Queue(), safe=f"{low} < x < {high}", **SMALL)
    assert shield.mask([[low + 0.1], [high * 0.999]]).any(axis=1).all()


def test_auto_replaces_a_preset(preset):
    found = shieldgym.synthesize(make_env("water_tank"), "auto")
    assert "grid_search" in found.provenance
    assert "grid_search" not in preset("water_tank").provenance


def test_plans_are_turned_on_where_one_step_is_not_enough():
    shield = shieldgym.synthesize(CompiledCart(), "x[0,10], v[-4,4]:7", max_cells=300)
    assert shield.provenance["grid_search"]["lookahead"] > 1
    assert shieldgym.verify(shield, CompiledCart(), budget=20_000).ok
    with pytest.warns(ShieldGymWarning, match="No grid of up to 294 cells"):
        shieldgym.synthesize(CompiledCart(), "x[0,10], v[-4,4]:7", max_cells=300, lookahead=1)


class Sliding(CompiledCart):
    """Gravity is stronger than the motor."""

    @staticmethod
    def dynamics(state, action, noise, c):
        return state[0] + 0.1 * state[1], state[1] + 0.05 * action - 0.2


@pytest.mark.parametrize("grid", [None, CART["grid"]])
def test_an_impossible_property_is_called_impossible(grid):
    with pytest.warns(ShieldGymWarning, match="impossible from the start state.*really lost"):
        shield = shieldgym.synthesize(Sliding(), grid, out_of_bounds="unsafe")
    assert not shield.mask([5.0, 0.1]).any()


class Launched(CompiledCart):
    variables = (Variable.real("x", 0, 10), Variable.real("v", -4, 4))

    @staticmethod
    def dynamics(state, action, noise, c):
        return state[0] + 0.13 * state[1], state[1] + 0.47 * (action - 1)

    def start(self, rng):
        return 5.0, 3.0


@pytest.mark.parametrize(
    ("model", "grid", "cause"),
    [
        (CompiledCart(), "x[0,10]:100, v[-4,4]:5", "The axis v is too coarse"),
        (Launched(), "x[0,5.5]:60, v[-4,4]:80", "The upper bound of x is too tight"),
    ],
)
def test_a_short_shield_says_why_and_gives_a_grid_that_works(model, grid, cause):
    with pytest.warns(ShieldGymWarning, match=rf"{cause}\. This grid holds") as caught:
        shieldgym.synthesize(model, grid, out_of_bounds="unsafe", certified=True)
    (better,) = re.findall(r'holds every start: "(.*?)"', str(caught[0].message))
    shieldgym.synthesize(model, better, out_of_bounds="unsafe", certified=True)  # With no warning.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": "work"}, "keeps no checkpoint"),
        ({"transform": ("e = 2*x", "x = e/2")}, "transform"),
        ({"grid": "x:100, v", "max_cells": 10}, "past its budget of 10 cells"),
    ],
)
def test_what_a_search_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(CompiledCart(), **options)
