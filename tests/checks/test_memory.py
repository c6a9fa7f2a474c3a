from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import shieldgym
from shieldgym import GridShield, ShieldGymError
from shieldgym.shields.plans import Plans
from tests.toys import CART, CompiledCart, Drift

RULE = CART["safe"] + " and not held(v > 1, 4)"
COARSE = CART | {"grid": "x[0,10]:16, v[-4,4]:12"}


@pytest.fixture(scope="module")
def timed():
    return shieldgym.synthesize(CompiledCart(), **CART | {"safe": RULE})


@pytest.fixture(scope="module")
def planned():
    return shieldgym.synthesize(CompiledCart(), lookahead=8, **COARSE)


def verify(shield, **options):
    return shieldgym.verify(shield, CompiledCart(), budget=30_000, progress=False, **options)


@pytest.mark.parametrize("form", [lambda shield: shield, shieldgym.compact])
def test_sound_shields_with_memory_pass(timed, planned, form):
    for shield in (timed, planned):
        result = verify(form(shield))
        assert (result.ok, result.transitions) == (True, 30_000)


def test_a_shield_that_ignores_its_monitor_leaks_and_replays(timed):
    forgetful = GridShield(timed.spec, timed.action_sets, timed.labels[[0] * len(timed.labels)])
    leak = verify(forgetful).counterexamples[0]
    assert leak.memory != [0]
    assert "remembering" in leak.description
    assert verify(forgetful, replay=leak.replay).counterexamples == [leak]
    assert verify(timed, replay=leak.replay).ok


def test_a_plan_is_followed_to_its_end(planned):
    (plans,) = planned.spec.memory
    idle = Plans(np.minimum(plans.actions, 1), plans.rests, plans.follow_ups, planned.action_names)
    broken = GridShield(replace(planned.spec, memory=(idle,)), planned.action_sets, planned.labels)
    result = verify(broken)
    assert result.leaks
    assert all(leak.memory != [0] for leak in result.counterexamples)


def test_refining_under_a_rule_over_time():
    options = {"grid": "x[-1,1]:60, y[-1.1,1.03]:30", "out_of_bounds": "unsafe", "noise": "random"}
    options |= {"safe": "abs(x) < 0.9 and not held(action == 'stay', 2)", "check": False}
    sampled, refined = (shieldgym.synthesize(Drift(), refine=r, **options) for r in (False, 10**6))
    assert shieldgym.verify(sampled, Drift(), budget=30_000).leaks
    assert shieldgym.verify(refined, Drift(), budget=30_000).ok
    assert refined.mask([0.01, 0.01]).any()


def test_explain_says_which_part_breaks_and_when(timed, cli, monkeypatch):
    state, memory = [5.0, 1.2], timed.start_memory()
    assert timed.mask(state, memory).all()
    for _ in range(3):
        memory = timed.next_memory(memory, state, 1, state)
    result = shieldgym.explain(timed, CompiledCart(), state, memory=memory)
    assert result.allowed == ["left"]
    assert [refusal.verdict for refusal in result.forbidden] == ["lost", "lost"]
    assert "Step 1 breaks `not held(v > 1, 4)`" in str(result)
    timed.save("timed.json")
    monkeypatch.setitem(gym.registry, "Cart-v0", EnvSpec("Cart-v0", CompiledCart))
    arguments = "timed.json", "--env", "Cart-v0", "--state", "x=5, v=1.2"
    shown = cli("explain", *arguments, "--memory", int(memory[0]), "--out", "why.png")
    assert str(result) in shown.out
    with pytest.raises(ShieldGymError, match="not a memory of this shield"):
        shieldgym.explain(timed, CompiledCart(), state, memory="1, 2")


def test_explain_says_which_plan_holds_a_state(planned):
    assert "if followed by the plan" in str(shieldgym.explain(planned, CompiledCart(), [7.6, 1.5]))
    lost = shieldgym.explain(planned, CompiledCart(), [9.3, 3.5])
    assert "No plan holds this cell" in str(lost)
    assert {refusal.verdict for refusal in lost.forbidden} == {"lost"}


def test_a_bound_on_risk_is_judged_by_whole_runs():
    env = gym.make("FrozenLake-v1")
    shield = shieldgym.synthesize(env, safe="not terminated or reward > 0", risk=0.2)
    result = shieldgym.verify(shield, env, budget=20_000)
    assert result.ok
    assert result.check["unsafe_runs"] > 0
    boastful = shield.spec.noting(risk={**shield.provenance["risk"], "bound": 0.001})
    result = shieldgym.verify(
        GridShield(boastful, shield.action_sets, shield.labels), env, budget=20_000
    )
    assert "too many for a risk of 0.001" in str(result)
    assert {r.verdict for r in shieldgym.explain(shield, env, [4]).forbidden} == {"risk"}
