import json
import shlex

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import GridShield
from shieldgym.adapters.env_names import make_env
from tests.toys import CART, CompiledCart, Drift, HookedCart, SteppedCart, cart_step, masks_of

BALL = make_env("bouncing_ball")


@pytest.mark.parametrize("form", [lambda shield: shield, shieldgym.compact])
def test_the_papers_ball_shield_has_real_leaks(preset, form):
    shield = form(preset("bouncing_ball", "paper"))
    result = shieldgym.verify(shield, BALL, budget=300_000)
    assert not result.ok
    assert result.transitions == 300_000
    assert 0 < result.leak_interval[0] < 1.6e-4 < result.leak_interval[1]
    for leak in result.counterexamples:
        model = BALL.unwrapped
        successor = model.dynamics(leak.state, leak.action, [*leak.noise.values()], model.constants)
        assert list(successor) == leak.successor
        assert shield.mask(leak.state)[leak.action]
        assert not shield.mask(successor).any()
        assert shieldgym.verify(shield, BALL, replay=leak.replay).counterexamples == [leak]


def test_one_cell_wrongly_opened_on_the_border_is_found():
    sound = shieldgym.synthesize(BALL, certified=True)
    everything = int(sound.action_sets.all(axis=1).argmax())
    for column in (200, 650, 1000):
        labels = sound.labels.copy()
        row = int(masks_of(sound)[column, :, 0].any(axis=1).argmax()) - 1
        labels[column, row, 0] = everything
        result = shieldgym.verify(
            GridShield(sound.spec, sound.action_sets, labels), BALL, budget=10**6
        )
        (leak,) = result.counterexamples
        assert sound.cells_at(np.array([leak.state])) == np.ravel_multi_index(
            (column, row, 0), labels.shape
        )


def test_with_no_leak_it_states_its_bound_and_distribution(preset):
    result = shieldgym.verify(preset("random_walk"), make_env("random_walk"), budget=30_000)
    assert (result.ok, result.uniform_transitions) == (True, 10_000)
    assert result.leak_interval == shieldgym.clopper_pearson(0, 10_000)
    assert "between 0 and 0.00053, for a state drawn uniformly from the safe cells" in str(result)


def test_the_bound_is_for_the_stated_distribution():
    class Coin(HookedCart):  # From the last cell of four, one action of three leaks half the time.
        def simulate_from(self, state, action):
            return [
                9.0 if state[0] > 6.5 and action == 2 and self.np_random.random() < 0.5 else 5.0,
                0,
            ]

    blind = shieldgym.synthesize(Coin(), "x[3.5,7.5]:4", safe="x < 8", simulate=lambda s, a: s)
    result = shieldgym.verify(blind, Coin(), simulate=Coin().simulate_from, budget=30_000)
    assert result.leak_interval[0] < 1 / 24 < result.leak_interval[1] < 0.05


def test_refining_gives_what_a_proof_does():
    options = {"grid": "x[-1,1]:60, y[-1.1,1.03]:30", "out_of_bounds": "unsafe", "noise": "random"}
    sampled, refined, certified = (
        shieldgym.synthesize(Drift(), **options, **extra)
        for extra in ({}, {"refine": 2 * 10**6}, {"certified": True})
    )
    assert not shieldgym.verify(sampled, Drift(), budget=10**5).ok
    assert shieldgym.verify(refined, Drift(), budget=10**5, seed=7).ok
    assert refined.provenance["method"] == "refined"
    assert refined.provenance["refinement"]["clean_transitions"] == 2 * 10**6
    assert (masks_of(certified) <= masks_of(refined)).all()
    assert (masks_of(refined) <= masks_of(sampled)).all()
    assert masks_of(certified).sum() > 0.9 * masks_of(refined).sum() > 0


def test_a_plain_hooks_leak_replays_by_seed_and_can_be_refined():
    class Gusty(SteppedCart):
        def simulate_from(self, state, action):
            return cart_step(
                state[0], state[1] + self.np_random.choice([0, 0.2], p=[0.9, 0.1]), action
            )

    shield = shieldgym.synthesize(Gusty(), samples=2, noise="random", check=False, **CART)
    leak = shieldgym.verify(shield, Gusty(), budget=10_000).counterexamples[0]
    assert "seed=" in leak.replay
    assert shieldgym.verify(shield, Gusty(), replay=leak.replay).counterexamples == [leak]
    refined = shieldgym.synthesize(Gusty(), samples=2, refine=20_000, workers=1, **CART)
    assert masks_of(refined).sum() < masks_of(shield).sum()


def test_an_unsafe_state_in_a_safe_cell_is_a_leak():
    shield = shieldgym.synthesize(CompiledCart(), certified=True, **CART)
    result = shieldgym.verify(shield, CompiledCart(), safe="not 5 < x < 5.2", budget=10**5)
    assert (
        {"the state itself breaks the safety property", "the step breaks the safety property"}
        >= {leak.reason for leak in result.counterexamples}
        != set()
    )


def test_a_table_and_another_tools_tree(tmp_path, preset):
    cliff = gym.make("CliffWalking-v1")
    assert shieldgym.verify(
        shieldgym.synthesize(cliff, safe="reward > -100"), cliff, budget=3000
    ).ok
    tree = {"var": "t", "bound": 0.9, "low": {"action": 1}, "high": {"action": 0}}
    (tmp_path / "tree.json").write_text(
        json.dumps({"variables": ["x", "t"], "actions": [0, 1], "root": tree})
    )
    foreign = shieldgym.load(tmp_path / "tree.json", action_sets=[[False, False], [True, True]])
    result = shieldgym.verify(foreign, make_env("random_walk"), budget=10**4)
    assert all(leak.state[1] <= 0.9 < leak.successor[1] for leak in result.counterexamples)
    assert not result.ok
    assert "within t[0,1.25]:512, x[0,1.25]:512" in result.distribution


def test_the_command_exits_with_1_and_prints_what_replays(cli, preset):
    preset("bouncing_ball", "paper").save("leaky.json")
    preset("bouncing_ball").save("better.json")
    found = cli("verify", "leaky.json", "--env", "bouncing_ball", "--budget", "1e5")
    assert found.code == 1
    replay = shlex.split(next(line for line in found.out.splitlines() if "--replay" in line))
    assert cli("verify", "leaky.json", "--env", "bouncing_ball", *replay).code == 1
    clean = cli("verify", "better.json", "--env", "bouncing_ball", "--json", *replay)
    assert (clean.code, json.loads(clean.out)["ok"]) == (0, True)
