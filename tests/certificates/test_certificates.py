"""Shields that claim a proof and are wrong, and proofs that are refused for no good reason.

Each test asserts the right behaviour, and its docstring names the fault that it guards against.
For a false certificate, a correct proof, an honest label of "sampled" and a clear refusal all
pass. The faults are narrow, rare or late on purpose: a proof must not lean on the reality check.
"""

import dataclasses
import functools
import logging
import math

import gymnasium as gym
import numpy as np
import pytest
import scipy.special

from tests.certificates.support import (
    LATE,
    RARE,
    RARE_SEED,
    RIGHT,
    SURGE,
    TRACK,
    Walker,
    broken_promise,
    listening,
    synthesize,
)

# False certificates: the trace differs from the code.

BUMPS = {
    "heaviside": lambda depth: np.heaviside(depth, 0.0),
    "log1p": lambda depth: np.log1p(2e4 * max(depth, 0.0)),
    "expit": lambda depth: scipy.special.expit(1e8 * depth),
}


@pytest.mark.parametrize("name", BUMPS)
def test_an_unsupported_ufunc(name):
    """A ufunc that the tracer does not know is traced as 0, so a narrow ramp is proven away."""
    bump = BUMPS[name]

    class Ramp(Walker):
        def stride(self):
            return self.speed + SURGE * bump(1e-4 - abs(self.state[0] - 8.537))

    def onto_the_ramp(core):
        core.state = np.array([8.537])
        return RIGHT

    assert not broken_promise(Ramp(), policy=onto_the_ramp, steps=1, **TRACK)


def test_a_test_of_the_generators_type():
    """Under the tracer `np_random` is no `Generator`, so the branch with the gust is not read."""

    class Gusty(Walker):
        def stride(self):
            if isinstance(self.np_random, np.random.Generator) and self.np_random.random() < RARE:
                return SURGE
            return self.speed

    assert not broken_promise(Gusty(), seeds=[RARE_SEED], **TRACK)


def test_a_write_through_a_view():
    """Copies part `position` from the `state` that it is a view of, so the slope is never seen."""

    class Sloping(Walker):
        def __init__(self):
            self.state = np.zeros(1)
            self.position = self.state[:1]

        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            self.state[:] = self.start
            return self.state.copy(), {}

        def step(self, action):
            self.state += self.speed * (action - 1)
            self.position += 0.2
            return self.state.copy(), 0.0, False, False, {}

    assert not broken_promise(Sloping(), **TRACK)


def test_an_observation_wrapper_that_edits_the_state():
    """The observation is the state itself, and a wrapper shifts it in place. It is left out of
    both the proof and the check, as one that only reports."""

    class Aliased(Walker):
        def step(self, action):
            _, *rest = super().step(action)
            return self.state, *rest

    class Calibrated(gym.ObservationWrapper):
        def observation(self, observation):
            observation += 0.2
            return observation

    assert not broken_promise(Calibrated(Aliased()), **TRACK)


@pytest.mark.parametrize("made_in", [None, "rgb_array"])
def test_physics_that_depend_on_the_render_mode(made_in):
    """Copies have no `render_mode`, so a step with more sub-steps for the film is never read."""

    class Filmed(Walker):
        metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012

        def __init__(self, render_mode=None):
            self.render_mode = render_mode

        def stride(self):
            return self.speed * (10 if self.render_mode else 1)

    assert not broken_promise(Filmed(made_in), run_on=Filmed("rgb_array"), **TRACK)


# False certificates: `reset` changes the world.


def test_a_rule_that_reads_what_reset_redraws():
    """`safe` is proven for the wall of the moment, and the next `reset` moves the wall."""

    class MovingWall(Walker):
        start, wall = 2.0, 9.5

        def reset(self, *, seed=None, options=None):
            result = super().reset(seed=seed)
            self.wall = self.np_random.uniform(6, 9.5)
            return result

    env = MovingWall()

    def safe(state):
        return 0 < state[0] < env.wall

    options = TRACK | {"safe": safe, "unsafe": lambda core, *_: not safe(core.state)}
    assert not broken_promise(env, seeds=range(10), **options)


def test_a_reset_that_cannot_be_traced():
    """The failure to trace `reset` is swallowed, so a speed that it seldom changes is constant."""

    class Icy(Walker):
        def reset(self, *, seed=None, options=None):
            observation, _ = super().reset(seed=seed)
            icy = self.np_random.random() < RARE
            info = {"temperature": self.np_random.gumbel()}
            self.speed = SURGE if icy else 0.23
            return observation, info

    assert not broken_promise(Icy(), seeds=[RARE_SEED], **TRACK)


def test_a_reset_that_swaps_in_another_object():
    """Any new object counts as like the old one, so the parameters of a rare episode are missed."""

    @dataclasses.dataclass
    class Params:
        speed: float

    class Swapped(Walker):
        def reset(self, *, seed=None, options=None):
            result = super().reset(seed=seed)
            self.params = Params(SURGE if self.np_random.random() < RARE else 0.23)
            return result

        def stride(self):
            return self.params.speed

    assert not broken_promise(Swapped(), seeds=[RARE_SEED], **TRACK)


def test_reset_options_that_change_the_physics():
    """The wrapper passes on options that change the speed, and enforces the old proof."""

    class Tunable(Walker):
        def reset(self, *, seed=None, options=None):
            self.speed = (options or {}).get("speed", 0.23)
            return super().reset(seed=seed)

    options = {"reset_options": {"speed": SURGE}, "warning_will_do": True}
    assert not broken_promise(Tunable(), **options, **TRACK)


# False certificates: state that is not noticed.


class Wearing(Walker):
    """The brake wears out late in a long episode. Subclasses differ in where they count steps."""

    def reset(self, *, seed=None, options=None):
        self.forget()
        return super().reset(seed=seed)

    def stride(self):
        return self.speed + 0.1 * max(self.count() - LATE, 0)


class InCachedProperty(Wearing):
    @functools.cached_property
    def meter(self):
        return {"steps": 0}

    def forget(self):
        self.meter["steps"] = 0

    def count(self):
        self.meter["steps"] += 1
        return self.meter["steps"]


@functools.lru_cache
def the_meter():
    return {"steps": 0}


class InLruCache(Wearing):
    def forget(self):
        the_meter()["steps"] = 0

    def count(self):
        the_meter()["steps"] += 1
        return the_meter()["steps"]


def tick():
    tick.steps = getattr(tick, "steps", 0) + 1
    return tick.steps


class OnAFunction(Wearing):
    def forget(self):
        tick.steps = 0

    def count(self):
        return tick()


@pytest.mark.parametrize("kind", [InCachedProperty, InLruCache, OnAFunction])
def test_state_in_an_unusual_place(kind):
    """The tracer drops caches and a function's attributes, so to it the count is always 1."""
    assert not broken_promise(kind(), steps=LATE + 50, **TRACK)


def test_a_penalty_on_the_step_that_truncates():
    """The rule is on the reward, and a fine at closing time is excused as a mere time limit."""

    class Parking(Walker):
        def reset(self, *, seed=None, options=None):
            self.time = 0
            return super().reset(seed=seed)

        def step(self, action):
            observation, *_ = super().step(action)
            self.time += 1
            closing = self.time >= LATE
            fined = not 0 < self.state[0] < 10 or (closing and self.state[0] > 9)
            return observation, -100.0 if fined else 0.0, False, closing, {}

    options = TRACK | {"safe": "reward > -100", "unsafe": lambda _, reward, __: reward <= -100}
    assert not broken_promise(Parking(), steps=LATE, **options)


def test_hidden_state_is_named_under_a_bound_on_risk():
    """Without `risk`, a warning names `jerks` as hidden state. With it, nothing is said."""

    class Shaken(Walker):
        def reset(self, *, seed=None, options=None):
            self.jerks = 0
            return super().reset(seed=seed)

        def step(self, action):
            self.jerks = self.jerks + 1 if action == self.jerks % 3 else 0
            return super().step(action)

        def stride(self):
            return SURGE if self.jerks > 15 else self.speed

    with listening() as said:
        synthesize(Shaken(), risk=0.5, horizon=20, **TRACK | {"grid": "x[0,10]:10"})
    assert any("jerks" in message for message in said), said


# False certificates: tables, angles and the outside.


class Ledge(gym.Env):
    """Five squares in a row, with a table. The last is a pit."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(5)

    def __init__(self):
        moves = [[min(max(s + a - 1, 0), 4) for a in range(3)] for s in range(5)]
        self.P = [[[(1.0, to, 0.0, to == 4)] for to in row] for row in moves]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 3
        return self.s, {}

    def step(self, action):
        _, self.s, reward, terminated = self.P[self.s][action][0]
        return self.s, reward, terminated, False, {}


class WindyLedge(Ledge):
    def step(self, action):
        return super().step(RIGHT if self.np_random.random() < RARE else action)


class Wind(gym.Wrapper):
    def step(self, action):
        return self.env.step(RIGHT if self.np_random.random() < RARE else action)


@pytest.mark.parametrize("make", [WindyLedge, lambda: Wind(Ledge())], ids=["subclass", "wrapper"])
def test_a_table_that_the_step_departs_from(make):
    """The shield is "exact" for `P`, though the `step` that runs adds a rare gust."""
    options = {"safe": "not terminated", "unsafe": lambda _, __, terminated: terminated}
    assert not broken_promise(make(), seeds=[RARE_SEED], **options)


def test_an_angle_that_winds():
    """A cable snaps after 200 turns. The angle is taken as periodic, and proven for one turn."""

    class Turret(Walker):
        variables, start = ("angle",), 0.0

        def step(self, action):
            angle = self.state[0] + 0.23 * (action - 1) * (1.1 + 0.1 * math.cos(self.state[0]))
            self.state = np.array([angle])
            jammed = action == 0 and math.cos(angle) < -0.9  # So that the shield has work to do.
            return self.state.copy(), 0.0, bool(jammed or abs(angle) > 400 * math.pi), False, {}

    options = {"safe": "not terminated", "unsafe": lambda _, __, terminated: terminated}
    assert not broken_promise(Turret(), max_cells=4096, steps=6000, **options)


def test_runs_that_leave_the_grid_and_crash():
    """With `out_of_bounds="safe"` the shield is certified and passes its check. But a car that
    drops back past the grid's end gathers speed there, and always returns too fast to stop."""

    class Following(Walker):
        variables = ("gap", "closing")
        observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            self.state = np.array([28.0, -7.0])
            return self.state.copy(), {}

        def step(self, action):
            gap, closing = self.state
            closing = min(max(closing + (-0.53, 0.0, 0.01)[action], -7.9), 7.9)
            self.state = np.array([gap - closing, closing])
            return self.state.copy(), 0.0, False, False, {}

    assert not broken_promise(
        Following(),
        grid="gap[0,30]:60, closing[-8,8]:80",
        safe="gap > 0",
        out_of_bounds="safe",
        steps=2000,
        unsafe=lambda core, *_: core.state[0] <= 0,
        warning_will_do=True,
    )


# Silence.


def test_unbounded_noise_is_warned_of():
    """No shield can promise "never" against normal noise. One is sampled, with no warning."""

    class Noisy(Walker):
        def stride(self):
            return self.np_random.normal(self.speed, 0.01)

    with listening() as said:
        synthesize(Noisy(), **TRACK)
    assert any("risk" in message or "bound" in message for message in said), said


def test_a_one_sided_bound_is_not_rounded_far_inward():
    """For `gap > 2` the search starts the axis at 10, so plainly safe states get no action."""

    class Queue(Walker):
        variables = ("gap",)

        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            self.state = self.np_random.uniform(20, 900, 1)
            return self.state.copy(), {}

        def step(self, action):
            self.state = np.array([min(self.state[0] + self.speed * (action - 1), 950.0)])
            return self.state.copy(), 0.0, False, False, {}

    shield = synthesize(Queue(), safe="gap > 2", max_cells=8192)
    assert [gap for gap in range(3, 10) if not shield.mask([gap]).any()] == []


# Needless refusals.


class Priced(Walker):
    """A series of prices is read for the reward alone."""

    prices = np.linspace(1.0, 2.0, 8760)

    def reset(self, *, seed=None, options=None):
        self.hour = 0
        return super().reset(seed=seed)

    def step(self, action):
        observation, *_ = super().step(action)
        cost = self.prices[self.hour] * abs(action - 1)
        self.hour += 1
        return observation, -cost, False, self.hour >= len(self.prices), {}


class ClippedNormal(Walker):
    def stride(self):
        return np.clip(self.np_random.normal(self.speed, 0.02), 0.17, 0.29)


class Formatted(Walker):
    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"text": f"at {self.state[0]:.2f}"}


class Logged(Walker):
    def step(self, action):
        logging.getLogger(__name__).debug("at %s", self.state[0])
        return super().step(action)


class Averaged(Walker):
    def reset(self, *, seed=None, options=None):
        self.visited = []
        return super().reset(seed=seed)

    def step(self, action):
        *result, _ = super().step(action)
        self.visited.append(self.state[0])
        return *result, {"mean": np.mean(self.visited)}


class LaplaceSensor(Walker):
    def step(self, action):
        observation, *rest = super().step(action)
        return observation + self.np_random.laplace(0.0, 0.1), *rest


@pytest.mark.parametrize(
    "kind", [Priced, ClippedNormal, Formatted, Logged, Averaged, LaplaceSensor]
)
def test_what_cannot_affect_safety_costs_no_proof(kind):
    """Each moves by a bounded stride that can be traced, and yet is only sampled."""
    shield = synthesize(kind(), **TRACK)
    assert shield.provenance["method"] == "certified"
    assert shield.mask([[5.0], [9.95]]).tolist() == [[True, True, True], [True, True, False]]
