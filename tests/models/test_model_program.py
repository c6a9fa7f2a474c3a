import math
import pickle

import numpy as np
import pytest

from shieldgym.adapters.env_names import make_env
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import CompiledSimulator
from shieldgym.models.noise import draw
from shieldgym.tracing.programs.points import run
from shieldgym.tracing.programs.program import NotTraceable
from tests.toys import CompiledCart

MODELS = ["bouncing_ball", "boost_converter", "random_walk", "water_tank"]


@pytest.mark.parametrize("with_reward", [False, True])
@pytest.mark.parametrize("name", [*MODELS, "bouncing_ball_random_period"])
def test_the_program_gives_the_floats_of_the_compiled_code(name, with_reward):
    model, rng = make_env(name, {"unsafe_penalty": 3.0}).unwrapped, np.random.default_rng(0)
    states = model.starts(rng, 500).T.copy()
    simulator = CompiledSimulator(model, states.T, with_reward)
    simulator.program()
    program = pickle.loads(pickle.dumps(simulator)).program()
    for action in rng.integers(2, size=40).tolist():
        noise = draw(simulator.noise, rng, 500)
        real, outputs = (
            simulator.step(states, action, noise),
            run(program, action, states, noise)[0],
        )
        assert np.array_equal(outputs[:-2], real.states)
        assert not with_reward or np.array_equal(outputs[-2], real.reward)
        assert (outputs[-1] == (0 if real.terminated is None else real.terminated)).all()
        states = real.states


def test_what_cannot_be_read_is_named_with_its_line():
    class Special(CompiledCart):
        @staticmethod
        def dynamics(state, action, noise, c):
            return math.erf(state[0]), state[1]

    line = Special.dynamics.__code__.co_firstlineno + 2
    with pytest.raises(NotTraceable, match=rf"math\.erf is not supported .*_program.py:{line}\)"):
        CompiledSimulator(Special(), np.empty((0, 2)), False).program()


def test_a_safety_function_is_read():
    safety = Safety(lambda s: 0.3 < s[0] < 9.7 and np.abs(s[1]) < 3.3, CompiledCart.variables)
    states = np.random.default_rng(0).uniform(-5, 12, (2, 500))
    verdicts = run(safety.program(), 0, states, np.empty((0, 500)))[0][0]
    assert np.array_equal(verdicts > 0, safety.of_states(states))
