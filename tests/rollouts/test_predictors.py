"""An SB3 agent gets in `evaluate` what it gets in SB3's own loop."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import vec_env

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldWrapper, evaluate, simulate
from shieldgym.agents import ShieldVecEnv
from tests.agents.tasks import line

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


class Recital(gym.Env):
    """It shows a function of two hidden numbers, which also set the episode's length."""

    variables, safe = ("tune", "left"), "left >= 0"
    action_space = gym.spaces.Discrete(5)
    observation_space = gym.spaces.Box(0, 200, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array(options or self.np_random.integers([0, 3], [99, 12]))
        return self.shown(), {}

    def step(self, action):
        self.state = self.state - [0, 1]
        return self.shown(), 0.0, bool(self.state[1] == 0), False, {}

    def shown(self):
        return np.float32(100 + 50 * np.sin(self.state[0] + self.state[1] * np.array([1, 2, 5])))


def normalized(envs):
    envs = vec_env.VecNormalize(envs, training=False)
    envs.obs_rms.mean[:], envs.obs_rms.var[:] = 100, 900
    return envs


def opinionated(agent):
    torch.manual_seed(0)
    for parameter in agent.policy.parameters():
        torch.nn.init.normal_(parameter)
    return agent


@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (PPO, normalized),
        (PPO, lambda envs: vec_env.VecFrameStack(vec_env.VecMonitor(normalized(envs)), 3)),
        (RecurrentPPO, normalized),
    ],
)
def test_statistics_stacks_and_recurrent_state_are_reproduced(kind, wrap):
    envs = wrap(vec_env.DummyVecEnv([Recital]))
    agent = opinionated(kind("MlpPolicy" if kind is PPO else "MlpLstmPolicy", envs))
    traces = simulate(Recital(), agent, runs=6)
    assert len({len(trace.actions) for trace in traces}) > 2
    assert len({action for trace in traces for action in trace.actions}) > 2
    for trace in traces:
        envs.set_options([trace.states[0].tolist()])
        observations, state = envs.reset(), None
        for expected in trace.actions:
            actions, state = agent.predict(observations, state, deterministic=True)
            assert actions[0] == expected
            observations = envs.step(actions)[0]


def test_what_cannot_be_reproduced_is_said(tmp_path):
    class Blurred(vec_env.VecMonitor):
        pass

    with pytest.warns(ShieldGymWarning, match="under Blurred"):
        evaluate(Recital(), PPO("MlpPolicy", Blurred(vec_env.DummyVecEnv([Recital]))), runs=2)
    envs = vec_env.VecFrameStack(normalized(vec_env.DummyVecEnv([Recital])), 2)
    PPO("MlpPolicy", envs, n_steps=2, batch_size=2, n_epochs=1).learn(2).save(tmp_path / "agent")
    told = pytest.warns(ShieldGymWarning, match="lost its statistics")
    with told, pytest.raises(ShieldGymError, match=r"observes a Box of shape \(6,\)"):
        evaluate(Recital(), PPO.load(tmp_path / "agent"), runs=2)
    evaluate(Recital(), DQN("MlpPolicy", Recital(), buffer_size=9).learn(4), runs=2)


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize(
    ("actions", "observations"), [("discrete", "discrete"), ("box", "dict"), ("multi", "box")]
)
def test_an_agent_is_given_the_spaces_that_it_learned_on(actions, observations, memory):
    env = line(actions=actions, observations=observations)
    rule, picked = "0 < x < 4 and not held(x == 3, 2)", [-1, 0, 1] if actions == "box" else None
    shield = shieldgym.synthesize(env, "x[0,4]", safe=rule, actions=picked, check=False)
    wrapper = ShieldWrapper(env, shield, memory_in_observation=memory, discrete=True)
    batch = ShieldVecEnv(env, shield, 1, memory_in_observation=memory)
    for envs in (batch, vec_env.DummyVecEnv([lambda: wrapper])):
        keyed = isinstance(envs.observation_space, gym.spaces.Dict)
        agent = opinionated(PPO("MultiInputPolicy" if keyed else "MlpPolicy", envs))
        seen, ran = envs.reset(), []
        for _ in range(6):
            seen, _, _, (info,) = envs.step(agent.predict(seen, deterministic=True)[0])
            ran.append(info["shield_action"])
        assert simulate(env, agent, shield=shield)[0].actions.tolist() == ran
