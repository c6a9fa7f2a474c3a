"""What release 1 stored still opens, and what was written against it still runs.

Never regenerate tests/fixtures/release-1: that release wrote it.
"""

import json
import pickle
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import shieldgym
import shieldgym.agents
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import MaskableDQN

STORED = Path(__file__).parent / "fixtures" / "release-1"
PROGRAM = Path(__file__).parent / "release_1_program.py"
INTERFACE = json.loads((STORED / "interface.json").read_text())
TANK_STATES = np.argwhere(np.ones((21, 8)))


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("kind", ["grid", "tree"])
def test_a_pickled_shield_is_whole(kind, tmp_path):
    shield, saved = stored("shields")[kind], shieldgym.load(STORED / "tank.json")
    assert np.array_equal(shield.mask(TANK_STATES), saved.mask(TANK_STATES))
    assert shield.provenance["method"] == "exact"
    shield.save(tmp_path / "again.json")
    assert shieldgym.load(tmp_path / "again.json").provenance["model"] == saved.provenance["model"]


def test_a_file_is_written_back_as_it_was(tmp_path):
    shieldgym.load(STORED / "tank.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (STORED / "tank.json").read_bytes()


def test_a_pickled_transform_still_applies():
    shield = stored("shields")["transformed"]
    assert shield.mask([[0, 8, 0], [0, 1, 0]]).any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize("name", ["tank", "unstarted", "ball", "cliff"])
def test_a_pickled_wrapper_goes_on_shielding(name):
    env = stored("wrappers")[name]
    if name == "unstarted":
        env.reset(seed=0)
    results = [env.step(action) for action in ([2, 1] if name == "cliff" else [0, 0]) * 30]
    assert any(info["shield_intervened"] for *_, info in results)
    assert not any(ended or reward <= -100 for _, reward, ended, *_ in results)
    assert env.reset(seed=1)[1]["action_mask"].any()


def test_a_pickled_wrapper_keeps_its_box_actions():
    env = stored("wrappers")["pendulum"]
    assert env.shield.action_names == ("-2", "0", "2")
    assert env.action_space.shape == (1,)


@pytest.mark.parametrize("name", ["native", "sync", "sb3 native", "sb3 copies"])
def test_a_pickled_vector_goes_on_shielding(name):
    envs = stored("vectors")[name]
    results = [envs.step(np.ones(2, int)) for _ in range(40)]
    assert not any(result[2].any() or (result[1] <= -100).any() for result in results)
    envs.reset()
    assert envs.action_masks().any(axis=1).all()


def test_pickled_results_are_whole():
    results = stored("results")
    assert results["evaluation"].to_dict()["runs"] == 3
    assert results["verification"].to_dict()["transitions"] == 3000
    assert results["explanation"].to_dict()["state"] == [2, 2]
    assert results["traces"][0]["level"][0] == 10
    assert all(map(str, results.values()))
    assert results["declarations"][3] == shieldgym.Choice("c", [1, 2])


def test_a_spec_rebuilds_the_shielded_environment(monkeypatch):
    monkeypatch.chdir(STORED)
    env = gym.make(EnvSpec.from_json((STORED / "spec.json").read_text()))
    env.reset(seed=0)
    assert not any(env.step(0)[2] for _ in range(50))


def test_saved_agents_and_their_buffers_open():
    env = shieldgym.ShieldWrapper(make_env("water_tank"), STORED / "tank.json")
    agent = MaskableDQN.load(STORED / "dqn.zip", env)
    agent.load_replay_buffer(STORED / "buffer.pickle")
    assert agent.replay_buffer.size() == 32
    agent.learn(8, reset_num_timesteps=False)
    for policy in (agent, stored("agent")):
        assert shieldgym.evaluate(env, policy, runs=2, progress=False).unsafe_runs == 0


def test_a_program_that_uses_every_name_and_keyword_runs(tmp_path, monkeypatch):
    source = PROGRAM.read_text()
    for name, parameters in INTERFACE["parameters"].items():
        assert name.rpartition(".")[2] in source
        assert [key for key in parameters["keywords"] if f"{key}=" not in source] == []
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(PROGRAM))


@pytest.mark.parametrize("key", INTERFACE["cells"])
def test_a_sampled_preset_has_the_same_cells(key):
    model, preset = key.split()
    shield = shieldgym.synthesize(make_env(model), preset=preset, certified=False, progress=False)
    assert shield.counts() == INTERFACE["cells"][key]
