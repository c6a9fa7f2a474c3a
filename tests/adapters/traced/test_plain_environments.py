"""Environments that nobody changed for us are proven, or stepped with one line that says why."""

import copy
import math
import random
import zlib
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from shieldgym import Choice, Normal, ShieldGymError, ShieldGymWarning, synthesize, verify
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.scalar_functions import ON_SYMBOLS
from tests.toys import same
from tests.tracing.plain import POINT, Point, read

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")

CAR = "s0[-1.2,0.7]:200, s1[-0.071,0.071]:200", "s0 > -1.15"


@pytest.mark.parametrize(
    ("name", "grid", "safe", "actions"),
    [
        ("CartPole-v1", "s2[-0.2,0.2]:100, s3[-3,3]:100", "abs(s2) < 0.2", None),
        ("MountainCar-v0", *CAR, None),
        ("MountainCarContinuous-v0", *CAR, [-1, 1]),
        ("Pendulum-v1", "s0[-pi,pi]:200 periodic, s1[-7,7]:200", "abs(s1) < 7", [-2, 2]),
    ],
)
def test_classic_control_is_certified(name, grid, safe, actions):
    env = gym.make(name)
    shield = synthesize(env, grid, safe=safe, actions=actions, out_of_bounds="unsafe", check=False)
    assert shield.provenance["method"] == "certified"
    assert verify(shield, env, budget=2000).ok


def test_a_state_kept_in_float32_is_enclosed_to_the_last_bit():
    car = gym.make("MountainCarContinuous-v0").unwrapped
    program = read(car, actions=[0.3]).simulator.program()
    car.reset(seed=0)
    for _ in range(50):
        box = [*([x, x] for x in car.state), *[[0, 1]] * program.n_noise]
        car.step(np.array([0.3], np.float32))
        assert car.state.tolist() in images_of(program, 0, [box]).bounds[:, :2, 0].tolist()


def test_a_narrow_trap_does_not_fool_the_default():
    env = Point(lambda env, x, action: 9.0 if 0.3712 < env.state[0] < 0.3713 else x)
    assert synthesize(env, **POINT, certified=False).mask([0.37125]).any()
    shield = synthesize(env, **POINT)
    assert shield.provenance["method"] == "certified"
    assert not shield.mask([0.37125]).any()


class Tank(gym.Env):
    """Its state is found: it has no `state`."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Box(0, 20, (1,), int)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.paid = 10, 0
        return np.array([self.level]), {}

    def step(self, action):
        self.level = min(max(self.level + 4 * action - self.np_random.integers(1, 4), 0), 20)
        self.paid += action
        return np.array([self.level]), -action, self.level in (0, 20), False, {}


def test_whole_numbers_give_an_exact_shield():
    assert read(Tank()).simulator.noise == (Choice("integer", [1, 2, 3]),)
    shield = synthesize(Tank(), "level[0,20]", safe="not terminated")
    assert shield.provenance["method"] == "exact"
    assert shield.mask([[3], [4], [16], [17]]).tolist() == [[0, 1], [1, 1], [1, 1], [1, 0]]


def test_a_number_too_large_for_a_program_is_left_to_the_real_step():
    class Hashing(Tank):
        def step(self, action):
            self.level = 5 if (self.level * 3**40 + 1) % 3 == 1 and self.level == 17 else 10
            return np.array([self.level]), 0, False, False, {}

    options = {"state": "level", "safe": "level != 5", "check": False}
    shield = synthesize(Hashing(), "level[0,20]", **options)
    assert shield.mask([[16], [17]]).any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("draw", "bounds"),
    [
        (lambda env: env.np_random.uniform(-0.1, 0.2), (-0.1, 0.2)),
        (lambda env: np.random.choice([-0.1, 0.3], p=[0.999, 0.001]), (-0.1, 0.3)),
        (lambda env: random.randint(-1, 2), (-1, 2)),
    ],
)
def test_a_draw_becomes_declared_noise(draw, bounds):
    (noise,) = read(Point(lambda env, x, action: x + draw(env))).simulator.noise
    assert noise.bounds == pytest.approx(bounds)


def test_normal_noise_is_declared_and_never_certified():
    env = Point(lambda env, x, action: x + env.np_random.normal(0, 0.01))
    assert read(env).simulator.noise == (Normal("normal", 0, 0.01),)
    with pytest.raises(ShieldGymError, match="has no bounds"):
        synthesize(env, **POINT, certified=True)


def test_a_rare_draw_that_leaves_the_bounds_is_a_warning():
    env = Point(lambda env, x, action: x / 2 + 9 * (env.np_random.random() < 1e-9))
    with pytest.warns(ShieldGymWarning, match="stepped.*out of bounds"):
        shield = synthesize(env, "x[-2,2]:40", safe="x < 99", check=False)
    assert shield.provenance["method"] == "sampled"


def hashes(env, x, action):
    return x + 1e-12 * zlib.crc32(x.tobytes())


def cuts_finely(env, x, action):
    for edge in range(1, 41):
        x += 1e-3 if math.sin(x * edge) > 0 else 0
    return x


@pytest.mark.parametrize(("move", "line"), [(hashes, 1), (cuts_finely, 2)])
def test_what_cannot_be_traced_is_stepped(move, line, capsys, monkeypatch):
    monkeypatch.setattr("shieldgym.tracing.tracer.MAX_PATHS", 8)
    shield = synthesize(Point(move), **POINT, check=False, progress=False)
    where = f"{__file__}:{move.__code__.co_firstlineno + line})"
    assert shield.provenance["method"] == "sampled"
    assert where in shield.provenance["untraced"]
    (said,) = capsys.readouterr().err.splitlines()
    assert where in said


def test_a_trace_that_differs_from_the_real_step_is_refused(monkeypatch):
    monkeypatch.setitem(ON_SYMBOLS, math.sin, ON_SYMBOLS[math.cos])
    env = Point(lambda env, x, action: math.sin(x))
    assert "differs from the real code" in read(env).untraced


def test_the_users_things_are_left_as_they_were_also_under_threads():
    def move(env, x, action):
        env.log.append(math.sin(x))
        return np.clip(x, -3, 3) + random.uniform(0, 0.01) + np.random.uniform(0, 0.01)

    env = Point(move, log=[])
    env.reset(seed=1)
    modules = math, np, np.random, random

    def snapshot():
        own = env.state.tolist(), list(env.log), env.steps, copy.deepcopy(env.np_random).random()
        drawn = random.getstate(), np.random.get_state()[1].tolist()
        members = [id(vars(m).get(name)) for m in modules for name in ("sin", "clip", "uniform")]
        return own, drawn, members, dict(vars(Point))

    before = snapshot()
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: synthesize(env, **POINT, check=False), range(3))
    assert snapshot() == before
    assert first.provenance["method"] == "certified"
    assert all(same(first, other) for other in others)
