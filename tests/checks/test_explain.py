import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import shieldgym
from shieldgym import ShieldGymError, explain
from shieldgym.adapters.env_names import make_env
from tests.toys import CART, LINE, CompiledCart, HookedCart, Line, cart_step

pytestmark = pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
BALL = make_env("bouncing_ball")


def test_a_lost_ball_has_a_chain_of_real_steps_and_a_run_that_fails(preset):
    shield, model = preset("bouncing_ball"), BALL.unwrapped
    result = explain(shieldgym.compact(shield), BALL, "v=0, p=5")
    assert (result.allowed, [r.action for r in result.forbidden]) == ([], ["nohit", "hit"])
    for refusal in result.forbidden:
        assert refusal.verdict == "lost"
        assert refusal.chain[0].action == refusal.run_actions[0] == refusal.action
        assert refusal.chain[-1].successor == refusal.run[-1] == [0, 0, 1]
        assert refusal.run[0] == [0, 5, 0]
        reached = result.state
        for link in refusal.chain:
            assert np.ptp(shield.cells_at(np.array([reached, link.state]))) == 0
            noise = [link.noise.get(variable.name) for variable in model.disturbances]
            reached = list(
                model.dynamics(
                    link.state, model.action_names.index(link.action), noise, model.constants
                )
            )
            assert reached == link.successor


def really_lost(state, action, depth=14):
    """By trying every sequence; a cart that has turned round in time has got away."""
    x, v = cart_step(*state, action)
    if not 0.3 < x < 9.7:
        return True
    return v > 0 and all(really_lost((x, v), a, depth - 1) for a in range(3)) if depth else False


@pytest.mark.parametrize("kind", [CompiledCart, HookedCart])
def test_really_lost_is_told_from_lost_to_coarseness(kind):
    shield, verdicts = shieldgym.synthesize(kind(), **CART), set()
    for state in itertools.product([8.3, 8.8, 9.3], [1.1, 2.1]):
        for refusal in explain(shield, kind(), state).forbidden:
            action = shield.action_names.index(refusal.action)
            assert (refusal.verdict == "lost") == really_lost(state, action)
            verdicts.add(refusal.verdict)
    assert verdicts == {"lost", "coarse"}


def test_lost_only_to_the_bounds():
    shield = shieldgym.synthesize(Line(), **LINE | {"safe": "n < 99"})
    (refusal,) = explain(shield, Line(), {"n": 5}).forbidden
    assert (refusal.action, refusal.verdict) == ("1", "bounds")
    assert "It is outside the bounds" in str(explain(shield, Line(), [7]))


def test_an_unsafe_state_an_allowed_one_and_a_fatal_step(preset):
    assert "the state itself breaks" in str(
        explain(preset("water_tank"), make_env("water_tank"), "level=0")
    )
    assert explain(preset("water_tank"), make_env("water_tank")).forbidden == []
    cliff = gym.make("CliffWalking-v1")
    (refusal,) = explain(shieldgym.synthesize(cliff, safe="reward > -100"), cliff).forbidden
    assert (refusal.action, refusal.verdict, len(refusal.chain)) == ("1", "lost", 1)


def test_an_empty_shield_explains_its_start_state(cli, monkeypatch):
    grid = ["--grid", "v[-13,13]:26, p[0,11]:11, location", "--out-of-bounds", "unsafe"]
    cli("synthesize", "--env", "bouncing_ball", *grid, "--max-cells", 2000)
    output = cli("explain", "shield.json", "--env", "bouncing_ball", "--out", "why.png")
    assert output.out.startswith(
        "The shield is empty: no cell allows any action.\nStart state: v=0"
    )
    assert "really lost" not in output.out
    pixels = np.asarray(Image.open("why.png").convert("RGB"))
    assert (pixels == (0xD5, 0x5E, 0x00)).all(axis=2).sum() > 200
    monkeypatch.setattr("shieldgym.checks.adversary._COMPILED_STEPS", 0)  # A chain needs none.
    data = json.loads(cli("explain", "shield.json", "--env", "bouncing_ball", "--json").out)
    assert data["forbidden"][0]["chain"]


@pytest.mark.parametrize("state", ["q=1", [1, 2], [np.nan, 1, 0], {"speed": 1}])
def test_a_wrong_state(preset, state):
    with pytest.raises(ShieldGymError):
        explain(preset("bouncing_ball", "energy"), BALL, state)
