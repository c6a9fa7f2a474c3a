from dataclasses import replace

import numpy as np
import pytest

from shieldgym import ShieldWrapper
from shieldgym.predictive.counterexamples import pressed, probed
from shieldgym.predictive.exploration import explore
from shieldgym.predictive.growth import Growth
from shieldgym.predictive.network import Network
from shieldgym.predictive.planner import Recovery
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.wrappers.single import batch_guard_of
from tests.predictive.carts import cart, furthest, pushed, small_budgets, timid
from tests.predictive.test_search import BRAKE, simulation_of


def test_the_networks_gradient_is_that_of_small_differences():
    rng = np.random.default_rng(0)
    network, inputs, weights = Network((3, 4, 4, 2), rng), *rng.normal(size=(2, 5, 3))
    network._numbers += rng.normal(size=len(network._numbers)) / 2
    network(inputs)
    slopes = network.slopes_of(weights[:, :2]).copy()
    for index, slope in enumerate(slopes):
        sides = []
        for change in (1e-6, -2e-6):
            network._numbers[index] += change
            sides.append((network(inputs) * weights[:, :2]).sum())
        network._numbers[index] += 1e-6
        assert slope == pytest.approx((sides[0] - sides[1]) / 2e-6, abs=1e-5)


@pytest.mark.parametrize("listed", [False, True])
def test_a_refit_in_mid_episode_frees_the_agent_and_keeps_it_safe(
    box_shield, listed_shield, listed
):
    env = ShieldWrapper(cart(listed=listed), timid(listed_shield if listed else box_shield))
    growth, steps = Growth([batch_guard_of(env)], [0]), iter(range(10**6))

    def agent(observation):
        if next(steps) == 90:
            with small_budgets():
                assert growth.refit(60_000)
        return 2 if listed else np.ones(1, np.float32)

    before, during, after = (pushed(env, agent, seed) for seed in range(3))
    assert furthest(before + during + after) < 1
    assert furthest(before[:40]) + 0.1 < furthest(after[:40])
    (refit,) = growth.shield.provenance["plans"]["refits"]
    assert refit["held"] > refit["held_before"]
    assert growth.shield.facts()["backups"][-1] == "a learned network"


def test_an_agent_that_is_never_overruled_costs_no_refit(box_shield):
    env = ShieldWrapper(cart(), box_shield)
    growth = Growth([batch_guard_of(env)], [0])
    pushed(env, lambda seen: np.float32([-2 * seen.sum()]))
    assert not growth.refit(1000)
    assert growth.shield is box_shield


def test_a_cut_leaves_the_other_directions_alone():
    terminal = TerminalSet(np.ones(2), np.diag([1.0, 0.5]), 5)
    np.testing.assert_allclose(terminal.reach(1), [0, 2])
    cut = terminal.without(np.array([1.5, 1.0]))
    assert cut.level(np.array([1.5, 1.0])) == pytest.approx(2)
    assert cut.level(np.array([1.0, 3.0])) == pytest.approx(1)


@pytest.mark.parametrize("way", ["probed", "pressed"])
def test_a_terminal_set_that_reaches_past_the_limit_is_cut(way):
    """The weak backup only slows the cart, so the hill then takes it over the edge."""
    wide = TerminalSet(np.zeros(2), np.diag([1 / 3, 3.0]), 2)
    weak = replace(BRAKE, gains=np.array([[-0.2, -2.0]])) if way == "pressed" else BRAKE
    with small_budgets():
        explored = explore(simulation_of(cart()), np.random.default_rng(0))
        if way == "probed":
            cut = probed(explored, wide, weak)
        else:
            cut = pressed(explored, Recovery((weak,), wide, 30), explored.starts).terminal
    edge = np.array([0.99, 0.1])
    assert wide.level(edge) < 1 < cut.level(edge)
    assert cut.level(np.array([0.1, 0.01])) < 1
