import numpy as np
import pytest

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.registration import BUILT_IN

SHIELDS = [*((name, None) for name in BUILT_IN), ("bouncing_ball", "energy")]


def counts(shield):
    """Cells that allow nothing, the first action, the second, and both; of the ball, InAir."""
    labels = shield.labels[..., 0] if "location" in shield.variables else shield.labels
    return np.bincount((shield.action_sets @ (1, 2))[labels].ravel(), minlength=4)


@pytest.mark.parametrize(
    ("name", "chosen", "cells", "reference", "share"),
    [
        ("bouncing_ball", None, 1_430_000, (230_179, 185, 5_964, 478_672), 0),
        ("bouncing_ball", "paper", 1_430_000, (212_123, 234, 5_715, 496_928), 0.01),
        ("bouncing_ball", "energy", 1_300, (259, 0, 5, 386), 0),
        ("boost_converter", None, 136_800, (87_619, 35_314, 3_221, 10_646), 0.001),
        ("random_walk", None, 40_000, (18_800, 0, 3_080, 18_120), 0),
        ("water_tank", None, 168, (18, 9, 16, 125), 0),
    ],
)
def test_the_counts_are_those_of_another_implementation(
    preset, name, chosen, cells, reference, share
):
    shield = preset(name, chosen, certified=False, check=False)
    assert shield.n_cells == cells
    np.testing.assert_allclose(counts(shield), reference, rtol=0, atol=share * sum(reference))


@pytest.mark.parametrize(("name", "chosen"), SHIELDS)
@pytest.mark.slow
def test_10000_random_shielded_runs_stay_in_the_safe_set(preset, name, chosen):
    result = shieldgym.evaluate(make_env(name), shield=preset(name, chosen), runs=10_000)
    assert (result.unsafe_runs, result.left_safe_set_runs) == (0, 0)


@pytest.mark.parametrize(("name", "chosen"), [pair for pair in SHIELDS if "ball" in pair[0]])
@pytest.mark.slow
def test_hitting_only_when_forced_stays_in_the_safe_set(preset, name, chosen):
    """Random hits keep the ball far from the dome. This policy lives on its edge."""
    result = shieldgym.evaluate(make_env(name), "first", shield=preset(name, chosen), runs=10_000)
    assert (result.unsafe_runs, result.left_safe_set_runs) == (0, 0)
    if (name, chosen) == ("bouncing_ball", None):
        assert result.cost_mean == pytest.approx(66.6, abs=0.2)


def test_the_papers_way_leaks_when_hitting_only_when_forced(preset):
    shield = preset("bouncing_ball", "paper")
    result = shieldgym.evaluate(make_env("bouncing_ball"), "first", shield=shield, runs=2500)
    assert result.left_safe_set_runs > 0


@pytest.mark.parametrize(
    ("name", "policy", "least_unsafe"),
    [
        ("bouncing_ball", "first", 500),
        ("bouncing_ball_random_period", "first", 500),
        ("boost_converter", "random", 490),
        ("random_walk", "random", 10),
        ("water_tank", "random", 490),
    ],
)
def test_unshielded_runs_fail(name, policy, least_unsafe):
    assert shieldgym.evaluate(make_env(name), policy, runs=500).unsafe_runs >= least_unsafe
