"""A kind of shield that has no grid runs under the wrappers and `evaluate` as it is."""

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.agents import ShieldVecEnv
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.actions import Actions

RULE = "abs(angle) < 0.2"


class Balancing(shieldgym.Shield):
    """Once CartPole's pole leans, it allows only the push that catches it."""

    def __init__(self):
        names = "x", "speed", "angle", "spin"
        variables = tuple(shieldgym.Variable.real(name, -9, 9) for name in names)
        super().__init__(ShieldSpec(variables, Actions.named(["left", "right"])))

    def allowed(self, states, memory):
        lean = states[:, 2] + 0.3 * states[:, 3]
        return np.column_stack([lean < 0.05, lean > -0.05])

    def document(self):
        return {"sha256": "balancing"}


def test_the_single_wrapper():
    env = shieldgym.ShieldWrapper(gym.make("CartPole-v1"), Balancing(), penalty=1.0)
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(60)]
    assert all(abs(observation[2]) < 0.2 for observation, *_ in steps)
    assert {(reward, info["shield_action"]) for _, reward, *_, info in steps} == {(1, 1), (0, 0)}
    assert env.action_masks().tolist() == Balancing().mask(env.unwrapped.state).tolist()


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_the_vector_wrapper(mode):
    envs = shieldgym.ShieldVectorWrapper(gym.make_vec("CartPole-v1", 3, mode), Balancing())
    envs.reset(seed=0)
    steps = [envs.step(np.ones(3, int)) for _ in range(60)]
    assert max(abs(observations[:, 2]).max() for observations, *_ in steps) < 0.2
    assert np.any([info["shield_intervened"] for *_, info in steps], axis=0).all()


def test_the_vector_for_stable_baselines():
    envs = ShieldVecEnv(gym.make("CartPole-v1"), Balancing(), 3, safe=RULE)
    envs.seed(0)
    envs.reset()
    for _ in range(60):
        envs.step(np.ones(3, int))
    assert envs.unsafe_episodes == 0 < envs.replaced_actions


def test_evaluate_and_simulate():
    env, options = gym.make("CartPole-v1"), {"runs": 10, "max_steps": 60, "safe": RULE}
    result = shieldgym.evaluate(env, "first", shield=Balancing(), progress=False, **options)
    assert result.unsafe_runs == 0
    assert not any(run.unsafe for run in shieldgym.simulate(env, shield=Balancing(), **options))
    names = Balancing().variables
    assert shieldgym.evaluate(env, "first", variables=names, **options).unsafe_runs == 10


@pytest.mark.parametrize("call", [shieldgym.compact, lambda shield: shieldgym.diff(shield, shield)])
def test_what_needs_a_grid_refuses_it_by_name(call):
    with pytest.raises(shieldgym.ShieldGymError, match="Balancing, since it has no grid"):
        call(Balancing())
