"""A private copy behaves as its original does, and shares nothing that a step edits."""

import gymnasium as gym
import numpy as np
import pytest

from shieldgym.adapters import generators
from shieldgym.adapters.private_copy import private_copy
from tests.toys import SteppedCart


def test_views_and_bound_methods_follow_the_copy():
    env = SteppedCart()
    env.world, env.log = np.arange(12.0).reshape(3, 4), []
    env.parts, env.note = {"column": env.world[::-1, 1]}, env.log.append
    twin = private_copy(env)
    twin.parts["column"][0] = -1
    twin.note(1)
    assert (twin.world[2, 1], twin.log) == (-1, [1])
    assert (env.world[2, 1], env.log) == (9, [])


class Slowed(SteppedCart):
    render_mode = "human"

    def step(self, action):
        if self.render_mode == "human":
            self._render_frame()
            action = 1
        return super().step(action)

    def _render_frame(self):
        pytest.fail("It opened a window.")


def test_the_render_mode_is_kept_only_for_physics_and_opens_no_window():
    assert private_copy(gym.make("CartPole-v1", render_mode="human")).render_mode is None
    twin, plain = private_copy(Slowed()), SteppedCart()
    for env, action in ((twin, 2), (plain, 1)):
        env.reset(seed=0)
        env.step(action)
    assert twin.state.tolist() == plain.state.tolist()


def test_mujoco_writes_no_log(tmp_path, monkeypatch):
    mujoco = pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)
    body = "<body><joint type='slide'/><geom size='1'/></body>"
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{body}</worldbody></mujoco>")
    data = mujoco.MjData(model)
    data.qvel[0] = np.nan
    with generators.seeded([], [0]):
        mujoco.mj_step(model, data)
    assert any(warning.number for warning in data.warning)
    assert not list(tmp_path.iterdir())
    assert mujoco.get_mju_user_warning() is None
