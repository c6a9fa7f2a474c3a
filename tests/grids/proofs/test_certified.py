import math

import numpy as np
import pytest

import shieldgym
from shieldgym import CompiledModel, ShieldGymError, Uniform, Variable
from shieldgym.adapters.env_names import make_env
from shieldgym.checks.shield_and_model import pair_with_model
from shieldgym.grids.kernels import cell_bounds
from shieldgym.grids.proofs.cell_program import cell_program, whole_box
from shieldgym.models.noise import noise_at
from shieldgym.tracing.programs.boxes import images_of
from tests.toys import CART, CompiledCart, Drift, masks_of

MODELS = ["bouncing_ball", "boost_converter", "random_walk", "water_tank"]


@pytest.mark.parametrize("name", [*MODELS, "bouncing_ball_random_period"])
def test_concrete_successors_lie_within_the_interval_ones(name, preset):
    paired, _ = pair_with_model(preset(name), make_env(name), "true", None, False, None, False)
    problem, rng = paired.problem, np.random.default_rng(0)
    program, grid, checked = cell_program(problem), problem.grid, 0
    n_axes, noise = len(grid.axes), problem.simulator.noise
    cells = rng.integers(grid.n_cells, size=20_000)
    boxes = np.tile(whole_box(problem), (len(cells), 1, 1))
    boxes[:, :n_axes] = cell_bounds(grid.table, cells).T
    for action in (0, 1):
        images = images_of(program, action, boxes)
        low, high = images.bounds.T
        for _ in range(6):
            shares = np.clip(rng.uniform(-0.5, 1.5, (n_axes + len(noise), len(cells))), 0, 1)
            states, real = paired.states_in(cells, shares[:n_axes])
            outcome = problem.simulator.step(states, action, noise_at(noise, shares[n_axes:]))
            points = problem.coordinates(outcome.states)[problem.rows][:, images.owners]
            within = ((low <= points) & (points <= high)).all(axis=0)
            covered = np.bincount(images.owners, within, len(cells)) > 0
            needed = ~images.unknown & (True if real is None else real)
            needed &= True if outcome.terminated is None else ~outcome.terminated
            assert covered[needed].all()
            checked += needed.sum()
    assert checked > 50_000


@pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_a_certified_shield_with_its_start_states_and_no_leak(name, preset):
    env = make_env(name)
    certified = shieldgym.synthesize(env, certified=True)
    sampled = masks_of(preset(name, certified=False, check=False))
    assert (masks_of(certified) <= sampled).all()
    assert masks_of(certified).any(axis=-1).sum() >= 0.95 * sampled.any(axis=-1).sum()
    assert shieldgym.verify(certified, env, budget=10**7 if name == "bouncing_ball" else 10**6).ok


class Trap(CompiledModel):
    """A walk in which stepping right from a sliver of x, or with a sliver of noise, is fatal."""

    variables = (Variable.real("x", 0, 10),)
    action_names = ("back", "on")
    safe = "x < 9 and not 7.61 < x < 7.6100001"

    @staticmethod
    def dynamics(state, action, noise, c):
        (x,) = state
        if action == 0:
            return (0.5 * x + 0.01,)
        if 2.3141 < x < 2.3141001 or (4 <= x < 5 and 0.0371 < noise[0] < 0.0371001):
            return (9.5,)
        return (x + 0.2 + noise[0],)

    def noise(self):
        return [Uniform("slip", 0, 0.1)]

    def start(self, rng):
        return (0.5,)


def test_a_narrow_trap_fools_sampling_and_not_certification():
    sampled, certified = (
        shieldgym.synthesize(Trap(), "x[0,10]:10", out_of_bounds="unsafe", certified=flag)
        for flag in (False, "auto")
    )
    states = [[1.5], [2.5], [4.5], [7.5]]
    assert sampled.mask(states).all()
    assert certified.mask(states).tolist() == [
        [True, True],
        [True, False],
        [True, False],
        [False, False],
    ]


def test_the_file_and_the_commands_show_the_assumptions(cli):
    assert cli("synthesize", "--env", "random_walk", "--certified").code == 0
    for output in (
        cli("info", "shield.json"),
        cli("evaluate", "--env", "random_walk", "--shield", "shield.json", "--runs", 5),
    ):
        assert "certified: proven" in output.out
        assert (
            "the step function is the model; the shield never lets a run leave the bounds"
            in output.out
        )


class Spinner(CompiledCart):
    variables = (Variable.real("x", -math.pi, math.pi), Variable.real("v", -4, 4))
    safe = "abs(v) < 3"

    @staticmethod
    def dynamics(state, action, noise, c):
        x, v = state
        v += 0.53 * math.sin(x) + 0.41 * (action - 1)
        return x + 0.21 * v, v

    def start(self, rng):
        return 3.0, 0.0


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Spinner(), {"grid": "x[-pi,pi]:40 periodic, v[-3.1,3.1]:40"}),
        (Drift(), {"grid": "x[-1,1]:60, y[-1.1,1.03]:30"}),
        (CompiledCart(), CART | {"safe": lambda s: 0.3 < s[0] < 9.7 and np.abs(s[1]) < 3.3}),
        (
            make_env("water_tank", {"price": (1, 1, 3, 1, 1, 1, 1, 1)}),
            {"safe": "0 < level < 20 and reward > -2"},
        ),
    ],
)
def test_other_models(model, options):
    shield = shieldgym.synthesize(model, certified=True, **{"out_of_bounds": "unsafe"} | options)
    assert 0.1 < masks_of(shield).mean() < 0.9
    assert shieldgym.verify(shield, model, budget=10**6, safe=options.get("safe")).ok


def test_what_cannot_be_bounded_is_unsafe():
    class Pole(Trap):
        safe = "x < 9"

        @staticmethod
        def dynamics(state, action, noise, c):
            return (0.5 + 1e-12 / (state[0] - 2.3) ** 2 if action else 0.5,)

    shield = shieldgym.synthesize(Pole(), "x[0,10]:10", certified=True)
    assert masks_of(shield)[:9].sum(axis=1).tolist() == [2, 2, 1, 2, 2, 2, 2, 2, 2]


def test_what_cannot_be_certified_is_explained():
    class Special(CompiledCart):
        @staticmethod
        def dynamics(state, action, noise, c):
            return math.erf(state[0]), state[1]

    with pytest.raises(ShieldGymError, match=r"math\.erf is not supported"):
        shieldgym.synthesize(Special(), certified=True, **CART)
    with pytest.raises(ShieldGymError, match="omits v"):
        shieldgym.synthesize(CompiledCart(), certified=True, **CART | {"grid": "x[0,10]:40"})
