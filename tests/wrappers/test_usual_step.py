import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymWarning, ShieldWrapper
from shieldgym.adapters.private_copy import private_copy


@pytest.fixture(scope="module", params=["grid", "tree"])
def shield(request):
    grid = shieldgym.synthesize(
        gym.make("CartPole-v1"),
        "s2[-0.2,0.2]:60, s3[-3,3]:60",
        safe="abs(s2) < 0.2",
        out_of_bounds="unsafe",
        check=False,
        progress=False,
    )
    return grid if request.param == "grid" else shieldgym.compact(grid, method="caap")


def test_the_labeller_agrees_with_a_batch(shield):
    states = np.random.default_rng(0).uniform(-1.1, 1.1, (3000, 4)) * [1, 1, 0.2, 3]
    states[::7, 2] = np.resize(shield.spec.grid.axes[0].edges, len(states[::7]))
    states[::50, 0], states[1::50, 3], states[2::50, 1] = np.nan, np.nan, np.inf
    assert [*map(shield.labeller, states.tolist())] == shield.labels_at(states).tolist()


@pytest.mark.parametrize("options", [{}, {"penalty": 2.0}, {"replacement": "random"}])
def test_it_gives_what_the_general_step_gives(shield, options):
    quick, general = (ShieldWrapper(gym.make("CartPole-v1"), shield, **options) for _ in range(2))
    general._usual, taken = None, 0
    rng = np.random.default_rng(0)
    for env in (quick, general):
        env.reset(seed=0)
    for step in range(1500):
        action = (int, np.int64, np.array)[step % 3](rng.integers(2))
        if step % 40 == 39:
            for env in (quick, general):
                env.unwrapped.state[2:] *= -0.5
        taken += quick._usual_step is not None
        np.testing.assert_equal(result := quick.step(action), general.step(action))
        np.testing.assert_equal(quick.action_masks(), general.action_masks())
        if result[2] or result[3]:
            np.testing.assert_equal(quick.reset(), general.reset())
    assert taken > 1400


def test_it_notices_a_changed_constant_before_the_step(shield):
    env = ShieldWrapper(gym.make("CartPole-v1"), shield)
    env.reset(seed=0)
    env.step(0)
    env.unwrapped.gravity = 12.0
    with pytest.warns(ShieldGymWarning, match="gravity"):
        env.step(0)


def test_a_copy_in_mid_episode_leaves_the_original_alone(shield):
    env = ShieldWrapper(gym.make("CartPole-v1"), shield)
    env.reset(seed=0)
    env.step(0)
    state = env.unwrapped.state.copy()
    twins = [private_copy(env), copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    seen = [[twin.step(action)[0] for action in (1, 0)] for twin in twins]
    np.testing.assert_array_equal(env.unwrapped.state, state)
    np.testing.assert_array_equal(seen, [[env.step(action)[0] for action in (1, 0)]] * 3)
