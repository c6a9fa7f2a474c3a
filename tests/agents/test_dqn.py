import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from shieldgym import ShieldGymError, ShieldWrapper
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import MaskableDQN
from shieldgym.agents.replay import MaskedReplayBuffer, MaskedSamples
from tests.agents.tasks import Fork

START = np.eye(3, dtype=np.float32)[Fork.START]


def learner(env, policy="MlpPolicy", **changes):
    settings = {"learning_rate": 0.03, "learning_starts": 200, "train_freq": 1, "gamma": 1.0}
    settings |= {"target_update_interval": 80, "exploration_final_eps": 0.5, "buffer_size": 5000}
    return MaskableDQN(policy, env, policy_kwargs={"net_arch": []}, seed=0, **settings | changes)


def forks(**kwargs):
    return DummyVecEnv([lambda: Fork(**kwargs)] * 8)


def values(model, observation=START):
    return model.q_net(torch.tensor(observation[None]))[0].tolist()


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ({}, {}),
        ({}, {"double_q": False}),
        ({"start": -5}, {"n_steps": 3}),
        ({"cut": True}, {}),
    ],
)
@pytest.mark.slow
def test_it_neither_takes_nor_bootstraps_from_a_masked_action(task, settings):
    envs = forks(**task)
    model = learner(envs, **settings).learn(4000)
    assert envs.get_attr("masked_steps") == [0] * 8
    assert values(model, Fork().observe(Fork.WORSE))[2] > 8
    assert values(model)[:2] == pytest.approx([1, 2], abs=0.3)
    action, _ = model.predict(START, deterministic=True, action_masks=[1, 1, 0])
    assert action == 1 + task.get("start", 0)


def test_a_target_that_ignored_masks_would_fail_that_task(monkeypatch):
    remember = MaskedReplayBuffer.remember_masks
    monkeypatch.setattr(
        MaskedReplayBuffer, "remember_masks", lambda self, masks: remember(self, masks | True)
    )
    model = learner(forks()).learn(4000)
    assert values(model)[0] > 8


def test_a_truncated_step_with_no_mask_teaches_nothing():
    buffer = learner(forks(cut=True, tell=False), learning_starts=999).learn(400).replay_buffer
    batch = buffer.sample_masked(200, 1, 0.5)
    cut = batch.observations[:, Fork.START] == 1
    assert 0 < cut.sum() < 200
    assert torch.equal(batch.next_observations[cut], batch.observations[cut])
    assert torch.equal(batch.next_masks[cut], torch.eye(3, dtype=bool)[batch.actions[cut, 0]])
    assert (batch.discounts[cut] == 1).all()
    assert (batch.discounts[~cut] == 0).all()


@pytest.mark.parametrize(("double_q", "target"), [(True, 1 + 0.5 * 3), (False, 1 + 0.5 * 7)])
def test_double_q_lets_the_online_network_choose(double_q, target):
    model = learner(Fork(), double_q=double_q)
    model.q_net = lambda _: torch.tensor([[5.0, 0.0, 9.0]] * 2)
    model.q_net_target = lambda _: torch.tensor([[3.0, 7.0, 99.0]] * 2)
    masks = torch.tensor([[True, True, False], [False, False, False]])
    batch = MaskedSamples(None, None, torch.ones(2), torch.tensor([0.5, 0.0]), None, masks)
    assert model._targets(batch).tolist() == [target, 1.0]


def test_n_step_returns_equal_a_naive_sum_in_a_buffer_that_has_wrapped():
    rng, envs, rows, gamma = np.random.default_rng(0), 3, 25, 0.5
    space = gym.spaces.Box(0, 1000, (2,), np.float32)
    buffer = MaskedReplayBuffer(10 * envs, space, gym.spaces.Discrete(4), "cpu", n_envs=envs)
    rewards, ends = rng.random((rows, envs)), rng.choice(3, (rows, envs), p=[0.7, 0.15, 0.15])
    masks = np.eye(4, dtype=bool)[rng.integers(4, size=(rows, envs))]
    for t in range(rows):
        if t == 20:
            buffer.cut()
        now = np.array([(t, e) for e in range(envs)], np.float32)
        infos = [{"TimeLimit.truncated": end == 2} for end in ends[t]]
        buffer.add(now, now + 0.5, np.zeros(envs), rewards[t], ends[t] > 0, infos)
        buffer.remember_masks(masks[t])
    batch = buffer.sample_masked(300, 4, gamma)
    for row, (first, e) in enumerate(batch.observations.int().tolist()):
        last = first
        while last - first < 3 and not ends[last, e] and last not in (19, rows - 1):
            last += 1
        total = sum(gamma**i * r for i, r in enumerate(rewards[first : last + 1, e]))
        assert batch.returns[row].item() == pytest.approx(total, rel=1e-5)
        assert batch.discounts[row] == (ends[last, e] != 1) * gamma ** (last - first + 1)
        assert batch.next_observations[row].tolist() == [last + 0.5, e + 0.5]
        assert batch.next_masks[row].tolist() == masks[last, e].tolist()


def test_predict_explores_row_by_row_within_the_masks():
    model = learner(Fork())
    model.exploration_rate = 0.5
    observations, masks = np.tile(START, (2000, 1)), np.tile([True, False, True], (2000, 1))
    best = model.predict(observations, deterministic=True, action_masks=masks)[0]
    actions = model.predict(observations, action_masks=masks)[0]
    assert set(actions) == {0, 2}
    assert np.mean(actions != best) == pytest.approx(0.25, abs=0.04)


def test_a_diverged_network_still_keeps_to_the_mask():
    model = learner(Fork())
    for bad in (float("nan"), -float("inf")):
        model.q_net.q_net[0].bias.data.fill_(bad)
        assert model.predict(START, deterministic=True, action_masks=[0, 1, 0])[0] == 1


def test_save_load_and_go_on(tmp_path):
    model = learner(forks(), n_steps=2, double_q=False).learn(400)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = MaskableDQN.load(tmp_path / "model", env=(envs := forks()))
    assert (values(loaded), loaded.n_steps, loaded.double_q) == (values(model), 2, False)
    loaded.load_replay_buffer(tmp_path / "buffer")
    loaded.learn(200, reset_num_timesteps=False)
    assert (loaded.num_timesteps, loaded.replay_buffer.size()) == (600, 75)
    assert envs.get_attr("masked_steps") == [0] * 8


def test_shield_wrappers_under_vec_normalize_with_a_maskable_callback(preset):
    def shielded():
        return Monitor(
            ShieldWrapper(make_env("random_walk"), preset("random_walk"), on_forbidden="raise")
        )

    envs, judge = (VecNormalize(DummyVecEnv([shielded] * n)) for n in (4, 1))
    callback = MaskableEvalCallback(judge, n_eval_episodes=2, eval_freq=50, verbose=0)
    learner(envs, n_steps=2).learn(400, callback)
    assert np.isfinite(callback.best_mean_reward)


def test_dict_observations():
    space = gym.spaces.Dict(room=Fork().observation_space)
    envs = DummyVecEnv(
        [lambda: gym.wrappers.TransformObservation(Fork(), lambda o: {"room": o}, space)] * 8
    )
    model = learner(envs, "MultiInputPolicy", n_steps=2).learn(2400)
    assert model.predict({"room": START}, deterministic=True, action_masks=[1, 1, 0])[0] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: learner(gym.make("CartPole-v1")).learn(1), "has action_masks"),
        (lambda: learner(Fork()).predict(START, action_masks=[0, 0, 0]), "allows nothing"),
        (lambda: learner(Fork()).predict(START, action_masks=[1, 1]), "Give 3 entries"),
        (lambda: learner(Fork(), replay_buffer_class=ReplayBuffer), "keeps no masks"),
        (lambda: learner(Fork(), optimize_memory_usage=True), "optimize_memory_usage"),
        (lambda: learner(Fork(), n_steps=0), "n_steps must be"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ShieldGymError, match=message):
        call()
