import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from shieldgym import ShieldGymError, ShieldGymWarning, synthesize
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import ShieldVecEnv
from shieldgym.agents.task import Futility
from shieldgym.envs.water_tank import WaterTank
from shieldgym.models.noise import draw
from tests.agents.tasks import Line, line


def play(envs, actions, steps):
    envs.seed(0)
    envs.reset()
    return [envs.step(np.array(actions)) for _ in range(steps)]


def test_it_steps_like_the_model_and_replaces_forbidden_actions(preset):
    shield, model = preset("water_tank"), make_env("water_tank")
    envs = ShieldVecEnv(model, shield, 2)
    results = play(envs, [1, 0], 200)
    state, total = model.reset()[0], 0.0
    for observations, rewards, dones, infos in results:
        allowed = shield.mask(state)[1]
        state, reward, _, truncated, _ = model.step(int(allowed))
        total += reward
        assert infos[0]["shield_intervened"] == (not allowed)
        assert (rewards[0], dones[0]) == (reward, truncated)
        assert infos[0].get("terminal_observation", observations[0]).tolist() == state.tolist()
        assert infos[0]["action_mask"].tolist() == shield.mask(state).tolist()
    assert infos[0]["TimeLimit.truncated"]
    assert infos[0]["episode"] == {"r": total, "l": 200}
    assert observations.tolist() == [[10, 0]] * 2
    assert envs.action_masks().tolist() == [shield.mask([10, 0]).tolist()] * 2
    assert (envs.episodes, envs.unsafe_episodes) == (2, 0)
    assert envs.replaced_actions == sum(i["shield_intervened"] for r in results for i in r[3]) > 0


def test_without_a_shield_unsafe_steps_end_episodes_and_are_counted():
    envs = ShieldVecEnv(line(), None, 2)
    *_, (observations, _, dones, infos) = play(envs, [2, 1], 3)
    assert dones.tolist() == [True, False]
    assert (infos[0]["unsafe"], infos[0]["TimeLimit.truncated"]) == (True, False)
    assert (infos[0]["terminal_observation"], observations[0]) == (4, 1)
    assert (envs.episodes, envs.unsafe_episodes) == (1, 1)


def test_an_algorithm_that_knows_no_masks_stays_safe(preset):
    envs = ShieldVecEnv(make_env("random_walk"), preset("random_walk"), 16, correct_only=True)
    PPO("MlpPolicy", envs, n_steps=64, batch_size=1024, n_epochs=1, seed=0).learn(1024)
    assert envs.action_masks().all()
    assert envs.replaced_actions > 0
    assert (envs.episodes > 50, envs.unsafe_episodes) == (True, 0)


def test_a_seed_repeats_and_episodes_differ():
    for name in ("random_walk", "CartPole-v1"):
        one, other = (play(ShieldVecEnv(make_env(name), None, 2), [0, 0], 30) for _ in range(2))
        assert all(np.array_equal(a[0], b[0]) for a, b in zip(one, other, strict=True))
        assert not np.array_equal(*one[0][0])


def test_an_environments_own_mask_is_shown():
    envs = ShieldVecEnv(gym.make("Taxi-v4"), None, 2)
    observations = envs.reset()
    taxi = envs.get_attr("unwrapped")[0]
    assert envs.action_masks().tolist() == [
        taxi.action_mask(o.argmax()).tolist() for o in observations
    ]


def test_a_state_that_allows_nothing_is_warned_of():
    with pytest.warns(ShieldGymWarning):
        shield = synthesize(Line(), "x[0,4]", safe="1 < x < 4", workers=1, progress=False)
    with pytest.warns(ShieldGymWarning, match="No action is allowed"):
        ShieldVecEnv(line(), shield, 2).reset()


def test_futile_actions_change_nothing_but_the_cost():
    ball, rng = make_env("bouncing_ball").unwrapped, np.random.default_rng(0)
    states = rng.uniform([-13, 0, 0], [13, 11, 0], (2000, 3))
    futile = ~Futility(ball).narrow(np.ones((2000, 2), bool), states)[:, 1]
    noise = draw(ball.disturbances, rng, 2000)
    left, hit = (ball.play(states, np.full(2000, action), noise).states for action in (0, 1))
    assert np.array_equal(futile, (left == hit).all(axis=1))


def test_futility_never_empties_a_mask():
    class Idle(WaterTank):
        futile = {"on": "level > 5", "off": "level > 10"}  # noqa: RUF012

    masks, states = np.array([[1, 1], [0, 1], [1, 1]], bool), np.array([[7.0, 0], [7, 0], [12, 0]])
    assert Futility(Idle()).narrow(masks, states).tolist() == [[1, 0], [0, 1], [1, 1]]


def test_misuse_is_explained():
    envs = ShieldVecEnv(make_env("water_tank"), None, 2)
    with pytest.raises(ShieldGymError, match="reset"):
        envs.action_masks()
    envs.reset()
    with pytest.raises(ShieldGymError, match="not an action"):
        envs.step(np.array([0, 2]))
    with pytest.raises(ShieldGymError, match="rows of one array"):
        envs.set_attr("state", None)


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
def test_it_renders_each_episode_and_takes_the_options_of_a_reset(preset, wrap):
    tank = gym.make("shieldgym/WaterTank-v0", render_mode="rgb_array")
    envs = ShieldVecEnv(wrap(tank), preset("water_tank"), 2)
    envs.set_options([{}, {"state": [8, 3]}])
    assert envs.reset().tolist() == [[10, 0], [8, 3]]
    envs.step(np.array([0, 1]))
    tank.reset(options={"state": [8, 3]})
    tank.step(1)
    assert np.array_equal(envs.get_images()[1], tank.render())
    assert (envs.render_mode, envs.render().shape[-1]) == ("rgb_array", 3)
    assert envs.metadata["render_fps"] == tank.metadata["render_fps"]
    assert np.array_equal(envs.get_attr("state", 1)[0], tank.unwrapped.state)


def test_a_state_that_was_set_is_shielded():
    cliff = gym.make("CliffWalking-v1")
    envs = ShieldVecEnv(cliff, synthesize(cliff, safe="reward > -100"), 2)
    envs.reset()
    envs.set_attr("s", 26, 0)
    assert envs.action_masks()[:, 2].tolist() == [False, True]
    envs.get_attr("unwrapped")[1].s = 26
    assert envs.step(np.array([2, 2]))[1].tolist() == [-1, -1]
