"""`diff` on shields with memory."""

from dataclasses import replace

import numpy as np
import pytest

from shieldgym import GridShield, compact, diff
from shieldgym.shields.fixed_memory import snapshot
from shieldgym.shields.plans import Plans
from tests.shields.remembering import KINDS, NAMES, followed, random_runs, remembering


def with_labels(shield, labels):
    return GridShield(shield.spec, shield.action_sets, labels)


@pytest.mark.parametrize("kinds", KINDS)
def test_a_shield_equals_its_tree(kinds):
    shield = remembering(kinds)
    assert diff(shield, compact(shield)).equivalent


@pytest.mark.parametrize("kinds", ["plans", "budget", "monitor plans"])
def test_equal_masks_with_other_effects_on_the_memory_differ(kinds):
    shield = remembering(kinds)
    last = (-1,) * shield.labels.ndim
    first, second = shield.labels.copy(), shield.labels.copy()
    first[last], second[last] = 0, 4
    assert (shield.action_sets[0] == shield.action_sets[4]).all()
    pair = with_labels(shield, first), with_labels(shield, second)
    found = diff(*pair)
    assert not found.equivalent
    assert found.remember_differently or found.first_allows_more or found.second_allows_more
    runs = random_runs(2000, 12)
    assert (followed(pair[0], *runs)[0] != followed(pair[1], *runs)[0]).any()


def test_plans_are_matched_by_their_actions_and_not_their_numbers():
    shield = remembering("plans")
    (plans,) = shield.spec.memory
    moved = [np.where(x > 0, x + 1, x) for x in (np.insert(plans.rests, 1, 0), plans.follow_ups)]
    spec = replace(shield.spec, memory=(Plans(np.insert(plans.actions, 1, 2), *moved, NAMES),))
    assert diff(shield, GridShield(spec, shield.action_sets, shield.labels)).equivalent
    plain = diff(shield, snapshot(shield, shield.start_memory()))
    assert (plain.equivalent, plain.first_allows_more.boxes) == (False, 0)
    assert "may differ later" in plain.notes[-1]


def test_a_difference_in_a_later_state_of_the_monitor_is_found_and_named(cli):
    shield = remembering("monitor", rule="not held(x > 0, 3)")
    labels = np.zeros_like(shield.labels)
    always = with_labels(shield, labels.copy())
    labels[2, 0, 0] = 1
    found = diff(always, with_labels(shield, labels))
    (example,) = found.first_allows_more.examples
    assert (example.actions, example.memory) == (("stay",), shield.spec.memory[0].describe(2))
    assert found.first_allows_more.share == pytest.approx(1 / labels.size)
    assert not found.second_allows_more
    with_labels(shield, labels).save("a.json")
    snapshot(always, always.start_memory()).save("b.json")
    assert f"remembering {example.memory}" in cli("diff", "a.json", "b.json").out


def test_monitors_of_different_rules_are_followed_side_by_side():
    def free(rule):
        shield = remembering("monitor", rule=rule)
        return with_labels(shield, np.zeros_like(shield.labels))

    pause = "action == left implies not once(prev(action == left), {})"
    both = ["not held(x > 0, 3)", pause.format(2)]
    assert diff(
        free(" and ".join(f"({r})" for r in both)), free(f"({both[1]}) and {both[0]}")
    ).equivalent
    found = diff(free(pause.format(2)), free(pause.format(3)))
    assert {example.actions for example in found.first_allows_more.examples} == {("left",)}
