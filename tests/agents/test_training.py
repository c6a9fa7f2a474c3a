import csv
import errno
import json
import os

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.utils import parameters_to_vector

from shieldgym import ShieldGymError, ShieldWrapper, evaluate, synthesize
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import MaskableDQN, ShieldVecEnv, learning, load_agent, train
from shieldgym.agents.networks import read_weights
from shieldgym.agents.task import prepare
from shieldgym.agents.validation import Verdict, validate
from tests.agents.tasks import line, quick


@pytest.fixture(autouse=True)
def no_pictures(request, monkeypatch):
    """Drawing would be most of these tests' time."""
    if "picture" not in request.node.name:
        monkeypatch.setattr(learning, "write_picture", lambda *_: None)


@pytest.fixture
def walk(preset):
    return make_env("random_walk"), preset("random_walk")


def curve(folder):
    with open(folder / "curve.csv") as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def weights(path):
    return torch.cat([tensor.ravel() for tensor in read_weights(path, "policy").values()])


def interrupt_at(monkeypatch, calls):
    step, count = ShieldVecEnv.step_wait, iter(range(10**9))

    def interrupted(self):
        if self.num_envs == 4 and next(count) == calls:
            raise KeyboardInterrupt
        return step(self)

    monkeypatch.setattr(ShieldVecEnv, "step_wait", interrupted)


@pytest.mark.parametrize(("algo", "kind"), [("dqn", MaskableDQN), ("ppo", MaskablePPO)])
def test_a_run_folder_has_the_agent_the_shield_and_the_curve_as_picture(tmp_path, walk, algo, kind):
    env, shield = walk
    run = train(env, shield, seed=3, out=tmp_path, **quick(algo))
    assert (run.finished, run.steps, run.unsafe_episodes) == (True, 512, 0)
    assert run.episodes > 30
    assert json.loads((tmp_path / "config.json").read_text())["seed"] == 3
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    costs = [row["cost"] for row in curve(tmp_path)]
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.value for event in board.Scalars("validation/cost")] == pytest.approx(costs)
    ours, theirs = (
        evaluate(env, agent, shield=tmp_path / "shield.json", runs=200, progress=False)
        for agent in (load_agent(tmp_path, env), kind.load(tmp_path / "agent.zip"))
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("algo", "actions", "observations"),
    [
        ("dqn", "discrete", "discrete"),
        ("ppo", "multi", "dict"),
        ("dqn", "box", "tuple"),
        ("ppo", "box", "box"),
    ],
)
@pytest.mark.slow
def test_it_learns_the_best_safe_policy_in_any_spaces(tmp_path, algo, actions, observations):
    env = line(actions=actions, observations=observations)
    picked = [-1, 0, 1] if actions == "box" else None
    shield = synthesize(env, "x[0,4]", actions=picked, workers=1, progress=False)
    options = quick(algo, learning_rate=0.02, gamma=0.5, checkpoints=6) | {"steps": 1536}
    run = train(env, shield, out=tmp_path, **options)
    agent = load_agent(tmp_path, env)
    result = evaluate(env, agent, shield=shield, runs=2, progress=False)
    assert (run.unsafe_episodes, result.replaced_actions, result.cost_mean) == (0, 0, -(2 + 5 * 3))
    wrapped = ShieldWrapper(env, shield, on_forbidden="raise")
    action, _ = agent.predict(wrapped.reset()[0], action_masks=wrapped.action_masks())
    assert wrapped.step(action)[1] == 2


def test_the_tanks_recipe_improves_on_an_untrained_agent(tmp_path, preset):
    env, settings = make_env("water_tank"), {"checkpoints": 4}
    options = {"steps": 40_000, "settings": settings, "progress": False}
    run = train(env, preset("water_tank"), out=tmp_path, **options)
    assert run.validation_cost < 0.9 * curve(tmp_path)[0]["cost"]


def test_a_seed_repeats(tmp_path, walk):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(*walk, seed=seed, out=tmp_path / name, **quick())
    a, b, c = (weights(tmp_path / name / "last.zip") for name in "abc")
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


def test_the_best_checkpoint_is_kept_and_a_cheap_unsafe_one_is_not(tmp_path, walk, monkeypatch):
    verdicts, seen = iter([(9, 0, 0), (3, 0, 0), (1, 0, 1), (5, 0, 0), (4, 0, 0)]), []

    def judge(experiment, agent, *_):
        seen.append(agent._scores(np.ones((1, 2)), None, 0, [0]).tolist())
        return Verdict(*next(verdicts))

    monkeypatch.setattr(learning, "validate", judge)
    run = train(*walk, out=tmp_path, **quick(checkpoints=4, learning_starts=0))
    assert (run.best_step, run.validation_cost) == (128, 3)
    kept = load_agent(tmp_path, walk[0])._scores(np.ones((1, 2)), None, 0, [0]).tolist()
    assert [kept == scores for scores in seen] == [False, True, False, False, False]


def test_validation_training_and_evaluation_share_no_start():
    env, starts = make_env("bouncing_ball"), []

    class Spy:
        def act(self, view):
            starts.append(set(view.observations[:, 1].tolist()))
            return np.zeros(len(view.states), int)

    validate(prepare(env, None, max_steps=1), Spy(), 20, 0)
    evaluate(env, Spy(), runs=20, seed=0, max_steps=1, progress=False)
    envs = ShieldVecEnv(env, None, 20)
    envs.seed(0)
    assert len(starts[0] | starts[1] | set(envs.reset()[:, 1].tolist())) == 60


def test_comparisons_without_a_shield_and_with_one_that_only_corrects(tmp_path, walk):
    env, shield = walk
    free = train(env, out=tmp_path / "free", **quick())
    corrected = train(env, shield, out=tmp_path / "corrected", correct_only=True, **quick())
    assert (free.unsafe_episodes > 0, free.replaced_actions) == (True, 0)
    assert (corrected.unsafe_episodes, corrected.replaced_actions > 0) == (0, True)
    agent = load_agent(corrected.folder, env)
    assert len({agent.predict([0.1, 0.1], action_masks=m)[0] for m in ([1, 0], [0, 1])}) == 1


def test_an_environment_with_no_notion_of_safety(tmp_path):
    run = train(gym.make("Blackjack-v1"), out=tmp_path, **quick("ppo"))
    assert (run.finished, run.unsafe_episodes) == (True, None)


def test_a_reward_of_nan_is_found_before_training(tmp_path):
    env = gym.wrappers.TransformReward(line(), lambda _: np.nan)
    with pytest.raises(ShieldGymError, match="NaN or infinite"):
        train(env, out=tmp_path, **quick())


def test_a_wrapper_supplies_its_shield_and_a_resume_must_repeat_functions(tmp_path):
    shield = synthesize(line(), "x[0,4]", workers=1, progress=False)
    env = ShieldWrapper(line(), shield, discrete=True)
    run = train(env, out=tmp_path, safe=lambda state: 0 < state[0] < 4, **quick())
    result = evaluate(env, load_agent(tmp_path, env), runs=2, progress=False)
    assert (run.unsafe_episodes, result.replaced_actions) == (0, 0)
    assert result.cost_mean == run.validation_cost
    with pytest.raises(ShieldGymError, match=r"python_arguments=\['safe'\]"):
        train(env, out=tmp_path, resume=True, steps=999)


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_ctrl_c_keeps_the_best_and_resume_goes_on(tmp_path, walk, monkeypatch, algo):
    interrupt_at(monkeypatch, 80)
    with pytest.raises(KeyboardInterrupt, match="best agent so far") as stop:
        train(*walk, seed=5, out=tmp_path, **quick(algo, envs=4))
    assert (stop.value.run.finished, stop.value.run.steps) == (False, 320)
    load_agent(tmp_path, walk[0])
    before, last, started = curve(tmp_path), weights(tmp_path / "last.zip"), []
    monkeypatch.setattr(
        learning.Learning,
        "_on_training_start",
        lambda self: started.append(parameters_to_vector(self.model.policy.parameters())),
    )
    run = train(walk[0], out=tmp_path, resume=True, progress=False)
    assert torch.equal(started[0], last)
    assert (run.finished, run.steps, run.algo, run.seed) == (True, 512, algo, 5)
    assert (run.episodes > stop.value.run.episodes, run.unsafe_episodes) == (True, 0)
    assert curve(tmp_path)[:-1] == before
    assert not torch.equal(weights(tmp_path / "last.zip"), last)
    assert train(walk[0], out=tmp_path, resume=True, progress=False) == run
    assert train(walk[0], out=tmp_path, resume=True, steps=640, progress=False).steps == 640


def test_an_earlier_run_is_neither_overwritten_nor_resumed_as_another(tmp_path, walk, preset):
    env, shield = walk
    train(env, shield, out=tmp_path, **quick())
    stored = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    with pytest.raises(ShieldGymError, match=r"not empty.*--resume"):
        train(env, shield, out=tmp_path, **quick())
    for changes, message in [
        ({"algo": "ppo"}, "algo='dqn', not 'ppo'"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"settings": {"gamma": 0.1}}, "gamma="),
        ({"correct_only": True}, "correct_only=False"),
        ({"safe": "t < 2"}, "safe=None"),
        ({"shield": synthesize(env, "x[0,1.25]:90, t[0,1.25]:90")}, "under another shield"),
        ({"env": make_env("random_walk", {"unsafe_penalty": 2})}, "unsafe_penalty=0.0"),
        ({"env": make_env("water_tank")}, "not on WaterTank"),
    ]:
        with pytest.raises(ShieldGymError, match=message):
            train(**{"env": env, "out": tmp_path, "resume": True, "steps": 999} | changes)
    assert stored == {path: path.read_bytes() for path in tmp_path.glob("*.*")}


def test_a_full_disk_leaves_the_earlier_agent_whole(tmp_path, walk, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    train(*walk, out=tmp_path, **quick())
    stored = {path: path.read_bytes() for path in tmp_path.glob("*.zip")}
    monkeypatch.setattr(
        learning.Learning, "_on_training_start", lambda _: monkeypatch.setattr(os, "fsync", full)
    )
    with pytest.raises(ShieldGymError, match="No space left"):
        train(*walk, out=tmp_path, resume=True, steps=1024, progress=False)
    assert stored == {path: path.read_bytes() for path in tmp_path.glob("*.zip")}
    assert not list(tmp_path.glob(".*"))
