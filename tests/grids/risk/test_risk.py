"""A bound on risk from a table: the promise, against an independent calculation."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import RiskTooLowError, ShieldGymError
from tests.risks import IN_A_HOLE, TableEnv, extremes, least_risk


def lake(**keywords):
    return gym.make("FrozenLake-v1", **keywords)


def bounded(env, risk, horizon=None, safe=IN_A_HOLE, **keywords):
    return shieldgym.synthesize(env, safe=safe, risk=risk, horizon=horizon, check=False, **keywords)


def kinds(shield):
    return [register.kind for register in shield.spec.memory]


@pytest.mark.parametrize(
    ("keywords", "horizon", "risk", "prototype", "possible", "memory"),
    [
        ({}, 100, 0.05, 0.201, 0.237, ["budget"]),
        ({}, 100, 0.1, 0.352, 0.472, ["budget"]),
        ({}, 100, 0.2, 0.740, 0.744, []),
        ({"map_name": "8x8"}, 200, 0.01, 0.889, 0.904, []),
        ({"success_rate": 0.9}, 100, 0.1, 0.852, 0.942, ["budget"]),
    ],
)
def test_on_lakes_the_worst_agent_is_bounded_and_the_best_reaches_the_goal(
    keywords, horizon, risk, prototype, possible, memory
):
    env = lake(**keywords)
    shield = bounded(env, risk, horizon)
    worst, best = extremes(shield, env.unwrapped.P, horizon)
    assert worst <= shield.risk <= risk
    assert best >= max(prototype - 0.01, 0.9 * possible)
    assert kinds(shield) == memory
    assert shield.provenance["method"] == "exact"


def random_table(rng, count=6):
    """State ``count`` is a hole, and the one after it is the goal."""
    table = {end: {a: [(1.0, end, 0, True)] for a in range(3)} for end in (count, count + 1)}
    for state in range(count):
        table[state] = {}
        for action in range(3):
            targets = rng.choice(count + 2, 3, replace=False)
            chances = rng.dirichlet(np.ones(3)) * np.where(targets == count, 0.2, 1)
            chances = np.append(chances, 0.02 * rng.random())
            pairs = zip(chances / chances.sum(), [*targets, count], strict=True)
            table[state][action] = [(p, int(to), int(to > count), to >= count) for p, to in pairs]
    return table


def test_on_random_tables_every_bound_from_the_least_one_up_is_kept():
    seen = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table, horizon = random_table(rng), int(rng.integers(1, 12))
        # The second start is too rare for any reset to show.
        env = TableEnv(table, np.array([1 - 1e-9, 1e-9, 0, 0, 0, 0, 0, 0]))
        least = max(least_risk(table, horizon, start) for start in (0, 1))
        with pytest.raises(RiskTooLowError, match="the least risk that can be met is") as caught:
            bounded(env, least * 0.999, horizon)
        assert least <= caught.value.least_risk <= least * 1.002
        for risk in (caught.value.least_risk, least * 1.5):
            shield = bounded(env, risk, horizon)
            seen.add(tuple(kinds(shield)))
            for start in (0, 1):
                assert extremes(shield, table, horizon, start)[0] <= shield.risk <= risk
    assert seen == {(), ("budget",), ("budget", "clock")}


def test_a_rule_over_time_is_bounded_too():
    env, rule = lake(success_rate=0.9), f"{IN_A_HOLE} and not (s == 8 and prev(s == 4))"
    shield = bounded(env, 0.1, 30, rule)

    def fails(state, action, successor, reward, ended):
        return (ended & (reward == 0)) | ((state == 4) & (successor == 8))

    worst, best = extremes(shield, env.unwrapped.P, 30, fails=fails)
    assert kinds(shield) == ["monitor", "budget"]
    assert worst <= 0.1
    assert best > 0.4


def test_a_risk_of_0_is_never_and_the_horizon_is_the_time_limit():
    shield, plain = bounded(lake(), 0), shieldgym.synthesize(lake(), safe=IN_A_HOLE, check=False)
    assert (shield.risk, plain.risk, shield.provenance["risk"]["horizon"]) == (0, None, 100)
    assert (shield.mask(np.arange(4)[:, None]) == plain.mask(np.arange(4)[:, None])).all()


def test_the_same_request_gives_the_same_file_which_keeps_the_bound(tmp_path):
    shield = bounded(lake(), 0.1)
    shield.save(tmp_path / "lake.json")
    loaded = shieldgym.load(tmp_path / "lake.json")
    assert loaded.risk == 0.1
    assert loaded.document() == bounded(lake(), 0.1, workers=1).document()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"risk": 1}, "probability from 0 to below 1"),
        ({"risk": float("nan")}, "probability"),
        ({"risk": "0.1"}, "probability"),
        ({"risk": 0.1, "horizon": 0}, "horizon must be a whole number"),
        ({"risk": None, "horizon": 5}, "goes with a bound on risk"),
        ({"risk": 0.1, "refine": True}, "`refine` does not go with `risk`"),
        ({"risk": 0.1, "lookahead": 3}, "`lookahead` does not go with `risk`"),
        ({"risk": 0.1, "checkpoint": "unused"}, "`checkpoint` does not go with `risk`"),
        ({"risk": 0.1, "safe": "s > 0"}, "unsafe already"),
        ({"risk": 0.1, "grid": "s[1,15]"}, "outside the grid"),
        ({"risk": 0.1, "max_memory": "1kB"}, "memory"),
    ],
)
def test_bad_requests_are_named(keywords, message):
    with pytest.raises(ShieldGymError, match=message):
        bounded(lake(), **keywords)


def test_no_time_limit_and_chances_that_do_not_add_up_are_named():
    with pytest.raises(ShieldGymError, match="no time limit"):
        bounded(lake().unwrapped, 0.1)
    with pytest.raises(ShieldGymError, match=r"add up to 0\.5"):
        bounded(TableEnv({0: {0: [(0.5, 0, 1, False)]}}), 0.1, 5)


def test_the_error_keeps_its_figure_between_processes():
    assert pickle.loads(pickle.dumps(RiskTooLowError("No.", 0.25))).least_risk == 0.25
