"""Series that a clock indexes, and parameters that `reset` draws, as disturbances of a proof."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import shieldgym
from shieldgym import ShieldGymWarning
from shieldgym.adapters.environment import read_environment
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.models.noise import Disturbance

RULE, GRID = "17 < temperature < 25", "temperature[17,25]:64"
DAY = 5 - 6 * np.cos(np.linspace(0, 2 * np.pi, 48))


class Room(gym.Env):
    """A heater against recorded weather."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Box(-np.inf, np.inf, (1,))

    def __init__(self, weather=DAY):
        self.weather = weather.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.temperature = 0, self.np_random.uniform(20, 22)
        self.draw(options or {})
        return np.float32([self.temperature]), {}

    def draw(self, options):
        pass

    def outside(self):
        return self.weather[self.t]

    def loss(self):
        return 0.05 * (self.temperature - self.outside())

    def step(self, action):
        self.temperature += 0.8 * action - self.loss()
        self.t += 1
        return np.float32([self.temperature]), 0.0, False, self.t == 40, {}


def room(weather=DAY, **methods):
    return type("Room", (Room,), methods)(weather)


def read(env, rule=RULE, **options):
    return read_environment(env, ModelOptions(safe=rule, axes="", **options))


def names(environment):
    return [variable.name for variable in environment.simulator.variables]


def ranges(environment):
    assert environment.untraced is None
    assert all(isinstance(own, Disturbance) for own in environment.simulator.noise)
    return [own.bounds for own in environment.simulator.noise]


def shield_for(env, grid=GRID, **options):
    options |= {"out_of_bounds": "unsafe"} if grid else {}
    return shieldgym.synthesize(env, grid, safe=RULE, progress=False, **options)


def stays_safe(env, shield, episodes=6):
    """Stubborn agents ride along each edge of the safe set."""
    wrapped = shieldgym.ShieldWrapper(env, shield)
    for seed in range(episodes):
        wrapped.reset(seed=seed)
        for _ in range(40):
            wrapped.step(2 * (seed % 2))
            if not 17 < env.temperature < 25:
                return False
    return True


def test_one_line_gives_a_certified_grid_without_the_clock(tmp_path):
    shield = shield_for(Room(), None)
    assert (shield.spec.names, shield.spec.provenance.method) == (("temperature",), "certified")
    shield.save(tmp_path / "room.json")
    shield = shieldgym.load(tmp_path / "room.json")
    assert any("series `weather` keeps its entries" in text for text in shield.assumptions)
    assert stays_safe(Room(), shield)


@pytest.fixture(scope="module")
def with_outlier():
    weather = DAY.copy()
    weather[47] = -9.0  # No episode gets that far.
    return weather, shield_for(Room(weather), check=False)


def test_every_allowed_step_is_safe_under_every_entry(with_outlier):
    weather, shield = with_outlier
    states = np.linspace(17, 25, 2001)[1:-1]
    rows, actions = np.nonzero(shield.mask(states[:, None]))
    after = states[rows] + 0.8 * actions - 0.05 * (states[rows] - weather[:, None])
    assert len(rows) > 2000
    assert shield.mask(after.reshape(-1, 1)).any(axis=1).all()
    assert ((after > 17) & (after < 25)).all()


def test_verify_tries_the_whole_series(with_outlier):
    weather, shield = with_outlier
    assert shieldgym.verify(shield, Room(weather), budget=20_000, progress=False).ok
    colder = Room(np.where(weather < -8, -20, weather))
    assert not shieldgym.verify(shield, colder, budget=20_000, progress=False).ok


@pytest.mark.parametrize("in_place", [False, True])
def test_the_guard_notices_another_series(with_outlier, in_place):
    weather, shield = with_outlier
    wrapped = shieldgym.ShieldWrapper(env := Room(weather), shield)
    wrapped.reset(seed=0)
    wrapped.step(1)
    if in_place:
        env.weather[30] = -40
    else:
        env.weather = weather - 1
    with pytest.warns(ShieldGymWarning, match="the entries of `weather` have changed"):
        wrapped.step(1)


def late_start(self, options):
    self.start = int(self.np_random.integers(8))


def late_clock(self, options):
    self.t = int(self.np_random.integers(30))


TABLE = np.column_stack([100 * DAY, DAY])
ROWS = [{"date": f"day {i}", "price": 100 * x, "air": x} for i, x in enumerate(DAY.tolist())]
SERIES = {
    "a list": lambda: room(DAY.tolist()),
    "a dict": lambda: room(dict(enumerate(DAY.tolist()))),
    "a column": lambda: room(TABLE, outside=lambda self: self.weather[self.t, 1]),
    "a row": lambda: room(TABLE, outside=lambda self: self.weather[self.t][1]),
    "records": lambda: room(ROWS, outside=lambda self: self.weather[self.t]["air"]),
    "a cycle": lambda: room(outside=lambda self: self.weather[self.t // 2 % 48]),
    "a random start": lambda: room(draw=late_clock),
    "an offset": lambda: room(
        draw=late_start, outside=lambda self: self.weather[self.start + self.t]
    ),
}


@pytest.mark.parametrize("make", SERIES.values(), ids=SERIES)
def test_a_series_is_a_disturbance_within_its_range(make):
    environment = read(make())
    assert names(environment) == ["temperature"]
    assert ranges(environment) == [(DAY.min(), DAY.max())]


def test_a_series_of_whole_numbers_or_truths_gives_each_of_them():
    env = room(np.arange(48) % 5, outside=lambda self: [0, 9, 2, 3, 1][self.weather[self.t]])
    assert ranges(read(env)) == [(0, 9)]
    simulator = read(room(DAY > 5, outside=lambda s: 10.0 if s.weather[s.t] else 0.0)).simulator
    after = simulator.step(np.full((1, 2), 20.0), 0, np.array([[0.0, 1.0]])).states
    assert after.tolist() == [[19.0, 19.5]]


def caught(self):
    try:
        return self.weather[self.t]
    except IndexError:
        return -30.0


def edited(self):
    row = self.weather[self.t]
    if self.t == 35:
        row[1] = -30.0
    return self.weather[self.t - 1][1]


HIDDEN = {
    "a clock in the physics": lambda: room(outside=lambda s: s.weather[s.t] - 0.1 * s.t),
    "an error that is caught": lambda: room(DAY[:36], outside=caught),
    "a row that is edited": lambda: room(TABLE, outside=edited),
    "a NaN": lambda: Room(np.append(DAY, np.nan)),
    "a window": lambda: room(outside=lambda s: s.weather[s.t : s.t + 1].sum()),
}


@pytest.mark.parametrize("make", HIDDEN.values(), ids=HIDDEN)
def test_a_range_that_would_miss_something_is_not_traced(make):
    assert read(make(), state="temperature").untraced is not None


def test_a_clock_stays_where_it_is_needed_or_named():
    assert "t" in names(read(room(outside=lambda self: 5 + np.sin(self.t))))
    assert "t" in names(read(Room(), f"{RULE} or t < 3"))
    assert "t" in names(read_environment(Room(), ModelOptions(safe=RULE, axes=f"{GRID}, t")))
    assert "t" in names(read(Room(), traced=False))


def test_a_constant_in_an_index_is_recorded():
    """With equal lags the two entries are the same one, and with others they are not."""
    env = room(outside=lambda s: s.weather[s.t - s.near] - s.weather[s.t - s.far] + 5)
    env.near = env.far = 1
    assert {"`near` is 1.", "`far` is 1."} <= set(shield_for(env, check=False).assumptions)


class Leaky(Room):
    """How well it is insulated differs a little in each episode."""

    spread = 0.002

    def draw(self, options):
        self.leak = options.get("leak", 0.05 + self.spread * self.np_random.uniform(-1, 1))

    def loss(self):
        return self.leak * (self.temperature - 5)


def test_a_narrow_parameter_is_a_range_that_the_guard_checks():
    shield = shield_for(Leaky())
    assert (shield.spec.names, shield.spec.provenance.method) == (("temperature",), "certified")
    assert any("Each reset leaves `leak` within [0.047" in text for text in shield.assumptions)
    assert stays_safe(Leaky(), shield, 40)
    wrapped = shieldgym.ShieldWrapper(Leaky(), shield)
    wrapped.reset(seed=0)
    with pytest.warns(ShieldGymWarning, match=r"`leak` is 0.06, and the shield covers only \[0.04"):
        wrapped.reset(options={"leak": 0.06})


def test_a_wide_parameter_is_an_axis():
    env = Leaky()
    env.spread = 0.03
    assert sorted(names(read(env))) == ["leak", "temperature"]


def test_a_parameter_that_a_rare_step_changes_is_no_range():
    class Cracking(Leaky):
        def loss(self):
            if self.temperature > 90:
                self.leak *= 2
            return super().loss()

    assert "`leak`" in read(Cracking(), state="temperature").untraced


def test_a_series_that_reset_draws_anew_is_a_range_that_the_guard_checks():
    def draw(self, options):
        self.weather = np.tile(DAY, 2) + self.np_random.uniform(-1, 1, 96)
        self.weather[20] -= options.get("frost", 0)

    shield = shield_for(room(draw=draw))
    assert (shield.spec.names, shield.spec.provenance.method) == (("temperature",), "certified")
    env = room(draw=draw)
    assert stays_safe(env, shield)
    with pytest.warns(ShieldGymWarning, match="`weather` holds -"):
        shieldgym.ShieldWrapper(env, shield).reset(seed=0, options={"frost": 30})


def test_a_bound_on_risk_takes_the_worst_entry_at_every_step():
    """Frost comes on many days in a row, and no heating makes up for it."""
    weather = np.full(48, 5.0)
    weather[10:30] = -30
    options = {"risk": 0.9, "horizon": 40, "check": False}
    with pytest.raises(shieldgym.RiskTooLowError):
        shield_for(Room(weather), **options)
    assert shield_for(Room(), **options).risk == 0
    with pytest.warns(shieldgym.ShieldGymWarning, match="The chances of `weather` are not known"):
        shield_for(Room(), certified=False, **options)


class Road(gym.Env):
    """In each place one of three lanes is closed, so only a shield that knows the place helps."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Box(0, 9, (2,))
    closed = (0, 1, 2, 2, 0, 1)

    def reset(self, *, seed=None, options=None):
        self.place, self.lane = 0, 1
        return np.float32([self.place, self.lane]), {}

    def step(self, action):
        self.place = (self.place + 1) % 6
        self.lane = min(max(self.lane + int(action) - 1, 0), 2)
        crashed = self.lane == self.closed[self.place]
        return np.float32([self.place, self.lane]), 0.0, crashed, False, {}


def test_a_clock_becomes_an_axis_if_the_range_loses_the_starts():
    assert names(read(Road(), "not terminated")) == ["lane"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shield = shieldgym.synthesize(Road(), safe="not terminated", progress=False)
    assert shield.spec.names == ("place", "lane")
    assert shield.mask([0, 1]).tolist() == [True, False, True]


class Chosen(Exception):
    pass


def four_draughts(self, options):
    self.draughts = self.np_random.uniform(-1, 1, 4)


class Windy(Room):
    """Its `state` lacks the draught."""

    temperature = property(lambda self: self.state, lambda self, x: setattr(self, "state", x))

    def draw(self, options):
        self.draught = self.np_random.uniform(-9, 9)

    def outside(self):
        return 5 + self.draught


NO_GRID = {
    "4 numbers that each reset draws anew": lambda: room(
        draw=four_draughts, outside=lambda self: 5 + self.draughts.sum()
    ),
    "outside the state that each reset draws anew": Windy,
    "reads the clock `t`": lambda: Room(np.ma.array(DAY)),
    "a step fails in a state of the grid": HIDDEN["a clock in the physics"],
    "no grid that was tried holds every start": lambda: Room(np.append(DAY[:-1], -40)),
}


@pytest.mark.parametrize("reason", NO_GRID)
def test_what_no_range_covers_goes_to_a_predictive_shield(reason, monkeypatch):
    def candidate_shield(env, model, options, why):
        raise Chosen(why)

    monkeypatch.setattr("shieldgym.synthesis.kind_choice.candidate_shield", candidate_shield)
    env = NO_GRID[reason]()
    rule = "17 < s0 < 25" if isinstance(env, Windy) else RULE
    with pytest.raises(Chosen, match=reason):
        shieldgym.synthesize(env, safe=rule, progress=False)


def test_tables_with_the_same_entries_under_other_keys_are_other_series():
    gains = {t: float(t == 0) for t in range(48)}
    losses = {(t + 47) % 48: float(t == 0) for t in range(48)}
    env = room(
        {"gains": gains, "losses": losses},
        outside=lambda self: self.weather["gains"][self.t] - self.weather["losses"][self.t],
    )
    assert ranges(read(env)) == [(0, 1), (0, 1)]
