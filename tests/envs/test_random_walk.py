import numpy as np
import pytest

from shieldgym.adapters.env_names import make_env


@pytest.mark.parametrize(("action", "move", "cost"), [(0, (0.10, 0.12), 1), (1, (0.17, 0.05), 3)])
def test_a_step_adds_its_move_and_two_independent_noises(action, move, cost):
    env = make_env("random_walk")
    env.reset(seed=0)
    moved = np.array([env.unwrapped.simulate_from((0.3, 0.2), action) for _ in range(1000)])
    noise = moved - (0.3, 0.2) - move
    np.testing.assert_allclose(noise.min(axis=0), -0.04, atol=0.001)
    np.testing.assert_allclose(noise.max(axis=0), 0.04, atol=0.001)
    assert abs(np.corrcoef(noise.T)[0, 1]) < 0.1
    assert env.step(action)[1] == -cost


@pytest.mark.parametrize(
    ("state", "ended", "unsafe"),
    [
        ((0.5, 0.5), False, False),
        ((0.95, 0.5), True, False),
        ((0.5, 0.95), True, True),
        ((0.95, 0.95), True, True),
    ],
)
def test_the_goal_counts_only_before_the_deadline(state, ended, unsafe):
    env = make_env("random_walk")
    env.reset(seed=0, options={"state": state})
    _, _, terminated, _, info = env.step(0)
    assert (terminated, info["unsafe"]) == (ended, unsafe)


def test_the_goal_is_absorbing():
    model = make_env("random_walk").unwrapped
    np.testing.assert_array_equal(model.simulate_from((1.05, 0.99), 0), (1.05, 0.99))
