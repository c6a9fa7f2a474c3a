"""Every ufunc, every function of `math` and common ones of scipy: right, or refused by name."""

import math

import numpy as np
import pytest
import scipy.special

from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import Leaf, NotTraceable
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

SPECIAL = "expit logit log_expit erf erfc erfinv ndtr ndtri gamma gammaln beta xlogy entr log1p"
SPECIAL += " expm1 exp2 exp10 cbrt j0 i0 huber softmax logsumexp sinc comb"
FUNCTIONS = {
    **{f"numpy.{f.__name__}": f for f in vars(np).values() if isinstance(f, np.ufunc)},
    **{f"math.{name}": f for name, f in vars(math).items() if callable(f) and name[0] != "_"},
    **{f"scipy.special.{name}": getattr(scipy.special, name) for name in SPECIAL.split()},
}
MUST_BE_TRACED = "log1p expm1 heaviside expit logit sinh cosh logaddexp fmod hypot sin log sqrt"
OF_ONE_POINT = {"fsum": 1, "prod": 1, "dist": 2, "sumprod": 2, "matmul": 2, "vecdot": 2}
"""Each of their arguments is a sequence. The number says how many they take."""
EDGES = [0, 0, 1, -1, 0.5, -0.5, 2, 2.5, 1e-9, -1e-9, 1e-17, 30, -30, 127, -128]


def caller(function, call):
    if function.__name__ in OF_ONE_POINT:
        return lambda *x: call(
            function, *[list(x), list(x[::-1])][: OF_ONE_POINT[function.__name__]]
        )
    return lambda *x: call(function, *x)


def arities(function, kind):
    """The numbers of arguments with which it gives one real number."""
    for count in [function.nin] if isinstance(function, np.ufunc) else [1, 2, 3]:
        try:
            result = caller(function, lambda f, *x: f(*x))(*[kind(0.6 if kind(0.6) else 2)] * count)
        except TypeError:
            continue
        except ValueError:  # The example is outside its domain.
            result = None
        yield count, isinstance(result, tuple)


def traced(function, kind, count):
    tracer = Tracer(patience=8)
    library, whole = Library(tracer), not kind(0.5)
    inputs = [Symbol(tracer, tracer.input(i, whole), kind) for i in range(count)]

    def run():
        result = caller(function, library.call)(*inputs)
        return Leaf((Symbol.of(tracer, result).cast(float).node,))

    return tracer.program([tracer.explore(run)], count, 0, 1)


def count_enclosed(function, kind, count, program):
    """Compare on points, and on boxes around them."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, count)) * rng.choice([0.5, 3, 20], (300, 1))
    values = np.where(rng.random(values.shape) < 0.25, rng.choice(EDGES, values.shape), values)
    points = [[kind(x) for x in row] for row in values]
    reach = rng.choice([0, 0, 1], (300, 1, 1)) * rng.random((300, count, 2)) * [-1, 1]
    reach = reach if kind(0.5) else np.rint(reach)
    images = images_of(program, 0, np.array(points, float)[..., None] + reach)
    for i in np.flatnonzero(~images.unknown):
        try:
            real = float(caller(function, lambda f, *x: f(*x))(*points[i]))
        except (ValueError, OverflowError, ZeroDivisionError):
            pytest.fail(f"it has bounds where it raises an error: {points[i]}")
        low, high = images.bounds[images.owners == i, 0].T
        assert ((low <= real) & (real <= high)).any(), (kind, points[i], real, low, high)
        if not reach[i].any():
            assert (high - low).min() <= 1e-5 * (1 + abs(real)) or function.__name__ in (
                "copysign", "atan2", "arctan2"  # These depend on the sign of a zero.
            ), (kind, points[i], low, high)  # fmt: skip
    return int((~images.unknown).sum())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_or_refused_by_name(name, monkeypatch):
    monkeypatch.setattr("shieldgym.tracing.tracer.MAX_PATHS", 64)  # Bit operations fork.
    function, short = FUNCTIONS[name], name.rpartition(".")[2]
    kinds = (float, int) if name.startswith("math") else (np.float64, np.float32, np.int8)
    for kind in kinds:
        for count, several in arities(function, kind):
            if several and short == "divmod":
                continue
            try:
                program = traced(function, kind, count)
            except NotTraceable as error:
                assert short in str(error) or (kind is np.int8 and "float16" in str(error))  # noqa: PT017
                assert short not in MUST_BE_TRACED.split() or kind is np.int8
            else:
                enclosed = count_enclosed(function, kind, count, program)
                assert enclosed > (20 if kind(0.5) else 0) or (short, kind) == ("logit", np.int8)
