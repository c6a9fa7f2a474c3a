"""What release 2 stored still opens, and goes on as it did under that release.

Never regenerate tests/fixtures/release-2: that release wrote it.
"""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import shieldgym
import shieldgym.agents

STORED = Path(__file__).parent / "fixtures" / "release-2"
EXPECTED = json.loads((STORED / "expected.json").read_text())
MODULES = json.loads((STORED / "interface.json").read_text())["modules"]
SHIELDS = ["tank", "monitor", "risk", "traced", "plans", "box", "tree"]

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SHIELDS)
def test_a_file_and_a_pickle_are_written_back_as_they_were(name, tmp_path):
    for shield in (shieldgym.load(STORED / f"{name}.json"), stored("shields")[name]):
        shield.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_bytes() == (STORED / f"{name}.json").read_bytes()


@pytest.mark.parametrize("name", EXPECTED["wrappers"])
def test_a_pickled_wrapper_goes_on_in_mid_episode(name):
    env = stored("wrappers")[name]
    if name == "unstarted":
        env.reset(seed=0)
    for expected in EXPECTED["wrappers"][name]:
        observation, reward, _, _, info = env.step(0)
        assert observation in env.observation_space
        assert [info["shield_action"], pytest.approx(reward), env.memory.tolist()] == expected


@pytest.mark.parametrize("name", EXPECTED["vectors"])
def test_a_pickled_vector_goes_on_in_mid_episode(name):
    envs = stored("vectors")[name]
    for expected in EXPECTED["vectors"][name]:
        assert [envs.step(np.zeros(2, int))[1].tolist(), envs.action_masks().tolist()] == expected
    envs.reset()
    assert envs.action_masks().any(axis=1).all()


def test_pickled_results_are_whole():
    results = stored("results")
    assert results["evaluation"].to_dict()["risk"] <= 0.1
    assert results["verification"].ok
    assert results["leaks"].to_dict()["counterexamples"]
    assert results["explanation"].to_dict()["state"] == [2, 2]
    assert results["traces"][0]["level"][0] == 10
    assert results["difference"].equivalent
    assert results["export"].table_bytes
    assert all(map(str, results.values()))
    assert results["declarations"][0] == shieldgym.Normal("n", 0, 1)


@pytest.mark.parametrize("algo", ["ppo", "dp"])
def test_a_run_folder_and_its_pickled_agent_act_as_they_did(algo):
    env, folder = gym.make("shieldgym/WaterTank-v0"), STORED / f"run-{algo}"
    for agent in (shieldgym.agents.load_agent(folder, env), stored("agents")[algo]):
        shield = folder / "shield.json"
        result = shieldgym.evaluate(env, agent, shield=shield, runs=2, progress=False)
        assert result.cost_mean == EXPECTED[algo]


def test_a_spec_rebuilds_the_shielded_environment(monkeypatch):
    monkeypatch.chdir(STORED)
    env = gym.make(EnvSpec.from_json((STORED / "spec.json").read_text()))
    env.reset(seed=0)
    assert not any(env.step(0)[2] for _ in range(50))


@pytest.mark.parametrize(("name", "module"), MODULES.items())
def test_a_pickle_that_refers_to_a_public_name_finds_it(name, module):
    present = getattr(shieldgym, name, None) or getattr(shieldgym.agents, name)
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is present
