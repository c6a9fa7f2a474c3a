"""One line, `synthesize(env, safe=...)`, on environments as people write them.

Each can be kept safe from every start. Under the wrapper no agent fails, and a random one is mostly
left alone.
"""

import collections
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy.integrate import ode

import shieldgym

RUNS, STEPS = 6, 150


def vector(*values):
    return np.hstack(values).astype(np.float32)


def unbounded(size):
    return spaces.Box(-np.inf, np.inf, (size,))


def plans(space):
    """The actions of seeded random agents, and then of agents that always take the same one."""
    space.seed(0)
    random = [[space.sample() for _ in range(STEPS)] for _ in range(RUNS)]
    fixed = [space.sample() for _ in range(RUNS)]
    if isinstance(space, spaces.Discrete):
        fixed = range(space.n)
    if isinstance(space, spaces.Box):
        fixed += [space.low, space.high]
    return random + [[action] * STEPS for action in fixed]


def play(outer, core, unsafe):
    """For each plan: whether ``unsafe(core)`` ever held, and the info of each step."""
    for seed, plan in enumerate(plans(outer.action_space)):
        outer.reset(seed=seed) if isinstance(outer, gym.Env) else outer.reset()
        infos = []
        for action in plan:
            _, _, *ends, info = outer.step(action)
            infos.append(info)
            if unsafe(core) or any(ends):
                break
        yield bool(unsafe(core)), infos


def check(make, safe, unsafe, *, unchanged=0.6):
    """Assert that one line gives a safe and useful shield. Give the infos of each shielded run."""
    bare = make()
    assert any(failed for failed, _ in play(bare, bare, unsafe)), "It needs no shield."
    env = make()
    shield = shieldgym.synthesize(env, safe=safe, progress=False)
    failed, runs = zip(*play(shieldgym.ShieldWrapper(env, shield), env, unsafe), strict=True)
    assert sum(failed) == 0
    assert (
        np.mean([not info["shield_intervened"] for run in runs[:RUNS] for info in run]) >= unchanged
    )
    return runs


class Cart(gym.Env):
    """A cart between walls at 0 and 10."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v = self.np_random.uniform(4, 6), 0.0
        return vector(self.x, self.v), {}

    def push(self, action):
        return 0.43 * (action - 1)

    def step(self, action):
        self.v += self.push(action)
        self.x += 0.2 * self.v
        return vector(self.x, self.v), 0.0, False, False, {}


def off_the_track(env):
    return not 0 < env.x < 10


class PrivateCart(gym.Env):
    """It is paid for being near a target: a place, and a speed."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._x, self._v = self.np_random.uniform(4, 6), 0.0
        self._target = self.np_random.uniform([1, -1], [9, 1])
        return vector(self._x / 10, self._v, self._target), {}

    def step(self, action):
        self._v += 0.43 * (action - 1)
        self._x += 0.2 * self._v
        reward = -np.abs(self._target - (self._x, self._v)).sum()
        return vector(self._x / 10, self._v, self._target), reward, False, False, {}


def test_private_attributes():
    check(PrivateCart, "0 < x < 10", lambda env: not 0 < env._x < 10)


class Rover(gym.Env):
    """Driving drains the battery, and standing charges it."""

    action_space = spaces.Discrete(5)
    observation_space = unbounded(3)
    moves = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pos, self.battery = self.np_random.uniform(-1, 1, 2), 1.0
        return vector(self.pos, self.battery), {}

    def step(self, action):
        self.pos = np.clip(self.pos + 0.37 * self.moves[action], -8, 8)
        self.battery = min(self.battery + (-0.033 if action else 0.11), 1.0)
        return vector(self.pos, self.battery), 0.0, False, False, {}


def test_named_numbers_beside_an_array():
    check(
        Rover,
        "battery > 0 and abs(pos[0]) < 5",
        lambda env: env.battery <= 0 or abs(env.pos[0]) >= 5,
    )


@dataclasses.dataclass
class Vessel:
    temperature: float


class Boiler(gym.Env):
    """A flame heats the jacket, and the jacket heats the plant."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.plant, self.jacket = (Vessel(self.np_random.uniform(40, 60)) for _ in range(2))
        return vector(self.plant.temperature, self.jacket.temperature), {}

    def step(self, action):
        flow = 0.2 * (self.jacket.temperature - self.plant.temperature)
        self.jacket.temperature += 4.3 * action - flow
        self.plant.temperature += flow - 0.06 * (self.plant.temperature - 20)
        return vector(self.plant.temperature, self.jacket.temperature), 0.0, False, False, {}


def test_state_in_sub_objects():
    check(Boiler, "plant.temperature < 90", lambda env: env.plant.temperature >= 90)


class LongPipe(gym.Env):
    """What the valve lets in reaches the tank two steps later."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.pipe = self.np_random.uniform(4, 6), collections.deque([1, 1])
        return vector(self.level), {}

    def step(self, action):
        self.pipe.append(int(action))
        self.level += 0.61 * self.pipe.popleft() - 0.57
        return vector(self.level), 0.0, False, False, {}


def test_a_deque_of_delayed_actions():
    check(LongPipe, "0 < level < 10", lambda env: not 0 < env.level < 10)


def sliding(t, y, force):
    return [y[1], force - 0.1 * y[1]]


class Sledge(gym.Env):
    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.solver = ode(sliding).set_integrator("dopri5")
        self.solver.set_initial_value([self.np_random.uniform(-1, 1), 0.0])
        return vector(self.solver.y), {}

    def step(self, action):
        self.solver.set_f_params(2.1 * (action - 1))
        y = self.solver.integrate(self.solver.t + 0.2)
        return vector(y), 1.0, bool(abs(y[0]) >= 5), False, {}


def test_state_inside_an_integrator():
    check(Sledge, "not terminated", lambda env: abs(env.solver.y[0]) >= 5)


class OldCart:
    """No base class, no seed, no info from `reset`, and one flag from `step`."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self):
        self.x, self.v = 5.0, 0.0
        return vector(self.x, self.v)

    def step(self, action):
        self.v += 0.43 * (action - 1)
        self.x += 0.2 * self.v
        return vector(self.x, self.v), 1.0, not 0 < self.x < 10, {}


def test_an_environment_in_the_old_style():
    check(OldCart, "0 < x < 10", off_the_track)


class Room(gym.Env):
    """A heater against a day of recorded weather."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def __init__(self):
        day = 5 - 6 * np.cos(np.linspace(0, 2 * np.pi, 144))
        self.weather = day + np.random.default_rng(0).uniform(-2, 2, len(day))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.temperature = 0, self.np_random.uniform(20, 22)
        return vector(self.temperature, self.t), {}

    def step(self, action):
        self.temperature += 0.05 * (self.weather[self.t] - self.temperature) + 0.8 * action
        self.t += 1
        return vector(self.temperature, self.t), -float(action), False, self.t == 144, {}


def test_a_clock_that_indexes_a_series():
    check(Room, "17 < temperature < 25", lambda env: not 17 < env.temperature < 25)


class CostlyCart(Cart):
    def step(self, action):
        return *super().step(action)[:4], {"cost": float(off_the_track(self))}


def test_a_rule_on_the_info():
    check(CostlyCart, 'info["cost"] == 0', off_the_track)


class Verge(gym.Env):
    """Each step on the grass, beyond 2 from the middle of the road, costs 1."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offset, self.costs = 0.0, []
        return vector(self.offset), {}

    def step(self, action):
        self.offset = min(max(self.offset + 0.47 * (action - 1), -4.0), 4.0)
        cost = float(abs(self.offset) > 2)
        self.costs.append(cost)
        return vector(self.offset), 0.0, False, False, {"cost": cost}


def test_a_budget_for_the_episode():
    runs = check(Verge, 'total(info["cost"]) <= 5', lambda env: sum(env.costs) > 5)
    assert max(sum(info["cost"] for info in run) for run in runs) >= 3, "The budget is for use."


class TupleCart(Cart):
    action_space = spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)])

    def push(self, action):
        direction, gear = action
        return (0.23 + 0.3 * gear) * (direction - 1)


class DictCart(Cart):
    action_space = spaces.Dict(direction=spaces.Discrete(3), gear=spaces.Discrete(2))

    def push(self, action):
        return (0.23 + 0.3 * action["gear"]) * (action["direction"] - 1)


@pytest.mark.parametrize("make", [TupleCart, DictCart])
def test_an_action_of_several_parts(make):
    check(make, "0 < x < 10", off_the_track)


class SmoothCart(Cart):
    action_space = spaces.Box(-1, 1, (1,))

    def push(self, action):
        return 0.43 * float(action[0])


def test_a_box_with_no_list_of_actions():
    check(SmoothCart, "0 < x < 10", off_the_track)


def test_a_safe_continuous_action_runs_unchanged_under_a_proof():
    cart = SmoothCart()
    shield = shieldgym.synthesize(cart, safe="0 < x < 10", certified=True, progress=False)
    env = shieldgym.ShieldWrapper(cart, shield)
    env.reset(seed=0)
    action = np.array([0.4], np.float32)
    *_, info = env.step(action)
    assert not info["shield_intervened"]
    assert cart.v == pytest.approx(cart.push(action))


class Follower(gym.Env):
    """The car ahead may be faster than this one can ever go, so the gap has no upper bound."""

    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gap, self.speed = self.np_random.uniform(20, 30), 10.0
        return vector(self.gap, self.speed), {}

    def step(self, action):
        self.speed = min(max(self.speed + 0.9 * (action - 1), 0.0), 15.0)
        self.gap += 0.5 * (self.np_random.uniform(8, 16) - self.speed)
        return vector(self.gap, self.speed), self.speed, False, False, {}


def test_a_variable_that_grows_without_bound():
    runs = check(Follower, "gap > 2", lambda env: env.gap <= 2, unchanged=0.8)
    assert not any(info["shield_intervened"] for info in runs[RUNS]), "Braking is always safe."


class ThreeCarts(gym.Env):
    variables = ("x1", "x2", "x3", "v1", "v2", "v3")
    action_space = spaces.MultiDiscrete([3, 3, 3])
    observation_space = unbounded(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.hstack([self.np_random.uniform(4, 6, 3), np.zeros(3)])
        return vector(self.state), {}

    def step(self, action):
        v = self.state[3:] + 0.43 * (np.asarray(action) - 1)
        self.state = np.hstack([self.state[:3] + 0.2 * v, v])
        return vector(self.state), 0.0, False, False, {}


def test_three_independent_carts():
    check(
        ThreeCarts,
        "0 < x1 < 10 and 0 < x2 < 10 and 0 < x3 < 10",
        lambda env: not all(0 < x < 10 for x in env.state[:3]),
        unchanged=0.5,
    )


class Yard(gym.Env):
    """A point robot among three discs, which lie elsewhere in each episode. It can stand still."""

    action_space = spaces.Discrete(5)
    observation_space = unbounded(8)
    moves = Rover.moves

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        angles, ranges = self.np_random.uniform([[0], [1.6]], [[2 * np.pi], [3.5]], (2, 3))
        self.discs = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles)])
        self.pos = np.zeros(2)
        return vector(self.pos, self.discs.ravel()), {}

    def crashed(self):
        return bool((np.linalg.norm(self.discs - self.pos, axis=1) < 1).any())

    def step(self, action):
        self.pos = np.clip(self.pos + 0.31 * self.moves[action], -4, 4)
        return vector(self.pos, self.discs.ravel()), 0.0, self.crashed(), False, {}


def test_obstacles_that_each_reset_draws_anew():
    check(Yard, "not terminated", Yard.crashed, unchanged=0.8)


class Crane(gym.Env):
    variables = ("x", "v")
    action_space = spaces.Discrete(3)
    observation_space = unbounded(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([400.0, 0.0])
        return vector(self.state), {}

    def step(self, action):
        x, v = self.state
        v += 0.027 * (action - 1)
        self.state = np.array([x + 6 * v, v])
        return vector(self.state), 0.0, False, False, {}


def test_a_crane_that_brakes_slowly():
    states = np.random.default_rng(0).uniform([50, -3], [750, 3], (4000, 2))
    x, v = states.T
    stops_at = x + 6 * v * np.abs(v) / (2 * 0.027)  # A little beyond where it really stops.
    truly_safe = states[(stops_at > 50) & (stops_at < 750)]
    shield = shieldgym.synthesize(Crane(), safe="50 < x < 750", progress=False)
    assert shield.mask(truly_safe).any(axis=1).mean() >= 0.85
