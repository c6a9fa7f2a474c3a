import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import shieldgym
from shieldgym import ShieldGymError, ShieldWrapper, evaluate
from shieldgym.agents import ShieldCallback, ShieldVecEnv, load_agent, train
from shieldgym.agents.agent import differences
from tests.predictive.carts import ON_TRACK, cart, quick_shield, small_budgets, timid

STORED = Path(__file__).parents[1] / "fixtures" / "run-v3-sac"
SMALL = {"steps": 400, "checkpoints": 2, "validation_runs": 2, "layers": [16], "batch_size": 32}
SMALL_SAC = SMALL | {"learning_starts": 200, "refits": 1, "refit_steps": 20_000}


@pytest.fixture(scope="module")
def shield():
    return timid(quick_shield(cart()))


def trained(folder, shield, settings=SMALL_SAC, **options):
    with small_budgets():
        return train(cart(), shield, out=folder, settings=settings, progress=False, **options)


def refits_in(folder):
    return len(shieldgym.load(folder / "shield.json").provenance["plans"].get("refits", ()))


def test_sac_is_the_default_and_its_folder_keeps_the_grown_shield_and_resumes(shield, tmp_path):
    run = trained(tmp_path, shield, SMALL_SAC | {"repeat": 2})
    assert (run.algo, run.steps, run.unsafe_episodes, refits_in(tmp_path)) == ("sac", 400, 0, 1)
    assert run.replaced_actions > 0
    assert "grew in training" in differences(tmp_path, cart(), shield)[0]
    assert not differences(tmp_path, cart(), shieldgym.load(tmp_path / "shield.json"))
    before = np.load(tmp_path / "replay.npz")["actions"]
    assert before.shape == (100, 2, 1)
    assert trained(tmp_path, shield, {}, resume=True, steps=1000).steps == 1000
    assert refits_in(tmp_path) == 2
    after = np.load(tmp_path / "replay.npz")["actions"]
    np.testing.assert_array_equal(after[:100], before)
    assert len(after) == 250
    assert SAC.load(tmp_path / "agent.zip").action_space == cart().action_space


@pytest.mark.slow
def test_a_seed_repeats_the_agent_and_the_shield(shield, tmp_path):
    runs = [trained(tmp_path / name, shield) for name in "ab"]
    assert runs[0].validation_cost == runs[1].validation_cost
    assert len({(run.folder / "shield.json").read_text() for run in runs}) == 1


@pytest.mark.parametrize("kind", ["ranges", "listed", "none", "ppo"])
def test_a_box_is_learned_under_any_shield(shield, tmp_path, kind):
    options, settings = {"algo": "sac"}, SMALL_SAC
    if kind in ("ranges", "listed"):
        picked = {"actions": [[-1], [0], [1]]} if kind == "listed" else {}
        grid = "x[-1,1]:40, v[-3,3]:60"
        shield = shieldgym.synthesize(
            cart(), grid, safe=ON_TRACK, out_of_bounds="unsafe", progress=False, **picked
        )
    elif kind == "none":
        shield, options = None, {"safe": ON_TRACK}
    else:
        options, settings = {"algo": "ppo"}, SMALL | {"envs": 2, "n_steps": 100, "refits": 0}
    run = trained(tmp_path, shield, settings, **options)
    assert (run.unsafe_episodes > 0) == (shield is None)
    agent = load_agent(tmp_path, cart())
    assert cart().action_space.contains(agent.predict(np.zeros(2))[0])
    result = evaluate(cart(), agent, shield=shield, safe=ON_TRACK, runs=3, progress=False)
    assert result.unsafe_runs == 0 or shield is None


def test_an_algorithm_that_does_not_fit_is_refused_before_any_folder(shield, tmp_path):
    with pytest.raises(ShieldGymError, match="Use sac or ppo"):
        trained(tmp_path / "run", shield, {}, algo="dqn")
    with pytest.raises(ShieldGymError, match="Use dqn or ppo"):
        train(cart(listed=True), algo="sac", out=tmp_path / "run")
    unbounded = cart()
    unbounded.unwrapped.action_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    with pytest.raises(ShieldGymError, match="needs bounds"):
        train(unbounded, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


class Noted(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rows = []

    def step(self, action):
        result = self.env.step(action)
        info = result[4]
        self.rows.append(
            (action[0], info["shield_action"][0], result[1], info["shield_intervened"])
        )
        return result


@pytest.mark.parametrize("learns_from", ["both", "ran", "wanted"])
def test_the_replay_buffer_holds_what_the_callback_says(shield, learns_from):
    envs = DummyVecEnv([lambda: Noted(ShieldWrapper(cart(), shield))])
    envs = VecNormalize(envs) if learns_from == "ran" else envs
    model = SAC("MlpPolicy", envs, learning_starts=999, buffer_size=300, seed=0)
    model.learn(300, ShieldCallback(0.5, learns_from, refit_every=0))
    wanted, ran, rewards, replaced = np.transpose(envs.get_attr("rows")[0])
    stored, replaced = model.replay_buffer.actions.ravel(), replaced > 0
    is_ran, is_wanted = (np.isclose(stored, x, atol=1e-6) for x in (ran, wanted))
    penalised = np.isclose(model.replay_buffer.rewards.ravel(), rewards - 0.5, atol=1e-6)
    assert replaced.sum() > 20
    assert (is_ran | is_wanted).all()
    assert [is_ran.all(), is_wanted.all()] == [learns_from == "ran", learns_from == "wanted"]
    np.testing.assert_array_equal(penalised, replaced & (is_wanted | (learns_from == "ran")))


@pytest.mark.parametrize("vector", [ShieldVecEnv, None])
def test_the_callback_refits_in_a_users_own_code(shield, vector):
    envs = vector(cart(), shield, 2) if vector else ShieldWrapper(cart(), shield)
    callback = ShieldCallback(refit_every=200, refit_steps=10_000)
    with small_budgets():
        PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(384, callback)
    assert len(callback.shield.provenance["plans"]["refits"]) == 1
    assert envs.shield is callback.shield


def test_an_action_is_not_relabelled_in_another_space(shield):
    env = gym.wrappers.RescaleAction(Noted(ShieldWrapper(cart(), shield)), 0.0, 1.0)
    model = SAC("MlpPolicy", env, learning_starts=999, buffer_size=100, seed=0)
    model.learn(100, ShieldCallback(learns_from="ran", refit_every=0))
    wanted, _, _, replaced = np.transpose(env.env.rows)
    assert replaced.any()
    np.testing.assert_allclose(model.replay_buffer.actions.ravel(), wanted, atol=1e-6)


def test_the_callback_needs_a_shield():
    with pytest.raises(ShieldGymError, match="found no shield"):
        SAC("MlpPolicy", cart(), buffer_size=9).learn(5, ShieldCallback(refit_every=0))


def test_version_3_opens_without_unpickling_and_acts_as_it_did(monkeypatch):
    with monkeypatch.context() as patch:  # Not for the runs, since numba's cache is a pickle.
        patch.setattr(pickle, "loads", None)
        patch.setattr("cloudpickle.loads", None)
        agent, shield = load_agent(STORED, cart()), shieldgym.load(STORED / "shield.json")
    env, state, actions = ShieldWrapper(cart(), shield), None, []
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        action, state = agent.predict(observation, state)
        observation, *_, info = env.step(action)
        actions.append([action[0], info["shield_action"][0]])
    assert [wanted for wanted, _ in actions[::2]] == [wanted for wanted, _ in actions[1::2]]
    np.testing.assert_allclose(
        actions, json.loads((STORED / "actions.json").read_text()), atol=1e-4
    )


def test_version_3_resumes(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "run"))
    assert trained(folder, None, {}, resume=True, steps=500).steps == 500
