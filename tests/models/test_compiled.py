import json
import os
import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest

import shieldgym
from shieldgym import Choice, ShieldGymError, Uniform
from shieldgym.adapters.env_names import make_env, resolve
from shieldgym.envs.bouncing_ball import BouncingBall
from tests.toys import CART, CompiledCart, Drift, same

MODEL = """
from shieldgym import CompiledModel, Variable
import physics

class Model(CompiledModel):
    variables, action_names, safe = (Variable.real("x", 0, 1),), ("a",), "true"

    @staticmethod
    def dynamics(state, action, noise, c):
        return (physics.move(state[0]),)

    def start(self, rng):
        return (0.0,)
"""
COUNTING = """
import json
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    {}
print(json.dumps([result, len(compiles.buffer)]))
"""


def run_counting(statement, folder, **environment):
    command = [sys.executable, "-B", "-c", COUNTING.format(statement)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def test_kernels_are_cached_and_an_edit_never_meets_a_stale_one(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    step = "import model; result = model.Model().simulate_from([1.0], 0)[0]"

    def run(source):
        (tmp_path / "physics.py").write_text(source)
        return run_counting(step, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    source = "GAIN = 2.0\ndef move(x):\n    return GAIN * x\n"
    first = run(source)
    assert first[0] == 2.0
    assert first[1] > 0
    assert run(source) == [2.0, 0]
    assert run(source.replace("2.0", "3.0"))[0] == 3.0
    assert run(source.replace("*", "-"))[0] == 1.0


@pytest.mark.slow
def test_a_second_command_on_a_built_in_model_compiles_nothing(tmp_path):
    commands = (
        "from shieldgym.scripts import console, synthesize, evaluate; "
        "result = console.invoke(synthesize.main, 's', ['--env', 'random_walk']) + "
        "console.invoke(evaluate.main, 'e', ['--env', 'random_walk', '--shield', 'shield.json'])"
    )
    run_counting(commands, tmp_path)
    assert run_counting(commands, tmp_path) == [0, 0]


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    # Only this locator is tried, and its folder cannot be made, since a file is in the way.
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
    }
    step = "from shieldgym.envs.water_tank import *; result = WaterTank().step(1)[0].item(0)"
    assert run_counting(step, tmp_path, **nowhere)[0] == 12


def test_the_compiled_step_is_the_python_one():
    model, rng = Drift(growth=1.07), np.random.default_rng(0)
    states, actions, noise = (
        rng.normal(size=(500, 2)),
        rng.integers(3, size=500),
        rng.normal(size=(2, 500)),
    )
    expected = [
        Drift.dynamics(*row, model.constants) for row in zip(states, actions, noise.T, strict=True)
    ]
    assert np.array_equal(model.play(states, actions, noise).states, expected)


def test_unpacked_noise_is_swept_like_indexed_noise():
    class Indexed(CompiledCart):
        def noise(self):
            return Uniform("a", -0.02, 0.02, 2), Choice("b", [-0.05, 0.05])

        @staticmethod
        def dynamics(state, action, noise, c):
            return state[0] + 0.13 * state[1] + noise[0], state[1] + 0.47 * (action - 1) + noise[-1]

    class Unpacked(Indexed):
        @staticmethod
        def dynamics(state, action, noise, c):
            (x, v), (a, b) = state, noise
            return x + 0.13 * v + a, v + 0.47 * (action - 1) + b

    indexed, unpacked, plain = (
        shieldgym.synthesize(m(), **CART) for m in (Indexed, Unpacked, CompiledCart)
    )
    assert same(indexed, unpacked)
    assert not same(indexed, plain)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (staticmethod(lambda state, action, noise, c: (1.0,)), "tuple of 2 numbers"),
        (staticmethod(lambda state, action, noise, c: (c.missing, 1.0)), "missing"),
        (lambda self, state, action, noise, c: state, "staticmethod"),
    ],
)
def test_dynamics_that_cannot_be_compiled(dynamics, message):
    model = type("Broken", (CompiledCart,), {"dynamics": dynamics})()
    with pytest.raises(ShieldGymError, match=message):
        model.step(0)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"gravty": 1}, "Did you mean 'gravity'"),
        ({"gravity": "high"}, "finite number"),
        ({"hit_share": 1}, "2 numbers"),
        ({"period": 1.0}, "once a period"),
        ({"bounce_share": (0.9, 0.8)}, "low one first"),
    ],
)
def test_wrong_constants(kwargs, message):
    with pytest.raises(ShieldGymError, match=message):
        make_env("bouncing_ball", kwargs)


@pytest.mark.parametrize("action", [2, -1, 0.5, None, [0, 1]])
def test_a_wrong_action(action):
    with pytest.raises(ShieldGymError, match="not an action"):
        BouncingBall().step(action)


def test_a_model_pickles_in_mid_episode():
    model = BouncingBall(reach=3.5)
    model.reset(seed=0)
    model.step(1)
    twin = pickle.loads(pickle.dumps(model))
    assert np.array_equal(twin.step(1)[0], model.step(1)[0])


@pytest.mark.parametrize(
    "name", ["bouncing_ball", "Bouncing-Ball", "BOUNCINGBALL", " shieldgym/bouncingball-v0 "]
)
def test_names_in_any_case(name):
    assert resolve(name) == "shieldgym/BouncingBall-v0"


def test_other_names():
    assert resolve("cart_pole") == resolve("cartpole-V1") == "CartPole-v1"
    assert resolve("uppaal_gym:BouncingBall-v0") == "BouncingBall-v0"
    with pytest.raises(ShieldGymError, match="Did you mean 'water_tank'"):
        resolve("watr_tank")
    with pytest.raises(ShieldGymError, match="Cannot import 'nowhere'"):
        resolve("nowhere:Env-v0")


def test_a_model_that_reads_what_cannot_be_hashed_is_never_cached(monkeypatch):
    def stride_with(gain):
        scale = numba.vectorize(["float64(float64)"])(lambda x: gain * x)
        dynamics = staticmethod(lambda state, action, noise, c: (scale(state[0]), state[1]))
        return type("Scaled", (CompiledCart,), {"dynamics": dynamics})().simulate_from([1, 0], 0)[0]

    monkeypatch.setattr(numba.core.caching.Cache, "save_overload", pytest.fail)
    assert [stride_with(2.0), stride_with(3.0)] == [2.0, 3.0]


def test_an_array_that_changes_before_the_first_step_leaves_no_stale_kernel():
    def model_with(gains):
        dynamics = staticmethod(lambda state, action, noise, c: (gains[0] * state[0], state[1]))
        return type("Scaled", (CompiledCart,), {"dynamics": dynamics})()

    first = model_with(gains := np.array([2.0]))
    assert first.kernels
    gains[0] = 3.0
    first.step(0)
    assert model_with(np.array([2.0])).simulate_from([1, 0], 0)[0] == 2.0
