"""Every operation encloses its concrete results, along every path."""

import math
from fractions import Fraction

import numpy as np
import pytest

from shieldgym import ShieldGymError
from shieldgym.intervals import rounding
from shieldgym.intervals.branching import all_paths
from shieldgym.intervals.functions import on_intervals
from shieldgym.intervals.interval import Interval

TABLE = (3.0, -1.0, 0.5)


def halving(x, y):
    while abs(x) > 1:
        x = x / 2
    return x + y


def branches(x, y):
    if x < y or x >= 2:
        return x if x > 0.5 else y
    return 9.0 if int(x) == int(y) else x * y


FUNCTIONS = [
    lambda x, y: (x + y) * (x - 0.1) - 3 * y + (1 - x) * -y,
    lambda x, y: x / y + 2 / (y * y + 1),
    lambda x, y: x**2 + y**3 + abs(x) ** 0.5 + 2**y + x**-2,
    lambda x, y: math.sqrt(x) + np.log(y),
    lambda x, y: math.sin(3 * x) * np.cos(5 * y),
    lambda x, y: math.tan(x),
    lambda x, y: np.exp(x) - math.tanh(y) + math.atan(x) + math.hypot(x, y),
    lambda x, y: min(x, y, 1) + max(x, 0) + np.clip(y, -1, x * x) + np.sign(x),
    lambda x, y: x % 0.7 + y // 0.3 + math.floor(x) + round(y) + math.ceil(x) % 3,
    lambda x, y: TABLE[int(abs(x)) % 3] + sum(y for _ in range(int(abs(y)))),
    halving,
    branches,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_concrete_results_lie_within_an_interval_one(function):
    rng, size = np.random.default_rng(0), 300
    low = np.round(rng.normal(size=(2, size)) * 2, 1)
    high = low + rng.choice([0, 1e-9, 0.1, 1, 3], (2, size))
    lifted, found = on_intervals(function), [[] for _ in range(size)]

    def run(path, lanes):
        x, y = (Interval(path, np.array([low[i, lanes], high[i, lanes]])) for i in (0, 1))
        return Interval.of(path, lifted(x, y)).bounds

    for lanes, active, bounds in all_paths(run, size):
        for i in np.flatnonzero(active):
            found[lanes[i]].append((np.nan, np.nan) if bounds is None else tuple(bounds[:, i]))
    known = [lane for lane in range(size) if not np.isnan(found[lane]).any()]
    assert len(known) > size / 6
    for lane in known:
        for shares in [(0, 0), (0, 1), (1, 0), (1, 1), *rng.random((12, 2))]:
            point = np.minimum(low[:, lane] + shares * (high - low)[:, lane], high[:, lane])
            value = function(*point.tolist())
            assert any(least <= value <= most for least, most in found[lane])
    exact = [lane for lane in known if (low[:, lane] == high[:, lane]).all()]
    assert np.median([np.ptp(found[lane]) for lane in exact]) < 1e-9


@pytest.mark.parametrize("scale", [1.0, 1e-160, 1e-308, 1e150])
def test_rounding_is_outward_of_exact_arithmetic(scale):
    a, b = np.random.default_rng(0).normal(size=(2, 300)) * scale
    points = [np.array([x, x]) for x in (a, b)]
    for kernel, exact in [
        (rounding.add, Fraction.__add__),
        (rounding.multiply, Fraction.__mul__),
        (rounding.divide, Fraction.__truediv__),
    ]:
        for x, y, low, high in zip(a, b, *kernel(*points), strict=True):
            assert Fraction(low) <= exact(Fraction(x), Fraction(y)) <= Fraction(high)
    for x, low, high in zip(abs(a), *rounding.square_root(abs(points[0])), strict=True):
        assert Fraction(max(low, 0)) ** 2 <= Fraction(x) <= Fraction(high) ** 2


def test_exact_results_stay_exact_and_overflow_is_unknown():
    a, b = np.array([[0.0, 6, 1e308]] * 2), np.array([[0.1, 3, 1e308]] * 2)
    for kernel, expected in [
        (rounding.add, [0.1, 9, np.nan]),
        (rounding.multiply, [0, 18, np.nan]),
        (rounding.divide, [0, 2, 1]),
    ]:
        assert np.array_equal(kernel(a, b), [expected] * 2, equal_nan=True)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: math.erf(x), "math.erf"),
        (lambda x: np.linalg.norm((x, x)), "numpy.linalg.norm"),
        (lambda x: x**x, r"power"),
        (lambda x: 1 % x, "remainder"),
        (lambda x: int(x) & 1, "bitwise"),
        (lambda x: x + np.random.random(), "random numbers"),
        (lambda x: TABLE[x], "index"),
    ],
)
def test_an_unsupported_operation_is_named(function, name):
    def run(path, lanes):
        return on_intervals(function)(Interval(path, np.array([[0.1], [0.2]])))

    with pytest.raises(ShieldGymError, match=f"{name}.* not supported"):
        list(all_paths(run, 1))
