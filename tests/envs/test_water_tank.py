import itertools
import math

import numpy as np

from shieldgym.adapters.env_names import make_env

OUTFLOW = (1, 2, 3, 4, 3, 2, 1, 0)
PRICE = (1, 1, 3, 3, 3, 3, 1, 1)
STATES = list(itertools.product(range(21), range(8)))


def successor(level, phase, on):
    return min(max(level + 3 * on - OUTFLOW[phase], 0), 20), (phase + 1) % 8


def test_every_transition_is_the_documented_one():
    model = make_env("water_tank").unwrapped
    for on in (0, 1):
        steps = model.play(np.array(STATES), np.full(168, on), np.empty((0, 168)))
        expected = np.array([successor(*state, on) for state in STATES])
        np.testing.assert_array_equal(steps.states, expected)
        np.testing.assert_array_equal(steps.unsafe, np.isin(expected[:, 0], (0, 20)))
        np.testing.assert_array_equal(steps.costs, [on * PRICE[phase] for _, phase in STATES])


def test_the_shield_is_the_greatest_fixed_point(preset):
    safe = {state for state in STATES if 0 < state[0] < 20}
    while lost := {s for s in safe if not {successor(*s, 0), successor(*s, 1)} & safe}:
        safe -= lost
    expected = [[s in safe and successor(*s, on) in safe for on in (0, 1)] for s in STATES]
    np.testing.assert_array_equal(preset("water_tank").mask(STATES), expected)


def test_the_least_cost_under_the_shield_is_195(preset):
    masks = dict(zip(STATES, preset("water_tank").mask(STATES).tolist(), strict=True))
    to_go = dict.fromkeys(STATES, 0)
    for _ in range(200):
        to_go = {
            s: min(
                (on * PRICE[s[1]] + to_go[successor(*s, on)] for on in (0, 1) if masks[s][on]),
                default=math.inf,
            )
            for s in STATES
        }
    start, _ = make_env("water_tank").reset(seed=0)
    assert to_go[tuple(start.tolist())] == 195
