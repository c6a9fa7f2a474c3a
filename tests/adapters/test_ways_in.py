"""Hooks, settable states and tables."""

import math
import os
import random

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError
from tests.toys import (
    CART,
    BatchedCart,
    CompiledCart,
    HookedCart,
    Line,
    SteppedCart,
    cart_step,
    masks_of,
    naive_shield,
    same,
)


def test_one_model_written_in_every_way_gives_one_shield():
    def lambda_step(states, actions):
        return np.column_stack(cart_step(*states.T, actions))

    shields = [
        shieldgym.synthesize(kind(), **CART)
        for kind in (CompiledCart, HookedCart, BatchedCart, SteppedCart)
    ]
    shields.append(
        shieldgym.synthesize(SteppedCart(), simulate=lambda s, a: cart_step(*s, a), **CART)
    )
    shields.append(shieldgym.synthesize(SteppedCart(), simulate=lambda_step, batched=True, **CART))
    shields.append(
        shieldgym.synthesize(HookedCart(), **CART | {"safe": lambda s: 0.3 < s[0] < 9.7})
    )
    expected = naive_shield(
        shields[0].edges,
        lambda s, a, _: cart_step(*s, a),
        [()],
        3,
        lambda s: 0.3 < s[0] < 9.7,
        "unsafe",
    )
    assert 0.2 < expected.mean() < 0.8
    for shield in shields:
        assert np.array_equal(masks_of(shield), expected)


def noisy_cart(source):
    class Local(SteppedCart):  # Defined here, as in a notebook, so that no worker can import it.
        def __init__(self):
            super().__init__()
            self.own = np.random.default_rng()

        def simulate_from(self, state, action):
            return np.add(cart_step(*state, action), (0, 0.3 * (source(self) - 0.5)))

    return Local()


SOURCES = {
    "env": lambda env: env.np_random.random(),
    "numpy": lambda env: np.random.random(),
    "random": lambda env: random.random(),
    "attribute": lambda env: env.own.random(),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_seed_repeats_whatever_the_hook_draws_from(source):
    first, again, other = (
        shieldgym.synthesize(
            noisy_cart(SOURCES[source]), noise="random", seed=seed, workers=1, **CART
        )
        for seed in (0, 0, 1)
    )
    assert same(first, again)
    assert not same(first, other)


def test_worker_processes_give_the_same_shield():
    def mixed(env):
        return (
            env.np_random.random() + np.random.random() + random.random() + env.own.random()
        ) / 4

    options = CART | {"safe": lambda state: 0.3 < state[0] < 9.7}
    here, there = (shieldgym.synthesize(noisy_cart(mixed), workers=n, **options) for n in (1, 2))
    assert same(here, there)


@pytest.mark.slow
def test_slow_work_moves_to_processes_by_itself(monkeypatch, tmp_path):
    monkeypatch.setattr("shieldgym.runtime.workers.WORTH_PROCESSES_SECONDS", 0)
    monkeypatch.setattr("shieldgym.runtime.workers.count_workers", lambda workers: workers or 2)

    def simulate(states, actions):
        (tmp_path / str(os.getpid())).touch()
        return np.column_stack(cart_step(*states.T, actions))

    shield = shieldgym.synthesize(SteppedCart(), simulate=simulate, batched=True, **CART)
    assert len(list(tmp_path.iterdir())) > 1
    assert same(shield, shieldgym.synthesize(CompiledCart(), **CART))


def test_the_episode_and_the_users_generators_are_left_alone():
    env = noisy_cart(SOURCES["env"])
    env.reset(seed=3)
    env.step(2)
    np.random.seed(1)
    before = env.state.copy(), env.np_random.bit_generator.state
    shieldgym.synthesize(env, simulate=lambda s, a: env.simulate_from(s, a), **CART)
    assert np.array_equal(env.state, before[0])
    assert env.np_random.bit_generator.state == before[1]
    assert np.random.random() == np.random.RandomState(1).random()


@pytest.mark.parametrize(("batched", "workers"), [(False, 1), (False, 2), (True, 1)])
def test_a_hook_that_raises_is_reported_with_its_state_and_action(batched, workers):
    def simulate(state, action):
        if np.any((state[..., 0] == 3) & (action == 1)):
            raise KeyError("boom")
        return state

    with pytest.raises(ShieldGymError, match=r"KeyError: 'boom' in state \(n=3\) with action 1\."):
        shieldgym.synthesize(
            Line(), "n[-5,5]", safe="true", simulate=simulate, batched=batched, workers=workers
        )


def test_a_worker_that_dies_is_an_error():
    with pytest.raises(ShieldGymError, match="worker process died"):
        shieldgym.synthesize(SteppedCart(), simulate=lambda s, a: os._exit(3), workers=2, **CART)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "returned None"),
        (1.0, r"shape \(2,\)"),
        ([1.0], r"shape \(2,\)"),
        ([1, 2, 3], "shape"),
        ("ab", "shape"),
        ([np.nan, 0], "NaN"),
    ],
)
def test_a_wrong_result(result, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(SteppedCart(), simulate=lambda s, a: result, **CART)


def test_what_a_plain_model_cannot_do_is_explained():
    with pytest.raises(ShieldGymError, match="Systematic noise needs"):
        shieldgym.synthesize(
            HookedCart(), simulate=lambda s, a: s + math.erf(s[0]), noise="systematic", **CART
        )
    with pytest.raises(ShieldGymError, match=r"Return \(next state, reward, terminated\)"):
        shieldgym.synthesize(HookedCart(), **CART | {"safe": "reward > 0"})
    with pytest.raises(ShieldGymError, match="Known: s0, s1, s2, s3"):
        shieldgym.synthesize(gym.make("CartPole-v1"), "x[0,1]:3", safe="true")
    with pytest.raises(ShieldGymError, match="has 4 entries, but 2"):
        shieldgym.synthesize(gym.make("CartPole-v1"), "x[0,1]:3", safe="true", variables="x,v")
    with pytest.raises(ShieldGymError, match="no simulate_from"):
        shieldgym.synthesize(gym.make("Blackjack-v1"), "x[0,1]:3", safe="true", variables="x")


def from_table(env, is_bad, goal):
    """The shield by plain iteration over P."""
    table, winning = env.unwrapped.P, set(env.unwrapped.P)
    while True:
        allowed = [
            [
                s == goal
                or all(not is_bad(r, end) and (end or t in winning) for p, t, r, end in steps if p)
                for steps in (table[s][a] for a in range(4))
            ]
            for s in range(len(table))
        ]
        if (smaller := {s for s in winning if any(allowed[s])}) == winning:
            return allowed
        winning = smaller


@pytest.mark.parametrize("slippery", [False, True])
def test_cliff_walking_is_exact_and_a_random_agent_never_falls(slippery):
    env = gym.make("CliffWalking-v1", is_slippery=slippery)
    shield = shieldgym.synthesize(env, safe="reward > -100")
    assert shield.provenance["method"] == "exact"
    assert masks_of(shield).tolist() == from_table(env, lambda reward, _: reward <= -100, 47)
    options = {"runs": 50, "max_steps": 200}
    assert shieldgym.evaluate(env, shield=shield, **options).unsafe_runs == 0
    assert shieldgym.evaluate(env, safe="reward > -100", **options).unsafe_runs > 40


def test_frozen_lake_tells_its_goal_from_its_holes():
    env = gym.make("FrozenLake-v1", map_name="8x8")
    shield = shieldgym.synthesize(env, safe="not terminated or reward > 0")
    assert masks_of(shield).tolist() == from_table(env, lambda reward, end: end and not reward, 63)


@pytest.mark.slow
def test_cartpole_from_the_command_line(cli):
    grid = "theta[-0.2,0.2]:100, dtheta[-3,3]:100"
    made = cli(
        "synthesize",
        "--env",
        "CartPole-v1",
        "--variables",
        "x,dx,theta,dtheta",
        "--grid",
        grid,
        "--safe",
        "abs(theta) < 0.2",
        "--out-of-bounds",
        "unsafe",
        "--out",
        "pole.json",
    )
    assert made.code == 0
    assert "warning" not in made.err
    result = shieldgym.evaluate(gym.make("CartPole-v1"), shield="pole.json", runs=1000)
    assert (result.unsafe_runs, result.left_safe_set_runs) == (0, 0)
    assert result.cost_mean < -100


@pytest.mark.parametrize(
    ("name", "variables", "grid", "actions"),
    [
        ("MountainCar-v0", "x,v", "x[-1.2,0.7]:30, v[-0.08,0.08]:30", None),
        ("MountainCarContinuous-v0", "x,v", "x[-1.3,0.7]:30, v[-0.08,0.08]:30", [-1, 1]),
        (
            "Acrobot-v1",
            "x,b,v,w",
            "x[-pi,pi]:4 periodic, b[-pi,pi]:4 periodic, v[-9,9]:3, w[-9,9]:3",
            None,
        ),
    ],
)
@pytest.mark.slow
def test_the_rest_of_classic_control_steps_from_a_set_state(name, variables, grid, actions):
    env = gym.make(name)
    shieldgym.check_model(env, grid, variables=variables, actions=actions)
    options = {"variables": variables, "actions": actions, "out_of_bounds": "safe", "samples": 2}
    assert masks_of(shieldgym.synthesize(env, grid, safe="x < 9", **options)).all()


def test_attributes_that_mean_something_else_are_not_mistaken_for_ours():
    env = HookedCart()
    env.domain, env.transforms, env.presets = "carts", [abs], {"default": "easy"}
    env.action_names, env.constants = {"push": 0}, [9.81]
    assert same(shieldgym.synthesize(env, **CART), shieldgym.synthesize(HookedCart(), **CART))
