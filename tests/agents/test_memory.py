"""Learning under a shield with memory. Never regenerate tests/fixtures/run-v2-dqn."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldWrapper, evaluate
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import ShieldVecEnv, load_agent, train
from shieldgym.agents.folder import Checkpoint
from shieldgym.agents.task import prepare
from shieldgym.agents.validation import rank
from shieldgym.wrappers.memory import features
from tests.agents.tasks import line, quick
from tests.shields.remembering import remembering
from tests.toys import Line
from tests.wrappers.wandering import Wander, expected

STORED = Path(__file__).parents[1] / "fixtures" / "run-v2-dqn"
RULE = "0 < x < 4 and not held(x == 3, 2)"


def config(folder):
    return json.loads((folder / "config.json").read_text())


def own_cost(env, agent):
    observation, cost, over = env.reset(seed=0)[0], 0.0, False
    while not over:
        action, _ = agent.predict(observation, action_masks=env.action_masks())
        observation, reward, terminated, truncated, _ = env.step(action)
        cost, over = cost - reward, terminated or truncated
    return cost


@pytest.mark.filterwarnings("ignore:No action is allowed")
def test_the_vec_env_keeps_a_memory_for_each_episode():
    shield = remembering("monitor plans")
    envs = ShieldVecEnv(Wander(), shield, 3, memory_in_observation=True, safe="x < 1")
    envs.seed(0)
    envs.reset()
    for actions in np.random.default_rng(0).integers(3, size=(40, 3)):
        observations = envs.step(actions)[0]
        memories, masks = zip(
            *(expected(shield, c) for c in envs.get_attr("unwrapped")), strict=True
        )
        assert np.array_equal(envs.action_masks(), masks)
        assert np.allclose(observations[:, 2:], features(shield, np.array(memories)))
    assert envs.episodes > 5
    twin = pickle.loads(pickle.dumps(envs))
    assert np.array_equal(twin.step(actions)[0], envs.step(actions)[0])


@pytest.mark.parametrize(("algo", "observations"), [("dqn", "discrete"), ("ppo", "dict")])
def test_an_agent_sees_the_memory_in_training_and_afterwards(algo, observations, tmp_path):
    env = line(observations=observations)
    shield = shieldgym.synthesize(env, "x[0,4]", safe=RULE)
    run = train(env, shield, out=tmp_path, **quick(algo))
    assert (run.unsafe_episodes, config(tmp_path)["version"]) == (0, 2)
    agent = load_agent(tmp_path, env)
    assert evaluate(env, agent, shield=shield, runs=2).cost_mean == run.validation_cost
    assert evaluate(env, agent, runs=2).runs == 2
    for masked in (False, True):
        shown = ShieldWrapper(env, shield, memory_in_observation=True, mask_in_observation=masked)
        assert own_cost(shown, agent) == run.validation_cost
        assert evaluate(shown, load_agent(tmp_path, shown), runs=2).cost_mean == run.validation_cost
    with pytest.raises(ShieldGymError, match="memory_in_observation=True"):
        own_cost(ShieldWrapper(env, shield), agent)
    assert train(env, out=tmp_path, resume=True, steps=640, progress=False).steps == 640
    with pytest.raises(ShieldGymError, match="memory_in_observation=True, not False"):
        train(env, out=tmp_path, resume=True, memory_in_observation=False)


def test_a_folder_has_the_lowest_version_that_can_hold_it(tmp_path):
    shield = shieldgym.synthesize(line(), "x[0,4]", safe=RULE)
    train(line(), shield, out=tmp_path / "blind", memory_in_observation=False, **quick())
    assert config(tmp_path / "blind")["version"] == 1
    assert "memory" not in config(tmp_path / "blind")
    switches = Line(gym.spaces.MultiBinary(2), length=3)
    run = train(switches, out=tmp_path / "switches", safe="n < 9", **quick())
    assert config(run.folder)["version"] == 2
    agent = load_agent(run.folder, switches)
    assert evaluate(switches, agent, safe="n < 9", runs=2).cost_mean == -3


def test_version_2_opens_without_unpickling_and_acts_as_it_did(monkeypatch):
    env, record = make_env("water_tank"), json.loads((STORED / "progress.json").read_text())
    with monkeypatch.context() as patch:  # Not for the runs, since numba's cache is a pickle.
        patch.setattr(pickle, "loads", None)
        patch.setattr("cloudpickle.loads", None)
        agent, shield = load_agent(STORED, env), shieldgym.load(STORED / "shield.json")
    result = evaluate(env, agent, shield=shield, runs=2)
    assert result.cost_mean == record["checkpoints"][record["best"]]["cost"]


def test_dynamic_programming_refuses_a_memory_by_name(tmp_path):
    env, shield = make_env("water_tank"), shieldgym.load(STORED / "shield.json")
    for options in ({"shield": shield}, {"safe": str(shield.spec.safe)}):
        with pytest.raises(ShieldGymError, match=r"\(dp\).*monitor"):
            train(env, algo="dp", out=tmp_path, **options)


def test_under_a_bound_on_risk_an_agent_that_never_tries_is_not_the_best():
    lake, safe = gym.make("FrozenLake-v1"), "not terminated or reward > 0"
    experiment = prepare(lake, shieldgym.synthesize(lake, safe=safe, risk=0.2, check=False))
    timid, bold = (Checkpoint(0, 0, cost, 0, falls, 0, 0) for cost, falls in [(0, 0), (-0.7, 15)])
    assert rank(bold, experiment, 100) < rank(timid, experiment, 100)
