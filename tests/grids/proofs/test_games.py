"""The games on intervals, against naive ones that bound the cart's step by hand."""

import itertools

import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError
from tests.toys import CART, CompiledCart, Drift, cart_step, masks_of, naive_shield

OPTIONS = {"out_of_bounds": "unsafe", "check": False, "progress": False}


def naive_plans(edges, plans):
    """``[x, v, plan]``: whether it keeps the cell's box safe, and ends it in cells with a plan."""
    shape = [len(e) - 1 for e in edges]
    ends = {}
    for cell in np.ndindex(*shape):
        for number, plan in enumerate(plans):
            low = [e[i] for e, i in zip(edges, cell, strict=True)]
            high = [np.nextafter(e[i + 1], -np.inf) for e, i in zip(edges, cell, strict=True)]
            fine = low[0] > 0.3 and high[0] < 9.7
            for action in plan:  # The step rises with both variables.
                low, high = cart_step(*low, action), cart_step(*high, action)
                fine = fine and low[0] > 0.3 and high[0] < 9.7 and low[1] >= -4 and high[1] < 4
            if fine:
                ends[(*cell, number)] = tuple(
                    slice(np.searchsorted(e, a, "right") - 1, np.searchsorted(e, b, "right"))
                    for e, a, b in zip(edges, low, high, strict=True)
                )
    live = np.ones(shape, bool)
    while True:
        valid = np.zeros((*shape, len(plans)), bool)
        for key, cells in ends.items():
            valid[key] = live[cells].all()
        if np.array_equal(valid.any(axis=2), live):
            return valid
        live = valid.any(axis=2)


def edges_of(shield):
    return [axis.edges for axis in shield.spec.grid.axes]


@pytest.mark.parametrize("shape", [(40, 30), (67, 33), (23, 70)])
def test_a_proof_lies_between_plain_intervals_and_samples(shape):
    shield = shieldgym.synthesize(
        CompiledCart(), "x[0,10]:{}, v[-4,4]:{}".format(*shape), **OPTIONS
    )
    plain = naive_plans(edges_of(shield), [[0], [1], [2]])
    sampled = naive_shield(
        edges_of(shield),
        lambda s, a, _: cart_step(*s, a),
        [0],
        3,
        lambda s: 0.3 < s[0] < 9.7,
        "unsafe",
    )
    assert plain.mean() > 0.1
    assert (plain <= masks_of(shield)).all()
    assert (masks_of(shield) <= sampled).all()


@pytest.mark.parametrize("options", [{}, {"lookahead": 3}])
def test_threads_do_not_change_a_proof(options, tmp_path):
    files = [tmp_path / f"{workers}.json" for workers in (1, 3)]
    for file in files:
        grid = "x[-1,1]:300, y[-1.1,1.03]:150"
        shield = shieldgym.synthesize(Drift(), grid, workers=int(file.stem), **OPTIONS | options)
        shield.save(file)
    assert 0.1 < masks_of(shield).mean() < 0.9
    assert files[0].read_bytes() == files[1].read_bytes()


@pytest.mark.filterwarnings("ignore:.*(empty|start state)")
@pytest.mark.parametrize("depth", [4, 7])
def test_plans_are_those_of_a_naive_game(depth):
    grid = "x[0,10]:14, v[-4,4]:7"
    assert not masks_of(shieldgym.synthesize(CompiledCart(), grid, certified=True, **OPTIONS)).any()
    shield = shieldgym.synthesize(CompiledCart(), grid, lookahead=depth, **OPTIONS)
    plans = [
        [first] * i + [second] * j
        for first, second in itertools.product(range(3), repeat=2)
        for i in range(1, depth + 1)
        for j in range(depth + 1 - i)
    ]
    valid, firsts = naive_plans(edges_of(shield), plans), np.array([plan[0] for plan in plans])
    expected = np.stack([valid[:, :, firsts == action].any(axis=2) for action in range(3)], axis=2)
    assert expected.mean() > 0.1
    assert np.array_equal(masks_of(shield), expected)


def test_no_run_under_plans_is_unsafe_or_left_with_no_action():
    shield = shieldgym.synthesize(CompiledCart(), "x[0,10]:14, v[-4,4]:7", lookahead=7, **OPTIONS)
    env, rng = shieldgym.ShieldWrapper(CompiledCart(), shield), np.random.default_rng(0)
    for switch_chances in (0.01, 0.05, 0.3, 1):
        env.reset(seed=0)
        action, seen = 0, []
        for _ in range(1000):
            action = rng.integers(3) if rng.random() < switch_chances else action
            assert env.step(action)[-1]["action_mask"].any()
            seen.append(env.unwrapped.state[0])
        assert 0.3 < min(seen) < max(seen) < 9.7
        assert np.ptp(seen) > 4


def test_plans_allow_all_that_one_step_does():
    grid = "x[-1,1]:60, y[-1.1,1.03]:30"
    plain, ahead = (shieldgym.synthesize(Drift(), grid, lookahead=k, **OPTIONS) for k in (1, 3))
    assert masks_of(plain).any()
    assert (masks_of(plain) <= masks_of(ahead)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"certified": False}, "found by proof"),
        ({"safe": "not held(x > 9, 3)"}, "rule over time"),
        ({"lookahead": 5000}, "Use fewer"),
        ({"lookahead": 0}, "lookahead"),
    ],
)
def test_what_plans_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(CompiledCart(), **CART | {"lookahead": 3} | options)
