"""The state is found wherever it is, and a rule names it as the environment's author does."""

import collections
import dataclasses
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.adapters.state_search import find_state
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.variables import declare


@dataclasses.dataclass(frozen=True)
class Gauge:
    level: float


class Works(gym.Env):
    """Each number that matters is kept in another way. The others only look like state."""

    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    limit = 50.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw = self.np_random.uniform
        self._x, self.pos, self.stock = draw(), draw(size=2), {"raw oil": draw()}
        self.tank, self.sump = Gauge(draw()), Gauge(draw())
        self.carts = [SimpleNamespace(body=SimpleNamespace(speed=draw())) for _ in range(2)]
        self.pipe, self.jammed = collections.deque([0, 0], maxlen=2), False
        self.steps, self.score, self.prices = 0, draw(), draw(size=500)
        return np.zeros(1), {}

    def step(self, action):
        self._x += self.pipe[0] + self.pos.sum() + self.stock["raw oil"] + self.tank.level
        self._x += self.sump.level + sum(cart.body.speed for cart in self.carts)
        self.pipe.append(int(action))
        self.steps, self.score, self.jammed = (
            self.steps + 1,
            self.score + 1.5 * action,
            self._x > 30,
        )
        return np.array([self._x]), self.score, False, False, {}

    @property
    def doubled(self):
        return 2 * self._x


def found(safe):
    return find_state(Works(), None, None, safe, None)


def test_all_that_matters_is_found_and_nothing_else():
    state = found("x < 9")
    assert state.complete
    assert dict.fromkeys(state.source) == dict.fromkeys(
        ["_x", "pos", 'stock["raw oil"]', "tank.level", "sump.level", "pipe"]
        + [f"carts[{i}].body.speed" for i in range(2)]
    )
    assert {variable.name for variable in state.variables} == {
        *("x", "pos_0", "pos_1", "raw_oil", "tank_level", "sump_level", "pipe_0", "pipe_1"),
        *("carts_0_body_speed", "carts_1_body_speed"),
    }


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("x", lambda env: env._x),
        ("_x", lambda env: env._x),
        ("self.pos[1]", lambda env: env.pos[1]),
        ("sump.level", lambda env: env.sump.level),
        ("stock['raw oil']", lambda env: env.stock["raw oil"]),
        ("carts[1].body.speed", lambda env: env.carts[1].body.speed),
        ("pipe[1]", lambda env: env.pipe[1]),
        ("limit", lambda env: env.limit),
        ("doubled", lambda env: env.doubled),
    ],
)
def test_a_name_in_a_rule_reads_the_authors_number(typed, read):
    state, env = found(f"{typed} < 1e3"), Works()
    env.reset(seed=1)
    env.step(1)
    reader = shieldgym.adapters.state.state_reader(env, state.source)
    values = dict(zip((v.name for v in state.variables), reader(env), strict=True))
    assert parse_rule(f"{typed} < 1e3", state.variables, ()).args[0](values) == read(env)
    assert state.complete == (typed != "doubled")


def test_a_flag_is_a_condition():
    (run,) = shieldgym.simulate(Works(), safe="not jammed")
    assert run.unsafe
    assert run["x"][-2] <= 30 < run["x"][-1]


def test_a_number_beside_the_usual_state_joins_it():
    state = find_state(gym.make("CartPole-v1").unwrapped, None, None, "s0 < x_threshold", None)
    assert state.source == ("state", "x_threshold")
    assert [variable.name for variable in state.variables] == [
        *["s0", "s1", "s2", "s3", "x_threshold"]
    ]


@pytest.mark.parametrize("typed", ["state[2]", "s[ 2 ]", "Pole.angle"])
def test_an_entry_of_the_usual_state(typed):
    assert parse_rule(f"{typed} < 1", declare("x, v, angle"), ()).names == {"angle"}


def test_an_unknown_name_gets_the_nearest_with_their_values():
    env = Works()
    env.reset(seed=0)
    with pytest.raises(shieldgym.ShieldGymError, match="Unknown variable 'levl'") as raised:
        shieldgym.synthesize(Works(), safe="levl < 3")
    assert f"tank.level = {env.tank.level:.4g}" in str(raised.value)
