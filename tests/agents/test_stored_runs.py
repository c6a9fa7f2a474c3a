"""Stored agents must open in every later release. Never regenerate tests/fixtures/run-v1-*."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import pytest
from sb3_contrib import MaskablePPO

import shieldgym
from shieldgym import ShieldGymError, evaluate
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import MaskableDQN, load_agent, train

FIXTURES = Path(__file__).parents[1] / "fixtures"


def cost(folder, agent=None):
    env = make_env("water_tank")
    agent = agent or load_agent(folder, env)
    return evaluate(env, agent, shield=folder / "shield.json", runs=2, progress=False).cost_mean


def recorded_cost(folder):
    record = json.loads((folder / "progress.json").read_text())
    return record["checkpoints"][record["best"]]["cost"]


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(FIXTURES / "run-v1-dqn", tmp_path / "my rün"))


@pytest.mark.parametrize("algo", ["dqn", "ppo", "dp"])
def test_version_1_opens_without_unpickling_and_acts_as_it_did(algo, monkeypatch):
    folder = FIXTURES / f"run-v1-{algo}"
    with monkeypatch.context() as patch:  # Not for the runs, since numba's cache is a pickle.
        patch.setattr(pickle, "loads", None)
        patch.setattr("cloudpickle.loads", None)
        agent = load_agent(folder, make_env("water_tank"))
        shieldgym.load(folder / "shield.json")
    assert cost(folder, agent) == recorded_cost(folder) < 220


@pytest.mark.parametrize(("algo", "kind"), [("dqn", MaskableDQN), ("ppo", MaskablePPO)])
def test_version_1_opens_in_stable_baselines_too(algo, kind):
    folder = FIXTURES / f"run-v1-{algo}"
    assert cost(folder, kind.load(folder / "agent.zip")) == recorded_cost(folder)


def test_version_1_resumes(copy):
    steps = json.loads((copy / "progress.json").read_text())["steps"] + 256
    run = train(make_env("water_tank"), out=copy, resume=True, steps=steps, progress=False)
    assert (run.finished, run.steps) == (True, steps)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reformatted_configuration_gives_the_same_agent(copy, encoding):
    config = json.loads((copy / "config.json").read_text())
    text = json.dumps(config, indent=4, sort_keys=True).replace("\n", "\r\n")
    (copy / "config.json").write_bytes(text.encode(encoding))
    assert cost(copy) == recorded_cost(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=4), "format version 4.*Upgrade"),
        (lambda c: c.update(format="other"), "not the configuration of a run"),
        (lambda c: c.pop("scales"), "'scales' is missing"),
        (lambda c: c["recipe"].pop("layers"), "'layers' is missing"),
        (lambda c: c["recipe"].update(layers=[3]), "does not match its config.json"),
        (lambda c: c["scales"].update(high=[0, 0]), "below its high"),
        (lambda c: c["scales"].update(low=[0], high=[1]), "observations of 1 numbers, not 2"),
        (lambda c: c["actions"].update(values=[[1], [2]]), "other actions"),
    ],
)
def test_a_wrong_configuration_is_explained(copy, change, message):
    config = json.loads((copy / "config.json").read_text())
    change(config)
    (copy / "config.json").write_text(json.dumps(config))
    with pytest.raises(ShieldGymError, match=message):
        cost(copy)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "config.json").write_text('{"format": "sh'), "truncated"),
        (lambda f: (f / "config.json").unlink(), "has no config.json"),
        (lambda f: (f / "agent.zip").write_bytes((f / "agent.zip").read_bytes()[:999]), "damaged"),
        (lambda f: zipfile.ZipFile(f / "agent.zip", "w").close(), "damaged"),
        (lambda f: (f / "agent.zip").unlink(), "--resume"),
        (shutil.rmtree, "is not a folder"),
    ],
)
def test_a_damaged_folder_is_explained(copy, damage, message):
    damage(copy)
    with pytest.raises(ShieldGymError, match=message):
        cost(copy)
