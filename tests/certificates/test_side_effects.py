"""What shieldgym does to the process and to the user's objects, and how it fits its libraries.

Each test asserts the right behaviour, and its docstring names the fault that it guards against.
"""

import collections
import contextlib
import dataclasses
import enum
import importlib.metadata
import json
import os
import pathlib
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from tests.certificates.support import TRACK, Walker, listening, synthesize


def python(code, folder, **variables):
    options = {"cwd": folder, "env": os.environ | variables, "timeout": 120}
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_wrappers_built_in_threads_leave_the_warning_filters():
    """`catch_warnings` is not thread-safe: after two builds that overlap, the whole process
    ignores every warning."""
    gates = threading.local()

    class Slow(Walker):
        def reset(self, *, seed=None, options=None):
            if events := vars(gates).pop("events", None):  # Make the two builds overlap.
                events[0].set()
                events[1].wait(2)
            return super().reset(seed=seed)

    shield = synthesize(Slow(), **TRACK)
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first():
        gates.events = first_began, second_began
        shieldgym.ShieldWrapper(Slow(), shield)
        first_ended.set()

    def second():
        first_began.wait(2)
        gates.events = second_began, first_ended
        shieldgym.ShieldWrapper(Slow(), shield)

    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        before = list(warnings.filters)
        for build in [pool.submit(first), pool.submit(second)]:
            build.result()
        assert warnings.filters == before


class Link:
    """Stands for the connection to a plant."""

    def __init__(self):
        self.commands = []

    def send(self, action):
        self.commands.append(action)


LINK = Link()


class LinkedByClass(Walker):
    link = LINK

    def step(self, action):
        self.link.send(action)
        return super().step(action)


class LinkedByModule(Walker):
    def step(self, action):
        LINK.send(action)
        return super().step(action)


@pytest.mark.parametrize("kind", [LinkedByClass, LinkedByModule])
def test_building_a_wrapper_sends_nothing_to_the_plant(kind):
    """The probe steps run on a copy that shares the link, so the plant gets a dozen commands."""
    shield = synthesize(kind(), **TRACK)
    LINK.commands.clear()
    with listening():
        shieldgym.ShieldWrapper(kind(), shield)
    assert LINK.commands == []


def model_with(move):
    class Model(shieldgym.CompiledModel):
        variables = (shieldgym.Variable.real("x", 0, 10),)
        action_names, safe = ("stay", "go"), "0 < x < 10"

        @staticmethod
        def dynamics(state, action, noise, c):
            return (state[0] + action * move(ahead=3.0, back=1.0),)

        @staticmethod
        def cost(state, action, successor, c):
            return 0.0

        def start(self, rng):
            return (5.0,)

    return Model()


def stride_of(move):
    model = model_with(move)
    model.reset(seed=0)
    model.step(1)
    return model.state[0] - 5.0


def test_an_edited_enum_is_compiled_afresh():
    """The fingerprint misses a member's value, so the second model runs the first one's kernel."""

    def geared(ratio):
        class Gear(enum.Enum):
            LOW = ratio

        return lambda ahead, back: Gear.LOW.value

    assert [stride_of(geared(1.0)), stride_of(geared(2.0))] == [1.0, 2.0]


def test_reordered_arguments_are_compiled_afresh():
    """These differ only in the names of their arguments, which the fingerprint leaves out."""
    moves = (lambda ahead, back: ahead - back), (lambda back, ahead: back - ahead)
    assert [stride_of(move) for move in moves] == [2.0, -2.0]


MODEL_FILE = """
import shieldgym

class Model(shieldgym.CompiledModel):
    variables = (shieldgym.Variable.real("x", 0, 10),)
    action_names, safe = ("stay", "go"), "0 < x < 10"
    dynamics = staticmethod(lambda state, action, noise, c: (state[0] + action,))
    cost = staticmethod(lambda state, action, successor, c: 0.0)
    start = lambda self, rng: (5.0,)

model = Model()
model.reset(seed=0)
model.step(1)
"""


def test_a_model_whose_file_is_renamed(tmp_path):
    """The cached kernel names the old module, so `step` raises ModuleNotFoundError for it."""
    for name in ("draft", "final"):
        (file := tmp_path / f"{name}.py").write_text(MODEL_FILE)
        result = python(f"import {name}", tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert result.returncode == 0, result.stderr[-600:]
        file.unlink()


@pytest.mark.parametrize("limit", [100, -1], ids=["longer", "none"])
def test_episodes_longer_than_the_horizon(limit):
    """The bound on risk is for 10 steps, and the wrapper takes an 11th without a word."""
    short = gym.make("FrozenLake-v1", max_episode_steps=10)
    shield = synthesize(short, safe="not (terminated and reward == 0)", risk=0.1)
    up, ended = 3, False  # Going up keeps to the top row, which has no hole.
    with listening() as said:
        env = shieldgym.ShieldWrapper(gym.make("FrozenLake-v1", max_episode_steps=limit), shield)
        env.reset(seed=0)
        for _ in range(10):
            _, _, terminated, ended, _ = env.step(up)
            assert not terminated
        if not ended:
            env.step(up)
    assert said or ended


@dataclasses.dataclass
class Clock:
    dt: float = 0.5


class Clocked(Walker):
    def __init__(self):
        self.clock = Clock()

    def stride(self):
        return 0.46 * self.clock.dt


class Windowed(Walker):
    def __init__(self):
        self.window = collections.deque([0.21, 0.23, 0.25])

    def stride(self):
        return sum(self.window) / len(self.window)


@pytest.mark.parametrize("kind", [Clocked, Windowed])
def test_physics_named_like_a_display(kind):
    """`clock` and `window` are taken for pygame's and set to None in the copy, so it crashes."""
    shield = synthesize(kind(), **TRACK)
    assert shield.mask([[5.0], [9.95]]).tolist() == [[True, True, True], [True, True, False]]


WITHOUT_JIT = """
try:
    import shieldgym
    from tests.certificates.support import TRACK, Walker, synthesize

    assert synthesize(Walker(), **TRACK).mask([9.95]).tolist() == [True, True, False]
except Exception as error:
    refused = any(kind.__name__ == "ShieldGymError" for kind in type(error).__mro__)
    if not (refused and "NUMBA_DISABLE_JIT" in str(error)):
        raise
"""


def test_with_numba_switched_off():
    """Under NUMBA_DISABLE_JIT=1 synthesis crashes. It should work, or refuse and name the cause."""
    result = python(WITHOUT_JIT, pathlib.Path(__file__).parents[2], NUMBA_DISABLE_JIT="1")
    assert result.returncode == 0, result.stderr[-600:]


@pytest.fixture(scope="module")
def lake_shield():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    return synthesize(lake, safe="not terminated or reward > 0")


def test_the_spec_of_a_wrapper_given_a_shield_object(lake_shield):
    """`spec.to_json()` raises a bare TypeError. It should work, or raise the ValueError by which
    Gymnasium says that a spec cannot be written, or a `ShieldGymError`."""
    env = shieldgym.ShieldWrapper(gym.make("FrozenLake-v1", is_slippery=False), lake_shield)
    with contextlib.suppress(ValueError, shieldgym.ShieldGymError):
        json.loads(env.spec.to_json())


def test_the_spec_of_a_wrapper_given_a_numpy_penalty(lake_shield, tmp_path):
    """The penalty is recorded as it came, so `spec.to_json()` raises a TypeError."""
    lake_shield.save(path := tmp_path / "lake.json")
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    env = shieldgym.ShieldWrapper(lake, path, penalty=np.float32(0.5))
    assert json.loads(env.spec.to_json())["additional_wrappers"][-1]["kwargs"]["penalty"] == 0.5


def test_llvmlite_is_declared_if_it_is_imported():
    """Five modules import llvmlite, which comes only by way of numba, in any version."""
    sources = pathlib.Path(shieldgym.__file__).parent.rglob("*.py")
    imported = any(re.search(r"^\s*(from|import) llvmlite", p.read_text(), re.M) for p in sources)
    required = [r for r in importlib.metadata.requires("shieldgym") if "extra ==" not in r]
    assert not imported or any(r.startswith("llvmlite") for r in required)
