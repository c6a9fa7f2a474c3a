"""What the tracer reads from Python's bytecode, which changes from version to version."""

import numpy as np

from shieldgym.adapters.simulator import CompiledSimulator
from shieldgym.tracing.programs.points import run
from shieldgym.tracing.source_lines import in_loop_test
from tests.toys import CompiledCart


def test_small_literals_have_the_arithmetic_of_compiled_code():
    class Wrapping(CompiledCart):
        @staticmethod
        def dynamics(state, action, noise, c):
            n = 128
            return state[0] + 3.0 * (n * n * n * n * n * n * n * n * n * n > 0), state[1]

    states, model = np.ones((2, 1)), Wrapping()
    traced = run(CompiledSimulator(model, states.T, False).program(), 0, states, np.empty((0, 1)))
    assert model.simulate_from([1.0, 1.0], 0)[0] == 1.0
    assert traced[0][0, 0] == 1.0 or np.isnan(traced[0][0, 0])  # In Python it would be 4.


def test_the_condition_of_a_while_is_told_from_its_body():
    answers = []

    def ask(place):
        answers.append((place, in_loop_test()))
        return len(answers) < 5

    # The tracer looks past frames that are not the user's.
    ask.__code__ = ask.__code__.replace(co_filename="<frozen test>")
    while ask("condition"):
        ask("first line")
        ask("last line")
    for _ in range(2):
        ask("for")
    assert {place for place, answer in answers if answer} == {"condition"}
    assert ("condition", False) not in answers
