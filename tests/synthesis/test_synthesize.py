import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, Transform
from shieldgym.adapters.env_names import make_env
from shieldgym.envs.bouncing_ball import BouncingBall
from tests.toys import CART, LINE, CompiledCart, Drift, HookedCart, Line, masks_of, same

ENERGY = "e[0,100]:25, v[-13,13]:26, location"


def saved(shield, tmp_path):
    shield.save(tmp_path / "shield.json")
    return (tmp_path / "shield.json").read_bytes()


def test_a_seed_gives_the_same_bytes_on_any_number_of_threads(tmp_path):
    def make(seed, workers):
        shield = shieldgym.synthesize(BouncingBall(), preset="paper", seed=seed, workers=workers)
        return shield, saved(shield, tmp_path)

    (first, data), (other, _) = make(0, 1), make(1, 1)
    assert first.n_cells == 1_430_000
    assert data == make(0, 2)[1] == make(0, 5)[1]
    assert not same(first, other)


def test_leaving_the_bounds_is_an_error_that_names_the_step_and_the_bound():
    with pytest.raises(ShieldGymError) as caught:
        shieldgym.synthesize(Line(), "n[-5,5]", safe="n > -5")
    message = str(caught.value)
    assert "state (n=5), action 1 leads to (n=6)" in message
    assert "upper bound of n from 5" in message


def test_the_outside_is_safe_or_unsafe_as_asked():
    safe, unsafe = (
        shieldgym.synthesize(Line(), "n[-2,2]", safe="true", out_of_bounds=rule)
        for rule in ("safe", "unsafe")
    )
    assert safe.mask([[2], [3]]).all()
    assert unsafe.mask([[2], [3]]).tolist() == [[True, True, False], [False] * 3]


def test_a_step_that_is_seen_to_break_the_property_is_never_allowed():
    shield = shieldgym.synthesize(Line(), "n[-2,2]", safe="n < 3", out_of_bounds="safe")
    assert shield.mask([[-2], [2]]).tolist() == [[True] * 3, [True, True, False]]


@pytest.mark.parametrize(("safe", "chosen"), [("n != 1", "safe"), ("n < 4", "unsafe")])
def test_auto_samples_outside_and_says_what_it_chose(safe, chosen, capsys):
    shield = shieldgym.synthesize(Line(), "n[-2,2]", safe=safe, out_of_bounds="auto")
    assert shield.mask([-9]).all() == (chosen == "safe")
    assert f"auto chose {chosen}" in capsys.readouterr().err
    assert f"auto chose {chosen}" in shield.provenance["out_of_bounds"]


def test_auto_finds_the_stopped_ball_outside():
    with pytest.warns(ShieldGymWarning, match="empty"):
        shield = shieldgym.synthesize(
            BouncingBall(),
            "v[-13,13]:20, p[0,11]:9, location",
            out_of_bounds="auto",
            max_cells=2000,
        )
    assert "unsafe: the state" in shield.provenance["out_of_bounds"]
    assert "location=Stop" in shield.provenance["out_of_bounds"]


def test_an_omitted_variable_takes_its_start_value():
    seen = set()

    def simulate(state, action):
        seen.add(state[1])
        return state

    shield = shieldgym.synthesize(
        HookedCart(), "x[0,10]:5", simulate=simulate, safe="x < 8", check=False
    )
    assert seen == {0.1}
    assert shield.mask([[1, 99], [9, 0.1]]).any(axis=1).tolist() == [True, False]


def test_every_way_to_ask_for_a_transform_gives_the_same_shield(preset, tmp_path):
    own = Transform("e = 9.81*p + v**2/2", {"p": "(e - v^2/2)/9.81"})
    expected = preset("bouncing_ball", "energy")
    for options in [{"transform": "energy"}, {"grid": ENERGY}, {"grid": ENERGY, "transform": own}]:
        assert same(shieldgym.synthesize(BouncingBall(), **options), expected)
    saved(expected, tmp_path)
    loaded = shieldgym.load(tmp_path / "shield.json")
    assert loaded.mask([[0, 9, 0], [0, 3, 0], [0, 9, 1]]).any(axis=1).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (Transform("e = 9.81*p + v**2/2", "p = e/9.81"), "does not undo"),
        (Transform("v = p", "p = v"), "Use a new name"),
        (Transform("e = p", "v = e"), "is on the grid"),
        (Transform("e = p", "p = e + p"), "both defines and reads"),
        (Transform(abs, abs), "cannot be a function"),
        ("e = p", "needs its inverse"),
        ("enrgy", "Did you mean 'energy'"),
    ],
)
def test_a_wrong_transform(transform, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(BouncingBall(), ENERGY, transform=transform)


def test_a_sliver_of_states_between_the_samples_is_found_or_counts_as_lost():
    def shield(domain):
        def simulate(state, action):  # From the sliver, everything fails.
            return [9.0 if 1 < state[0] < 2 else 1.3011 if action else 0.5, 0]

        options = {"safe": "x < 5", "out_of_bounds": "unsafe", "domain": domain}
        options |= {"certified": False, "check": False}
        return shieldgym.synthesize(HookedCart(), "x[0,6]:6", simulate=simulate, **options)

    for sliver in ("1.2 < x < 1.4", "1.301 < x < 1.3012"):
        with pytest.warns(ShieldGymWarning, match="misses start"):
            masks = masks_of(shield(f"x < 1 or {sliver}"))
        assert masks[:3].tolist() == [[True, False, False], [False] * 3, [True] * 3]


def test_a_safe_goal_is_absorbing(preset):
    assert preset("random_walk").mask([[1.1, 0.99], [1.1, 1.01]]).all(axis=1).tolist() == [
        True,
        False,
    ]


def test_a_periodic_axis_wraps_successors():
    shield = shieldgym.synthesize(Line(begin=2), "n[0,5] periodic", safe="n % 6 != 0")
    assert shield.mask([[5], [11], [-1]]).tolist() == [[True, True, False]] * 3


def test_a_compiled_model_can_be_judged_by_its_reward():
    env = make_env("water_tank", {"price": (1, 1, 3, 1, 1, 1, 1, 1)})
    shield = shieldgym.synthesize(env, safe="0 < level < 20 and reward > -2")
    assert shield.mask([15, 2]).tolist() == [True, False]
    assert shield.mask([15, 0]).tolist() == [True, True]


def test_an_empty_shield_and_a_missed_start_are_reported():
    with pytest.warns(ShieldGymWarning, match="empty.*really lost"):
        shieldgym.synthesize(Drift(push=0.0), "x[-1,1]:20, y[-1,1]:9", out_of_bounds="unsafe")
    with pytest.warns(ShieldGymWarning, match=r"misses start states.*n=4"):
        shieldgym.synthesize(Line(begin=4), **LINE)
    with pytest.warns(ShieldGymWarning, match="outside the grid"):
        shieldgym.synthesize(Line(begin=9), "n[0,3]", safe="true", out_of_bounds="safe")


def test_a_shield_records_how_it_was_made(preset):
    assert preset("bouncing_ball").provenance["method"] == "certified"
    assert preset("bouncing_ball", "energy").provenance["method"] == "sampled"
    assert preset("water_tank").provenance["method"] == "exact"
    assert shieldgym.synthesize(Line(), **LINE).provenance["method"] == "exact"
    assert shieldgym.synthesize(Line(), noise="random", **LINE).provenance["method"] == "sampled"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "samples must be"),
        ({"samples": 2.5}, "samples must be"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"noise": "sytematic"}, "Did you mean 'systematic'"),
        ({"noise": "systematic", "repeats": 4}, "goes with"),
        ({"out_of_bounds": "save"}, "Did you mean 'safe'"),
        ({"preset": "none"}, "Unknown preset"),
        ({"variables": "a, b"}, "variables are x, v"),
        ({"safe": "y > 0"}, "Unknown variable 'y'"),
        ({"safe": lambda state: state[7]}, r"`safe` failed in state \(x="),
        ({"actions": [0, 1]}, "picks from a Box"),
        ({"max_memory": "lots"}, "as a size"),
        ({"certified": True, "refine": True}, "Leave out `refine`"),
        ({"refine": -3}, "refine must be"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(CompiledCart(), **CART | options)


def test_what_is_not_an_environment():
    with pytest.raises(ShieldGymError, match=r"gym\.make"):
        shieldgym.synthesize(gym.make_vec("CartPole-v1", 2))


def test_a_real_variable_on_an_integer_axis_is_noticed():
    with pytest.raises(ShieldGymError, match=r"whole numbers only.*x\[0,10\]:100"):
        shieldgym.synthesize(HookedCart(), "x[0,10], v[-4,4]:8", safe="true", out_of_bounds="safe")


@pytest.mark.parametrize(
    ("grid", "limit", "message"),
    [
        ("v[-13,13]:1e7, p[0,11]:1e7, location", None, r"200,000,000,000,000 cells.*TiB"),
        (None, "1MB", r"needs at least [\d.]+ MiB.*the limit is 977 KiB"),
        ("v[-13,13]:4000, p[0,11]:1700, location", "100MB", r"needs about \d+ MiB"),
    ],
)
def test_what_cannot_fit_is_refused_with_the_numbers(grid, limit, message):
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.synthesize(BouncingBall(), grid, preset="paper", max_memory=limit)


def test_a_large_job_is_estimated_first(monkeypatch, capsys):
    monkeypatch.setattr("shieldgym.grids.budget._WORTH_SAYING_BYTES", 1)
    shieldgym.synthesize(BouncingBall(), preset="paper")
    assert "Estimate for 1,430,000 cells" in capsys.readouterr().err


def test_edges_are_float64_and_span_the_bounds(preset):
    v, p, location = preset("bouncing_ball").edges
    assert np.array_equal(v, np.linspace(-13, 13, 1301))
    assert (p.dtype, len(p), location.tolist()) == (np.float64, 551, [0, 1, 2])
