import numpy as np
import pytest
from scipy.integrate import solve_ivp

from shieldgym import ShieldGymError
from shieldgym.adapters.env_names import make_env

L, RL, C, VS = 450e-6, 0.3, 220e-6, 10.0


def integrated(x1, x2, load, on, period):
    """Current and voltage after a period, with the diode's cut-off as an event."""

    def solve(rates, start, state, event=None):
        return solve_ivp(
            rates, (start, period), state, "DOP853", events=event, rtol=1e-12, atol=1e-14
        )

    def charging(_, x):
        return (VS - RL * x[0]) / L, -x[1] / (C * load)

    def conducting(_, x):
        return (VS - RL * x[0] - x[1]) / L, (x[0] - x[1] / load) / C

    def blocked(_, x):
        return 0.0, -x[1] / (C * load)

    def current(_, x):
        return x[0]

    current.terminal, current.direction = True, -1
    if on or x1 == 0:
        return solve(charging if on else blocked, 0, (x1, x2)).y[:, -1]
    first = solve(conducting, 0, (x1, x2), current)
    if first.status == 0:
        return first.y[:, -1]
    return solve(blocked, first.t[-1], (0.0, first.y[1, -1])).y[:, -1]


@pytest.mark.parametrize(("period", "tolerance"), [(50e-6, 1e-7), (150e-6, 1e-4)])
def test_a_step_equals_solve_ivp_with_the_diode_as_an_event(period, tolerance):
    rng, count = np.random.default_rng(0), 300
    currents = np.concatenate([rng.uniform(0, 4, 140), rng.uniform(0, 0.7, 140), np.zeros(20)])
    loads = rng.integers(30, 201, count)
    states = np.column_stack([currents, rng.uniform(14.4, 15.6, count), loads, np.zeros(count)])
    actions = (rng.random(count) < 0.3).astype(int)
    model = make_env("boost_converter", {"period": period}).unwrapped

    after = model.play(states, actions, np.zeros((1, count))).states

    expected = np.array(
        [integrated(*s[:3], a, period) for s, a in zip(states, actions, strict=True)]
    )
    np.testing.assert_allclose(after[:, :2], expected, rtol=0, atol=tolerance)
    cut_off = (currents > 0) & (expected[:, 0] == 0)
    assert cut_off.sum() > 50
    assert not after[cut_off, 0].any()


def test_the_load_moves_by_up_to_30_and_is_clamped():
    model = make_env("boost_converter").unwrapped
    model.reset(seed=0)
    for load, reached in ((100, range(70, 131)), (40, range(30, 71)), (190, range(160, 201))):
        assert {model.simulate_from((1, 15, load, 0), 0)[2] for _ in range(700)} == set(reached)


def test_a_step_costs_the_voltage_error_and_one_for_switching():
    env = make_env("boost_converter")
    env.reset(seed=0)
    np.testing.assert_array_equal(env.unwrapped.state, (0.35, 15, 73, 0))
    for action, switching in ((0, 0), (1, 1), (1, 0), (0, 1)):
        _, reward, _, _, info = env.step(action)
        assert (
            info["cost"] == -reward == pytest.approx(abs(env.unwrapped.state[1] - 15) + switching)
        )


@pytest.mark.parametrize(
    ("state", "action", "unsafe"),
    [((3.5, 15), 1, True), ((0, 14.51), 0, True), ((3, 15.4), 0, True), ((0, 15), 0, False)],
)
def test_too_much_current_or_a_wrong_voltage_is_unsafe(state, action, unsafe):
    env = make_env("boost_converter")
    env.reset(seed=0, options={"state": (*state, 30, 0)})
    _, _, terminated, _, info = env.step(action)
    assert terminated == info["unsafe"] == unsafe


def test_a_period_too_long_for_the_integrator_is_refused():
    with pytest.raises(ShieldGymError, match="too long"):
        make_env("boost_converter", {"period": 1e-3})
