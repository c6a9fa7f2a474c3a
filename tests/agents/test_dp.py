import functools

import numpy as np
import pytest

from shieldgym import ShieldGymError, Variable, evaluate
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import load_agent, train
from shieldgym.agents.lattice import Lattice
from tests.agents.tasks import line


def planned(tmp_path, env, shield, runs, **settings):
    settings = {"validation_runs": 2, **settings}
    train(env, shield, algo="dp", out=tmp_path, settings=settings, progress=False)
    return evaluate(env, load_agent(tmp_path, env), shield=shield, runs=runs, progress=False)


def test_the_tank_costs_its_exact_least(tmp_path, preset):
    @functools.cache
    def least(level, step):
        if not 0 < level < 20 or step == 200:
            return 0 if 0 < level < 20 else np.inf
        outflow, price = (1, 2, 3, 4, 3, 2, 1, 0)[step % 8], (1, 1, 3, 3, 3, 3, 1, 1)[step % 8]
        return min(on * price + least(level + 3 * on - outflow, step + 1) for on in (0, 1))

    result = planned(tmp_path, make_env("water_tank"), preset("water_tank"), 2)
    assert result.cost_mean == least(10, 0) == 195


@pytest.mark.slow
def test_on_the_ball_even_a_coarse_lattice_beats_the_paper(tmp_path, preset):
    env, shield = make_env("bouncing_ball"), preset("bouncing_ball")
    result = planned(tmp_path, env, shield, 200, points=30_000, samples=8)
    assert (result.unsafe_runs, result.replaced_actions) == (0, 0)
    assert result.cost_interval[1] < 34.6


@pytest.mark.parametrize(("penalty", "unsafe_runs"), [(0, 2), (1000, 0)])
def test_without_a_shield_only_a_penalty_keeps_it_safe(tmp_path, penalty, unsafe_runs):
    env = make_env("water_tank", {"unsafe_penalty": penalty})
    assert planned(tmp_path, env, None, 2).unsafe_runs == unsafe_runs


def test_the_lattice_interpolates_linear_functions_exactly():
    variables = [Variable.real("x", -1, 2), Variable.integer("n", 3, 6), Variable.real("y", 0, 1)]
    lattice, rng = Lattice.over(variables, 400), np.random.default_rng(0)
    states = rng.uniform([-1, 3, 0], [2, 6, 1], (50, 3))
    states[:, 1] = states[:, 1].round()
    indices, weights = lattice.corners(states)
    assert lattice.shape.tolist() == [10, 4, 10]
    assert np.einsum("cn,cnk->nk", weights, lattice.points()[indices]) == pytest.approx(states)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (line, {}, "needs a CompiledModel"),
        (lambda: make_env("random_walk"), {"settings": {"points": 9}}, "too few"),
        (lambda: make_env("random_walk"), {"steps": 9}, "takes no steps"),
        (lambda: make_env("random_walk"), {"safe": "x > 99"}, "No point of the lattice"),
    ],
)
def test_what_cannot_be_planned_leaves_no_folder(tmp_path, env, options, message):
    with pytest.raises(ShieldGymError, match=message):
        train(env(), algo="dp", out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
