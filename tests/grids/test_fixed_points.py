"""Each game is played to its fixed point: a loss far ahead reaches every cell that leads to it."""

import numpy as np
import pytest

import shieldgym
from shieldgym import Choice, CompiledModel, RiskTooLowError, Variable
from tests.toys import masks_of

pytestmark = pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
OPTIONS = {"out_of_bounds": "unsafe", "check": False, "progress": False}


class Slide(CompiledModel):
    """Both actions are free below 100. From there a run slides to the end, a cell at a time."""

    variables = (Variable.real("x", 0, 300),)
    action_names = ("back", "on")
    safe = "x < 299"

    @staticmethod
    def dynamics(state, action, noise, c):
        cell = state[0] // 1
        return (cell + 1.5 if cell >= 100 or action == 1 else max(cell - 0.5, 0.5),)

    def start(self, rng):
        return (0.5,)


class SlideBack(Slide):
    """The mirror image, since a sweep in the order of the cells solves one of them at once."""

    safe = "x >= 1"

    @staticmethod
    def dynamics(state, action, noise, c):
        cell = state[0] // 1
        return (cell - 0.5 if cell < 200 or action == 1 else min(cell + 1.5, 299.5),)

    def start(self, rng):
        return (299.5,)


@pytest.mark.parametrize(("model", "order"), [(Slide, 1), (SlideBack, -1)])
@pytest.mark.parametrize(
    "game", [{"certified": True}, {"certified": False}, {"lookahead": 3}], ids=str
)
def test_a_long_slide_is_lost_from_its_top(model, order, game):
    masks = masks_of(shieldgym.synthesize(model(), "x[0,300]:300", **OPTIONS, **game))[::order]
    assert masks.tolist() == [[True, True]] * 99 + [[True, False]] + [[False, False]] * 200


class Erosion(CompiledModel):
    """Whatever the action, each step goes on by one with a chance of 1 in 2."""

    variables = (Variable.integer("n", 0, 20),)
    action_names = ("wait",)
    safe = "n < 20"

    @staticmethod
    def dynamics(state, action, noise, c):
        return (state[0] + noise[0],)

    def noise(self):
        return [Choice("slip", [0, 1])]

    def start(self, rng):
        return (0,)


@pytest.mark.parametrize("horizon", [19, 20, 21, 33, 40])
@pytest.mark.parametrize("grid", ["n[0,20]", "n[0,19]"])
def test_the_bound_on_risk_counts_every_step_of_the_horizon(horizon, grid):
    """The risk is exactly 0 for the first 19 steps, so a game that stops early misses all of it."""
    chances = np.poly1d([0.5, 0.5]) ** horizon
    risk = chances.coeffs[20:].sum()
    shield = shieldgym.synthesize(Erosion(), grid, risk=0.9, horizon=horizon, **OPTIONS)
    assert risk <= shield.risk <= risk * 1.001
    if risk:
        with pytest.raises(RiskTooLowError):
            shieldgym.synthesize(Erosion(), grid, risk=risk * 0.999, horizon=horizon, **OPTIONS)
