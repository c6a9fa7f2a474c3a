import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import shieldgym
from shieldgym.adapters.env_names import make_env

NOTHING, NOHIT, HIT, BOTH = range(4)


def integrated(v, p, hit, period, hit_share, bounce_share):
    """One period by numerical integration, with the ground as an event."""

    def ground(_, y):
        return y[1]

    ground.terminal, ground.direction = True, -1
    if hit and p >= 4:
        v = -4 - hit_share * v if v >= 0 else -4 if v >= -4 else v
    now = 0.0
    while True:
        flight = solve_ivp(
            lambda _, y: (-9.81, y[0]), (now, period), (v, p), events=ground, rtol=1e-11, atol=1e-12
        )
        now, (v, p) = flight.t[-1], flight.y[:, -1]
        if flight.status == 0:
            return v, p, 0
        v, p = -bounce_share * v, 1e-300
        if v < 1:
            return 0, 0, 1


@pytest.mark.parametrize("name", ["bouncing_ball", "bouncing_ball_random_period"])
def test_a_step_equals_numerical_integration(name):
    rng, count = np.random.default_rng(0), 100
    anywhere = rng.uniform((-13, 0), (13, 11), (count, 2))
    landing = rng.uniform((-13, 0.001), (0, 0.6), (count, 2))
    dying = rng.uniform((-1.5, 0.001), (0.3, 0.03), (count, 2))
    on_the_limits = [(0, 4), (-4, 4), (-4.01, 5), (3, 3.999)] * 5
    states = np.pad(np.vstack([anywhere, landing, dying, on_the_limits]), ((0, 0), (0, 1)))
    actions = rng.integers(2, size=len(states))
    noise = rng.uniform((0.9, 0.85, 0.5), (1, 0.97, 1), (len(states), 3)).T
    periods = 0.1 * noise[2] if "random" in name else np.full(len(states), 0.1)
    model = make_env(name).unwrapped

    steps = model.play(states, actions, noise[: len(model.disturbances)])

    expected = np.array([*map(integrated, *states.T[:2], actions, periods, *noise[:2])])
    np.testing.assert_allclose(steps.states, expected, atol=1e-8)
    np.testing.assert_array_equal(steps.unsafe, expected[:, 2] == 1)
    np.testing.assert_array_equal(steps.costs, actions)
    np.testing.assert_allclose(steps.durations, periods)
    assert steps.unsafe.sum() > 20
    assert (steps.states[count : 2 * count, 0] > 0).sum() > 20


@pytest.mark.parametrize(
    ("state", "action", "shares"),
    [((10, 5, 0), 1, (0.9, 1.0)), ((-10, 0, 0), 0, (0.85, 0.97))],
    ids=["hit", "bounce"],
)
def test_the_noise_fills_its_interval(state, action, shares):
    model = make_env("bouncing_ball").unwrapped
    model.reset(seed=0)
    speeds = np.array([model.simulate_from(state, action)[0] for _ in range(500)]) + 0.981
    drawn = (-4 - speeds) / 10 if action else speeds / 10
    assert (drawn.min(), drawn.max()) == pytest.approx(shares, abs=0.002)


def test_the_ball_starts_at_rest_between_7_and_10_metres():
    starts = make_env("bouncing_ball").unwrapped.starts(np.random.default_rng(0), 2000)
    assert not starts[:, [0, 2]].any()
    assert (starts[:, 1].min(), starts[:, 1].max()) == pytest.approx((7, 10), abs=0.02)


def test_a_random_period_episode_lasts_120_seconds(preset):
    name = "bouncing_ball_random_period"
    (run,) = shieldgym.simulate(make_env(name), shield=preset(name))
    periods = np.diff(run.times)
    assert run.times[-2] < 120 <= run.times[-1]
    assert (periods.min(), periods.max()) == pytest.approx((0.05, 0.1), abs=0.001)


class Picture:
    """The InAir half of a shield on the paper's grid."""

    def __init__(self, shield):
        masks = shield.action_sets[shield.labels[:, :, 0]]
        self.kinds = masks[..., 0] * NOHIT + masks[..., 1] * HIT
        self.v, self.p = np.meshgrid(shield.edges[0][:-1], shield.edges[1][:-1], indexing="ij")

    def column(self, v):
        """The kinds of cell from the ground up, in stretches of at least 6 cm."""
        kinds = self.kinds[np.abs(self.v[:, 0] - v).argmin()]
        stretches = np.split(kinds, np.flatnonzero(np.diff(kinds)) + 1)
        long = [int(stretch[0]) for stretch in stretches if len(stretch) >= 3]
        return [kind for i, kind in enumerate(long) if i == 0 or kind != long[i - 1]]

    @property
    def top(self):
        return self.p[self.kinds == NOTHING].max()

    @property
    def feet(self):
        lost = self.v[:, 0][self.kinds[:, 0] == NOTHING]
        return lost.min(), lost.max()


@pytest.mark.parametrize("name", [None, "paper"])
def test_with_the_outside_safe_the_shield_is_a_dome_under_a_hit_only_band(preset, name):
    picture = Picture(preset("bouncing_ball", name))
    assert picture.top == pytest.approx(6.4, abs=0.3)
    assert picture.feet == pytest.approx((-11.4, 10), abs=0.4)
    assert picture.column(-2) == picture.column(2.5) == [NOTHING, HIT, BOTH]
    assert picture.column(-7) == picture.column(8) == [NOTHING, BOTH]
    assert picture.column(-12.5) == picture.column(12) == [BOTH]


def test_with_the_outside_unsafe_a_nohit_only_band_lies_outside_the_dome():
    env = gym.make("shieldgym/BouncingBall-v0")
    with pytest.warns(shieldgym.ShieldGymWarning, match="misses start states"):
        picture = Picture(shieldgym.synthesize(env, preset="paper", out_of_bounds="unsafe"))
    # The count moves by tens of thousands from one seed to the next.
    assert 140_000 < (picture.kinds != NOTHING).sum() < 220_000
    assert picture.column(6) == [NOTHING, BOTH, NOHIT, NOTHING]
    assert picture.column(-8) == [NOTHING, BOTH, NOTHING]


def test_with_the_outside_unsafe_systematic_noise_leaves_nothing():
    env = gym.make("shieldgym/BouncingBall-v0")
    with pytest.warns(shieldgym.ShieldGymWarning, match="is empty"):
        shield = shieldgym.synthesize(env, out_of_bounds="unsafe", max_cells=2000)
    assert shield.counts() == {"nothing": shield.n_cells}


def test_a_random_period_raises_the_dome(preset):
    fixed = Picture(preset("bouncing_ball", "paper"))
    random = Picture(preset("bouncing_ball_random_period", "paper"))
    assert fixed.top + 0.2 < random.top < 7.5
    assert random.column(-2) == [NOTHING, HIT, BOTH]


def test_the_energy_grid_compacts_to_at_most_the_papers_79_regions(preset):
    tree = shieldgym.compact(preset("bouncing_ball", "energy"), method="caap")
    assert tree.provenance["compaction"]["regions"] <= 79
