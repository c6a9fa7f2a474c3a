"""Bounds hold to the last bit, also where another maths library would round otherwise."""

import numpy as np
import pytest

from shieldgym.spec.parser import parse_condition
from shieldgym.spec.variables import declare
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.conditions import decide
from shieldgym.tracing.programs.folding import evaluate
from shieldgym.tracing.programs.program import ARITY, BAD, LIBRARY, Branch, Graph, Leaf, Program

ULPS = 4 * 2.0**-52
"""numpy's vectorised functions may be this far from the true value."""


def images(build, *intervals, whole=False):
    """``build(graph, *inputs)`` gives a tree, and each input has ``(N, 2)`` intervals."""
    graph = Graph()
    tree = build(graph, *(graph.input(i, whole) for i in range(len(intervals))))
    return images_of(Program(graph, (tree,), len(intervals), 0, 1), 0, np.stack(intervals, axis=1))


def bounds_of(op, *intervals, constant=None):
    def build(graph, *inputs):
        extra = [] if constant is None else [graph.number(constant)]
        return Leaf((graph.apply(op, *inputs, *extra),))

    found = images(build, *intervals)
    assert not found.unknown.any()
    return found.bounds[:, 0].T


def narrow_intervals(seed):
    low = np.random.default_rng(seed).uniform(0.05, 0.9, 200)
    return np.column_stack([low, low + np.resize([0, 1e-12, 0.01], 200)])


@pytest.mark.parametrize(
    ("op", "arity", "constant"),
    [
        *((op, 1, None) for op in LIBRARY),
        *(("pow", 1, exponent) for exponent in (0.5, 3, -2)),
        ("pow", 2, None),
        ("atan2", 2, None),
    ],
)
def test_a_library_function_is_rounded_outward(op, arity, constant):
    intervals = [narrow_intervals(seed) for seed in range(arity)]
    low, high = bounds_of(op, *intervals, constant=constant)
    for ends in np.ndindex(*[2] * arity):
        arguments = [own[:, end] for own, end in zip(intervals, ends, strict=True)]
        values = getattr(np, op)(*arguments, *[constant] * (constant is not None))
        assert (low <= values - ULPS * abs(values)).all()
        assert (values + ULPS * abs(values) <= high).all()
    assert (high - low)[::3].max() < 1e-10  # And not much further.


def test_a_high_power_allows_for_repeated_multiplication():
    points = np.random.default_rng(0).uniform(0.99, 1.01, 2000)
    low, high = bounds_of("pow", np.column_stack([points, points]), constant=4096)
    for _ in range(12):
        points = points * points
    assert ((low <= points) & (points <= high)).all()


def test_a_value_that_is_only_near_is_widened_on_both_sides():
    low, high = bounds_of("near", np.array([[1.0, 2.0]]), np.array([[-0.25, 0.125]]))
    assert (low[0], high[0]) == (0.75, 2.25)


@pytest.mark.parametrize("op", ["sin", "cos"])
def test_a_crest_far_from_zero_is_not_rounded_away(op):
    crests = (
        (np.random.default_rng(0).integers(2**38, 2**42, 3000) << np.arange(3000) % 12)
        + (op == "sin") / 2
    ) * np.pi
    floats = crests[:, None] + np.spacing(crests)[:, None] * np.arange(-3, 4)
    for first in range(5):
        own = floats[:, first : first + 3]
        low, high = bounds_of(op, own[:, [0, -1]])
        values = getattr(np, op)(own.T)
        assert ((low <= values) & (values <= high)).all()


@pytest.mark.parametrize("op", ["<", "<=", "=="])
@pytest.mark.parametrize("holds", [True, False])
@pytest.mark.parametrize("whole", [True, False])
def test_a_comparison_drops_no_float_that_passes_it(op, holds, whole):
    floats = [1.0, 2.0, 3.0] if whole else [np.nextafter(2.0, 0), 2.0, np.nextafter(2.0, 3)]

    def build(graph, x):
        sides = (Leaf((x,)), Leaf((), BAD))
        return Branch(op, x, graph.number(2), *(sides if holds else sides[::-1]))

    for first, end in [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3), (0, 3)]:
        own = floats[first:end]
        passing = [x for x in own if {"<": x < 2, "<=": x <= 2, "==": x == 2}[op] == holds]
        found = images(build, np.array([[own[0], own[-1]]]), whole=whole)
        assert found.bad[0] == (passing != own)
        assert found.bounds.ravel().tolist() == ([passing[0], passing[-1]] if passing else [])


@pytest.mark.parametrize("whole", [True, False])
def test_only_whole_numbers_count_as_whole(whole):
    """A comparison narrows a whole number by a full unit."""
    graph, rng = Graph(), np.random.default_rng(0)
    inputs = [graph.input(index, whole) for index in range(3)]
    known = {node: rng.integers(-9, 9, 200) / (1 if whole else 4) for node in inputs}
    nodes = [graph.apply(op, *inputs[:arity], value=50.0) for op, arity in ARITY.items()]
    claimed = [node for node in nodes if graph.whole[node]]
    assert len(claimed) > 5
    for node, values in zip(claimed, evaluate(graph, claimed, known), strict=True):
        assert not (values[np.isfinite(values)] % 1).any(), graph.nodes[node].op


@pytest.mark.parametrize("op", ["<", "<=", ">", ">=", "==", "!="])
@pytest.mark.parametrize("form", ["abs(x) {} 2", "2 {} abs(x)", "not x {} 2", "x {} 2 or x < -2"])
def test_a_condition_is_decided_to_the_last_float(op, form):
    condition, ends = parse_condition(form.format(op), declare("x")), np.array([-2.0, 2.0])
    floats = np.concatenate([ends, np.nextafter(ends, -3), np.nextafter(ends, 3)])
    found = images(
        lambda graph, x: decide(graph, condition, {"x": x}, Leaf((x,)), Leaf((), BAD)),
        np.column_stack([floats, floats]),
    )
    assert found.bad.tolist() == [not eval(form.format(op), {"x": x}) for x in floats]
