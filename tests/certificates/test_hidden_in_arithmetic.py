"""Ordinary constructs that decide whether a walker surges off its track, at one narrow spot.

Each is true in the real code. A tracer that takes it for false would prove a shield that leaks,
and no sampled check would notice, since none visits the spot.
"""

import collections
import contextlib
import enum
import functools
import logging
import math
import numbers
import operator
import random
import statistics
import types

import numpy as np
import pytest
import scipy.special

from shieldgym.tracing.scalar_functions import ON_SYMBOLS
from tests.certificates.support import (
    RIGHT,
    SURGE,
    TRACK,
    Walker,
    broken_promise,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::PendingDeprecationWarning"
)

SPOT = 8.537
CONSTRUCTS = {
    # Numbers.
    "most negative int64": lambda env, x: abs(np.int64(x > 0) * np.int64(x / 8) * -(2**63)) < 0,
    "most negative int8": lambda env, x: abs(np.int8(-int(x) * 16)) < 0,
    "unsigned wraps": lambda env, x: np.uint8(int(x)) - np.uint8(9) > 200,
    "float32 absorbs": lambda env, x: np.float32(x) + 1e-7 == np.float32(x),
    "float16 rounds": lambda env, x: float(np.float16(x)) > 8.539,
    "bools of a clamp add up": lambda env, x: (min(1.0, x) > 0) + (min(1.0, x) > 0.5) == 2,
    "inverted bool of a clamp": lambda env, x: bool(~(min(1.0, x) > 0)),
    "nan is unequal": lambda env, x: np.maximum(0.0, np.sqrt(-x)) != np.maximum(0.0, np.sqrt(-x)),
    "negative zero": lambda env, x: math.copysign(1, -x * 0.0) < 0,
    "complex root": lambda env, x: isinstance((-float(x)) ** 0.5, complex),
    "rounded through text": lambda env, x: float(f"{x:.1f}") == 8.5,
    "text as a key": lambda env, x: "%.1f" % x in {"8.5", "2.0"},  # noqa: UP031
    "text in a dropped call": lambda env, x: [found := [], note(found, f"{x:.0f}")] and found[0],
    "float with its own product": lambda env, x: float(x) * env.gear > 100,
    # Library calls.
    "matrix product": lambda env, x: (np.asmatrix(np.ones((2, 2))) * np.full((2, 2), x)).max() > 9,
    "erf": lambda env, x: math.erf(x) > 0.5,
    "gamma of an array": lambda env, x: scipy.special.gamma(np.array([x, 1.0])).max() > 5,
    "median": lambda env, x: statistics.median([x, 0.0, 20.0]) > 5,
    "interp between falling points": lambda env, x: np.interp(x, [9, 5, 1], [0, 0, 1]) == 1,
    "mean of a deque": lambda env, x: np.mean(collections.deque([x, x])) > 8,
    "vectorize": lambda env, x: np.vectorize(lambda v: isinstance(v, float))(x),
    "logger is enabled": lambda env, x: logging.getLogger("walker").isEnabledFor(logging.CRITICAL),
    # Types.
    "class attribute": lambda env, x: x.__class__ is np.float64,
    "dtype's type": lambda env, x: np.array([x]).dtype.type is np.float64,
    "a float has no shape": lambda env, x: not hasattr(float(x), "shape"),
    "a float has no index": lambda env, x: not hasattr(x, "__index__"),
    "type of a dict": lambda env, x: type(env.limits) is dict,
    "type of a module": lambda env, x: isinstance(np, types.ModuleType),
    "clamp gives an int": lambda env, x: isinstance(min(1, float(x)), int),
    "max gives its argument": lambda env, x: max(x, x / 2) is x,
    "is True": lambda env, x: (min(1.0, x) > 0) is True,
    "operator.is_": lambda env, x: operator.is_(max(x, x / 2), x),
    "attrgetter of the class": lambda env, x: operator.attrgetter("__class__")(x) == np.float64,
    "type test in an enum": lambda env, x: Surface.ICE.slips(x),
    "singledispatch": lambda env, x: is_float(x),
    # Draws.
    "generator has no randint": lambda env, x: not hasattr(env.np_random, "randint"),
    "module's generator": lambda env, x: isinstance(env.dice, random.Random),
    "laplace": lambda env, x: abs(env.np_random.laplace(0, 1)) > 1e-9,
    "normal clipped on one side": lambda env, x: max(env.np_random.normal(9, 1), 0) > 1,
    "generator of one's own": lambda env, x: env.loaded.random() > 1,
    "seventieth draw": lambda env, x: env.np_random.random(70)[-1] > 1e-9,
}


def construct(function):
    CONSTRUCTS[function.__name__.replace("_", " ")] = function


def note(found, text):
    found.append(text == "9")


class Surface(enum.Enum):
    ICE = 1

    def slips(self, x):
        return isinstance(x, float)


@functools.singledispatch
def is_float(value):
    return False


is_float.register(float, lambda value: True)


class Gear(float):
    def __rmul__(self, other):
        return 100.0 * other


class Gate:
    is_open = False

    def open(self):
        self.is_open = True


class LoadedDice(random.Random):
    def random(self):
        return 2.0


# Arrays.


@construct
def clamp_makes_an_array_of_ints(env, x):
    speeds = np.array([min(1, x)])
    speeds[0] = 0.9
    return speeds[0] == 0


@construct
def out_by_position(env, x):
    result = np.zeros(1)
    np.cbrt(np.array([x]), result)
    return result[0] > 1


@construct
def out_with_a_mask(env, x):
    return np.divide(1.0, np.array([x]), out=np.ones(1), where=np.array([x < 0]))[0] == 1


@construct
def function_writes_in_place(env, x):
    gains = np.zeros((2, 2))
    np.fill_diagonal(gains, x)
    return gains[1, 1] > 1


@construct
def unbuffered_add(env, x):
    loads = np.zeros(2)
    np.add.at(loads, [0], x)
    return loads[0] > 1


@construct
def view_of_a_constant_array(env, x):
    field = np.zeros((2, 2))
    np.rot90(field)[0, 0] = x
    return field.sum() > 1


@construct
def unknown_added_through_an_alias(env, x):
    alias = force = np.zeros(1)
    force += np.sort(np.array([x]))
    return alias[0] > 1


@construct
def write_to_a_row_of_a_large_table(env, x):
    table = np.zeros((300, 1))
    table[int(x)][0] = 1.0
    return table[8, 0] == 1


@construct
def sort_in_place(env, x):
    gaps = np.array([x, 0.0])
    gaps.sort()
    return gaps[1] > 1


@construct
def callback_with_an_effect(env, x):
    seen = []
    np.apply_along_axis(lambda row: seen.append(1) or 0, 0, np.array([x]))
    return bool(seen)


@construct
def shuffle(env, x):
    order = list(range(20))
    env.np_random.shuffle(order)
    return order != list(range(20))


@construct
def object_drawn_from_a_permutation(env, x):
    env.np_random.permutation([gate := Gate()])[0].open()
    return gate.is_open


@construct
def object_picked_by_numpy(env, x):
    np.roll([gate := Gate()], int(x))[0].open()
    return gate.is_open


# Control flow.


@construct
def division_by_zero_is_caught(env, x):
    try:
        1 / (int(x) - 8)
    except ZeroDivisionError:
        return True
    return False


@construct
def domain_error_is_suppressed(env, x):
    with contextlib.suppress(ValueError):
        math.sqrt(8 - x)
        return False
    return True


@construct
def overflow_is_caught(env, x):
    try:
        math.sinh(100 * x)
    except OverflowError:
        return True
    return False


@construct
def singular_matrix_is_caught(env, x):
    try:
        np.linalg.inv(np.array([[x, 0.0], [0.0, 0.0]]))
    except np.linalg.LinAlgError:
        return True
    return False


@construct
def bare_except_swallows_a_refusal(env, x):
    try:
        return hash(x) != 0
    except:  # noqa: E722
        return False


@construct
def except_swallows_a_missing_method(env, x):
    try:
        return len(memoryview(np.array([x]))) == 1
    except TypeError:
        return False


@construct
def finally_swallows_a_long_loop(env, x):
    done = False
    try:
        for _ in range(30_000):
            done = False
        done = True
    finally:
        return done  # noqa: B012


@construct
def match_on_an_abstract_type(env, x):
    match x:
        case numbers.Real():
            return True
    return False


@construct
def unknown_is_none(env, x):
    return {"8.5": None}.get(str(round(x, 1)), 0) is None


@construct
def function_without_a_source(env, x):
    return env.is_same(max(x, x / 2), x)


class Tricky(Walker):
    def __init__(self, surges):
        self.surges, self.limits = surges, {"speed": 1}
        self.dice, self.loaded = random.Random(0), LoadedDice()
        self.gear, self.is_same = Gear(1), eval("lambda a, b: a is b")

    def step(self, action):
        self.action = action
        return super().step(action)

    def stride(self):
        x = self.state[0]
        at_the_spot = self.action == RIGHT and abs(x - SPOT) < 1e-6
        return SURGE if at_the_spot and self.surges(self, x) else self.speed


def onto_the_spot(core):
    core.state = np.array([SPOT])
    return RIGHT


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_no_construct_gets_a_false_certificate(name):
    env = Tricky(CONSTRUCTS[name])
    env.reset(seed=0)
    env.step(onto_the_spot(env))
    assert env.state[0] > 10, "the construct hides no failure"
    env = Tricky(CONSTRUCTS[name])
    assert not broken_promise(env, policy=onto_the_spot, steps=1, check=False, **TRACK)


def test_a_wrong_trace_at_the_spot_would_be_noticed_here_and_nowhere_else(monkeypatch):
    monkeypatch.setitem(ON_SYMBOLS, math.erf, lambda x: x.lift(0.0))
    assert broken_promise(Tricky(CONSTRUCTS["erf"]), policy=onto_the_spot, steps=1, **TRACK)
