import itertools
import random

import numpy as np
import pytest

from shieldgym import ShieldGymError, Variable
from shieldgym.shields.memory import Step
from shieldgym.shields.monitor import Monitor
from shieldgym.spec.rules.automaton import compile_rule
from shieldgym.spec.rules.parser import parse_rule
from tests.rules import holds, random_rule, text_of

VARIABLES = (Variable.integer("s", 0, 3), Variable.real("x", 0, 100), Variable.real("y", 0, 100))
ACTIONS = ("a", "b", "c")
TESTS = ["s > 1", "s <= 0", "s == 2", "0 < s < 3", "s % 2 == 1", "action == 0", "action != 2"]
LEAVES = [("test", text) for text in [*TESTS, "s > action", "True"]]
LEAVES += [("changed", "action"), ("changed", "s")]


def compiled(text):
    return compile_rule(parse_rule(text, VARIABLES, ACTIONS), ACTIONS)


def test_the_monitor_agrees_with_the_table_on_whole_traces():
    rng, verdicts = random.Random(0), []
    for _ in range(250):
        rule = ("or", random_rule(rng, LEAVES, 3), random_rule(rng, LEAVES, 3))
        monitor = Monitor(compiled(text_of(rule)), ["s"])
        runs = [[(rng.randrange(3), rng.randrange(4)) for _ in range(12)] for _ in range(12)]
        memory, states, going = np.zeros(12), np.ones((12, 1)), set(range(12))
        for t, (actions, after) in enumerate(np.transpose(runs, (1, 2, 0)), 1):
            step = Step(states, actions, after[:, None] * 1.0, np.zeros(12), np.zeros(12, bool))
            kept = monitor.outcomes(memory, step) >= 0
            for run in going:
                assert kept[run] == holds(rule, runs[run], t), (text_of(rule), runs[run][:t])
                verdicts.append(kept[run])
            going &= set(np.flatnonzero(kept))
            memory, states = monitor.advance(memory, None, step), step.after
    assert verdicts.count(False) > 1000
    assert verdicts.count(True) > 10_000


def test_every_state_is_reached_and_no_two_have_the_same_future():
    rng = random.Random(1)
    for _ in range(150):
        automaton = compiled(text_of(random_rule(rng, LEAVES, 3)))
        rows = np.maximum(automaton.table, -1).reshape(len(automaton.table), -1).tolist()
        reached = {0}
        for _ in rows:
            reached |= {state for before in reached for state in rows[before] if state >= 0}
        assert len(reached) == len(rows) == len(set(automaton.words))
        alike = set(itertools.product(range(len(rows)), repeat=2)) | {(-1, -1)}
        while apart := {
            (one, other)
            for one, other in alike - {(-1, -1)}
            if not set(zip(rows[one], rows[other], strict=True)) <= alike
        }:
            alike -= apart
        assert all(one == other for one, other in alike)


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("not held(x > 90, 11)", 11),
        ("not held(x > 90, 1024)", 1024),
        ("a implies once(x > 1, 1000)", 1000),
        ("a implies not prev(once(a, 700))", 701),
        ("a implies once(b)", 2),
        ("a implies x > 1", 1),
        ("not once(x > 90, 1e9)", 1),
        ("changed(action) implies not once(prev(changed(action)), 300)", 1 + 3 * 301),
        ("a implies once(once(once(x > 1, 100), 100), 100)", 298),
        ("a implies held(held(x > 1, 200), 200)", 399),
        ("not held(since(not y > 1, x > 1 and not y > 1), 500)", 500),
        ("a implies not (once(x > 1, 60) or once(y > 1, 50))", 60),
        ("not held(x > 90, 400) and not held(x < 10, 400)", 799),
        (" or ".join(["prev(a)", *(f"x * y == {i}" for i in range(30))]), 2),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bound_of_k_costs_about_k_states(text, states):
    assert len(compiled(text).table) == states


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("not held(x > 1, 1025)", "1,025 monitor states, and the limit is 1,024"),
        ("not held(x > 1, 10**9)", "1,000,000,000 monitor states, and the limit is 1,024"),
        ("not held(x > 1, 1e300)", "monitor states, and the limit is 1,024"),
        ("not held(x > 1, 400) and not held(y > 1, 400)", "160,000 monitor states"),
        ("prev(" * 30 + "x > 1" + ")" * 30 + " implies a", "1,073,741,824 monitor states"),
        (" and ".join(f"once(x > {i})" for i in range(11)), "11 different .* limit is 10"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_too_large_a_monitor_is_refused(text, message):
    with pytest.raises(ShieldGymError, match=message):
        compiled(text)


def test_a_term_that_is_nan_meets_neither_of_two_opposite_conditions():
    monitor = Monitor(compiled("prev(a) or not (sqrt(x) < 1 or b and sqrt(x) >= 1)"), ["x"])
    states = np.array([[-1.0], [0.0], [4.0]])
    step = Step(states, np.ones(3, int), states, np.zeros(3), np.zeros(3, bool))
    assert (monitor.outcomes(np.zeros(3), step) >= 0).tolist() == [True, False, False]


def test_merged_states_blame_no_part_that_holds():
    automaton = compiled("not prev(x > 1) and not prev(y > 1) and not held(a, 2)")
    blamed = {automaton.parts[-1 - entry] for entry in automaton.table.ravel() if entry < 0}
    assert blamed == {"not prev(x > 1) and not prev(y > 1)", "not held(action == a, 2)"}


def test_states_in_words():
    words = compiled("changed(action) implies not once(prev(changed(action)), 2)").words
    assert words[0] == "nothing to remember"
    assert "the last action was b" in words
    assert "the last action was b; the action changed 2 steps ago" in words
