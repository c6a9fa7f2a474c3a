"""Random step functions: the real successor lies in the proven enclosure, or tracing refuses."""

import contextlib
import linecache
import math

import numba
import numpy as np
import pytest

from shieldgym.adapters.simulator import CompiledSimulator
from shieldgym.adapters.traced.agreement import Agreement
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import NotTraceable
from tests.toys import CompiledCart, SteppedCart
from tests.tracing.plain import read

ATOMS = ["x", "v", "x", "v", "action", "0.1", "3", "-2.5", "0.7", "7"]
FORMS = """{} + {}; {} - {}; {} * {}; {} / (1 + abs({})); {} // 0.3; {} % 1.7; {} // 2; {} % 3
{} ** 2; {} ** 3; abs({}) ** 0.5; 1.1 ** min({}, 9); -{}; min({}, {}); max({}, {}, {}); round({})
int({}); float({}); math.floor({}); math.ceil({}); math.sin({}); np.cos({}); np.tanh({})
math.exp(min({}, 3)); np.sqrt(abs({})); math.atan2({}, {}); np.sign({}); np.float32({})
np.float32({}) * np.float32({}); np.float32({}) + {}; sum(({} * 1.0, 1e16, {} * 1.0, -1e16))
int({}) * 2**62 * 4; (int({}) + 2**53 + 1) - 2**53; int({}) ** 2; int({}) // -2; int({}) % -3
{} if {} < {} else {}; {} if {} >= {} else {}; {} * ({} > {}); round({} * 1.0, 1)
math.hypot({}, {}); np.minimum({}, {}); np.floor({}); (0.5, -1.0, 2.0)[int(abs({})) % 3]"""
ONLY_PLAIN = """np.clip({}, -1, 2); np.array([{}, {}], np.float32).sum()
np.linalg.norm([{}, {}]); np.where({} > 0, {}, {}) * 1; np.mean([{}, {}, {}]); divmod({}, 0.7)[1]
np.interp({}, [0, 1, 3], [2, -1, 0.5]); np.sin(np.float32({}))
np.int8(int({}) % 99) * np.int8(3); np.dot([{}, {}], [0.3, {}])
np.log1p(abs({})); np.expm1(min({}, 3)); np.heaviside({}, 0.5); math.fmod({}, 0.7); np.cbrt({})
abs(np.int8(int({}) % 3) * np.int8(-64)); np.uint8(int(abs({})) % 9) - np.uint8(4)
(max(0.0, {}) > 1) + (min({}, 2.0) > 0); np.array([max(0, {})])[0] * np.float32(0.1)
{} if isinstance({}, float) else {}; {} if type({}) is int else {}; {} * hasattr({}, 'shape')
{} if (max({}, 0.5) > 1) is True else {}; len(str(int({}) % 12)); np.diff([{}, {}])[0]"""


def random_step(rng, forms, header):
    forms = [form.strip() for form in forms.replace("\n", ";").split(";")]

    def expression(depth):
        if not depth or rng.random() < 0.1:
            return rng.choice(ATOMS)
        form = rng.choice(forms)
        return f"({form.format(*(expression(depth - 1) for _ in range(form.count('{}'))))})"

    text = f"def step({header}):\n x, v = state\n"
    text += f" return {expression(2)} * 1.0, {expression(2)} * 1.0"
    file = f"<random step {rng.integers(2**62)}>"
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file  # As a notebook.
    exec(compile(text, file, "exec"), scope := {"math": math, "np": np})
    return scope["step"], text


def count_enclosed(program, step, rng, text):
    """Points, and boxes around them. Many lie on ties and on whole numbers."""
    bounded = 0
    for action in range(3):
        states = np.where(rng.random((60, 2)) < 0.4, *rng.normal(0, 3, (2, 60, 2)))
        states[::2] = np.round(states[::2] * 4) / 4
        reach = rng.choice([0, 0, 1e-9, 0.3], (60, 1, 1)) * rng.random((60, 2, 2)) * [-1, 1]
        images = images_of(program, action, states[..., None] + reach)
        for i in np.flatnonzero(~images.unknown):
            real, bounds = step(states[i].copy(), action), images.bounds[images.owners == i, :2]
            real = np.array(real, np.float64)
            inside = (bounds[..., 0] <= real) & (real <= bounds[..., 1])
            assert inside.all(axis=1).any(), (text, states[i].tolist(), action)
            bounded += 1
    return bounded


class Stepping(SteppedCart):
    def step(self, action):
        self.state = np.array(self.function(self.state, action), np.float64)
        return self.state.astype(np.float32), 0.0, False, False, {}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize(("seed", "count"), [(0, 32)])
def test_a_plain_step_stays_in_its_enclosure(monkeypatch, seed, count):
    monkeypatch.setattr(Agreement, "require", lambda *_: None)  # It would hide a wrong trace.
    rng, bounded = np.random.default_rng(seed), 0
    for _ in range(count):
        env = Stepping()
        env.function, text = random_step(rng, f"{FORMS};{ONLY_PLAIN}", "state, action")
        if not (model := read(env)).untraced:
            bounded += count_enclosed(model.simulator.program(), env.function, rng, text)
    assert bounded > count * 180 / 2


@pytest.mark.parametrize(("seed", "count"), [(0, 10)])
def test_a_compiled_step_stays_in_its_enclosure(seed, count):
    rng, bounded = np.random.default_rng(seed), 0
    for _ in range(count):
        step, text = random_step(rng, FORMS, "state, action, noise, c")
        model = type("Random", (CompiledCart,), {"dynamics": staticmethod(step)})()
        compiled = numba.njit(step, error_model="numpy")
        with contextlib.suppress(NotTraceable, numba.TypingError):
            program = CompiledSimulator(model, np.empty((0, 2)), False).program()
            bounded += count_enclosed(program, lambda s, a, f=compiled: f(s, a, 0, 0), rng, text)
    assert bounded > count * 180 / 2
