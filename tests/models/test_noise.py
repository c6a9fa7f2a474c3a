import math

import numpy as np
import pytest
from scipy import stats

import shieldgym
from shieldgym import Choice, CompiledModel, Normal, ShieldGymError, Uniform, Variable

SHARES = (np.arange(10_000) + 0.5) / 10_000


class Gusts(CompiledModel):
    variables = (Variable("x"),)
    action_names = ("wait",)
    safe = "abs(x) < 1"

    def noise(self):
        return [Normal("gust", 0.0, 0.1), Choice("kick", [0.3, 0.0], weights=[1, 9])]

    @staticmethod
    def dynamics(state, action, noise, c):
        return (noise[0] + noise[1],)

    def start(self, rng):
        return [0.0]


def test_a_normal_has_its_quantiles_and_finite_ends():
    noise = Normal("gust", 1.0, 2.0)
    assert noise.at(SHARES) == pytest.approx(stats.norm(1, 2).ppf(SHARES))
    assert np.isfinite(noise.at(np.array([0.0, 1.0]))).all()
    assert noise.bounds == (-math.inf, math.inf)


def test_weights_follow_their_values_and_a_weight_of_zero_drops_its_value():
    noise = Choice("slip", [5, -1, 2], weights=[1, 3, 0])
    assert noise.bounds == (-1, 5)
    assert noise.sweep().tolist() == [-1, 5]
    assert (noise.at(SHARES) == 5).mean() == 0.25
    assert noise.at(np.array([0.0, 1.0])).tolist() == [-1, 5]


def test_a_choice_without_weights_is_written_as_in_checkpoints():
    assert repr(Choice("slip", [1, 0])) == "Choice(name='slip', values=(0.0, 1.0))"


@pytest.mark.parametrize(
    ("noise", "tails"),
    [(Normal("n", 1, 2), 1e-3), (Uniform("u", -1, 3), 0), (Choice("c", [2, 1, 2], [1, 2, 2]), 0)],
)
def test_bins_have_the_chances_of_the_draws(noise, tails):
    lows, highs, chances = noise.bins(7, 1e-3)
    values = noise.at(SHARES)[:, None]
    assert ((lows <= values) & (values <= highs)).mean(axis=0) == pytest.approx(chances, abs=2e-4)
    assert chances.sum() == pytest.approx(1 - tails, abs=1e-14)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Normal("n", 0, 0),
        lambda: Normal("n", math.nan, 1),
        lambda: Choice("n", [1, 2], [1]),
        lambda: Choice("n", [1, 2], [2, -1]),
        lambda: Choice("n", [1, 2], [0, 0]),
        lambda: Choice("n", [1, 2], [1, math.nan]),
    ],
)
def test_bad_noise_is_refused(make):
    with pytest.raises(ShieldGymError, match="The noise 'n' needs"):
        make()


def test_episodes_draw_normal_and_weighted_noise():
    envs = Gusts.vector(20_000)
    envs.reset(seed=0)
    x = envs.step(np.zeros(20_000, int))[0]
    assert (x.mean(), x.var()) == pytest.approx((0.03, 0.01 + 0.09 * 0.09), rel=0.15)


@pytest.mark.parametrize("how", [{"noise": "systematic"}, {"repeats": 300}])
def test_normal_noise_is_sampled_and_never_proven(how):
    options = {"out_of_bounds": "unsafe", "progress": False, "check": False, **how}
    shield = shieldgym.synthesize(Gusts(), "x[-1,1]:10", **options)
    assert shield.provenance["method"] == "sampled"
    assert shield.mask([0.0]).all()
    with pytest.warns(shieldgym.ShieldGymWarning):
        tight = shieldgym.synthesize(Gusts(), "x[-1,1]:10", safe="x < 0.35", **options)
    assert not tight.mask([0.0]).any()
    with pytest.raises(ShieldGymError, match="risk="):
        shieldgym.synthesize(Gusts(), "x[-1,1]:10", certified=True, **options)
