import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from shieldgym.registration import BUILT_IN

every_model = pytest.mark.parametrize("env_id", [model.id for model in BUILT_IN.values()])

# With these, a model has no noise, so that two forms of it can be compared step by step.
NOISELESS = {
    "shieldgym/BouncingBall-v0": {"hit_share": (0.9, 0.9), "bounce_share": (0.3, 0.3)},
    "shieldgym/BoostConverter-v0": {"load_step": 0},
    "shieldgym/RandomWalk-v0": {"spread": 0.0},
    "shieldgym/WaterTank-v0": {},
}


@every_model
@pytest.mark.filterwarnings("error", "ignore:.*cannot open a window")
def test_gymnasiums_checker_has_nothing_to_say(env_id):
    check_env(gym.make(env_id).unwrapped)


@every_model
@pytest.mark.filterwarnings("error::UserWarning")
def test_stable_baselines_checker_has_nothing_to_say(env_id):
    from stable_baselines3.common.env_checker import check_env

    check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False)


@every_model
def test_simulate_from_leaves_the_episode_alone(env_id):
    def episode(probing):
        env, seen = gym.make(env_id), []
        env.reset(seed=3)
        model = env.unwrapped
        for step in range(60):
            if probing:
                model.simulate_from(model.state, 1)
            _, reward, terminated, _, _ = env.step(step % 2)
            seen.append([*model.state, model.time, model.last_action, reward])
            if terminated:
                env.reset()
        return seen

    assert episode(probing=True) == episode(probing=False)


@every_model
def test_the_penalty_comes_off_the_reward_of_the_unsafe_step_alone(env_id):
    env = gym.make(env_id, unsafe_penalty=50)
    env.reset(seed=0)
    terminated = False
    while not terminated:
        _, reward, terminated, _, info = env.step(0)
        assert reward == -info["cost"] - 50 * info["unsafe"]
    assert info["unsafe"]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", NOISELESS)
def test_the_vector_form_equals_single_environments(env_id, mode):
    count, limit = 4, {"Ball": 22, "Converter": 6, "Walk": 8, "Tank": 14}
    kwargs = NOISELESS[env_id] | {"max_episode_steps": next(limit[k] for k in limit if k in env_id)}
    vector = gym.make_vec(env_id, count, autoreset_mode=mode, **kwargs)
    assert vector.metadata["autoreset_mode"] is mode
    singles = [gym.make(env_id, **kwargs) for _ in range(count)]

    def restart(i, observation):
        state = vector.unwrapped.states[i]
        np.testing.assert_array_equal(singles[i].reset(options={"state": state})[0], observation)
        assert state[0] == singles[i].unwrapped.start(rng)[0]

    rng, waiting, endings = np.random.default_rng(0), np.zeros(count, bool), set()
    for i, observation in enumerate(vector.reset(seed=0)[0]):
        restart(i, observation)
    for _ in range(100):
        actions = (rng.random(count) < (0, 0.3, 0.6, 1)).astype(int)
        observations, rewards, terminated, truncated, infos = vector.step(actions)
        ended = terminated | truncated
        for i, single in enumerate(singles):
            if waiting[i]:
                assert (rewards[i], ended[i], infos["_cost"][i]) == (0, False, False)
                restart(i, observations[i])
                continue
            observation, *outcome, info = single.step(actions[i])
            assert outcome == [rewards[i], terminated[i], truncated[i]]
            endings |= {kind for kind, flag in zip("ab", outcome[1:], strict=True) if flag}
            seen, told = observations, infos
            if ended[i] and mode is AutoresetMode.SAME_STEP:
                seen, told = infos["final_obs"], infos["final_info"]
                restart(i, observations[i])
            np.testing.assert_array_equal(seen[i], observation)
            assert info == {key: told[key][i] for key in info}
        waiting = ended & (mode is AutoresetMode.NEXT_STEP)
        if mode is AutoresetMode.DISABLED and ended.any():
            observations, _ = vector.reset(options={"reset_mask": ended})
            for i in np.flatnonzero(ended):
                restart(i, observations[i])
    assert endings == {"a", "b"}


@every_model
def test_one_vector_episode_draws_the_same_noise_as_the_single_environment(env_id):
    vector, single = gym.make_vec(env_id, 1), gym.make(env_id)
    np.testing.assert_array_equal(vector.reset(seed=5)[0][0], single.reset(seed=5)[0])
    for step in range(200):
        observation, _, terminated, truncated, _ = single.step(step % 3 == 0)
        np.testing.assert_array_equal(vector.step([step % 3 == 0])[0][0], observation)
        if terminated or truncated:
            break
