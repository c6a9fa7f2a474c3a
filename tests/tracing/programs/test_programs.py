"""Programs against numpy: on numbers they agree, and on boxes they enclose every result."""

import numpy as np
import pytest

from shieldgym.spec.parser import parse_condition
from shieldgym.spec.variables import declare
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.conditions import decide
from shieldgym.tracing.programs.points import run
from shieldgym.tracing.programs.program import ARITY, BAD, Branch, Graph, Leaf, Program

NAIVE = {
    **{op: getattr(np, op, None) for op in ARITY},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod},
    **{"//": np.floor_divide, "min": np.minimum, "max": np.maximum, "neg": np.negative},
    **{"<": np.less, "<=": np.less_equal, "==": np.equal, "near": lambda x, error: x},
    "float32": np.float32,
    "below": lambda x: np.where(abs(x) < 50, x, np.nan),
    "select": np.where,
}


def random_program(rng):
    graph = Graph()
    nodes = [graph.input(0), graph.input(1), graph.input(2, whole=True), graph.noise(0)]
    nodes += [graph.number(x) for x in rng.choice([-1.5, 0.5, 1, 2, 3, 7.25], 3)]
    for op in rng.choice(list(ARITY), 6):
        args = [int(node) for node in rng.choice(nodes, ARITY[op])]
        if op == "select":
            args[0] = graph.apply("<", args[0], nodes[1])
        nodes.append(graph.apply(str(op), *args, value=50.0 * (op == "below")))

    def tree(depth):
        left, right = map(int, rng.choice(nodes, 2))
        if not depth:
            return Leaf((nodes[-1], left))
        return Branch(str(rng.choice(["<", "<=", "=="])), left, right, *map(tree, [depth - 1] * 2))

    return Program(graph, (tree(rng.integers(4)),), 3, 1, 2)


def naive(program, points):
    values = []
    with np.errstate(all="ignore"):
        for op, args, value in program.graph.nodes:
            if op == "number":
                values.append(np.full(points.shape[1], value))
            elif op in ("input", "noise"):
                values.append(points[int(value) + 3 * (op == "noise")])
            else:
                values.append(NAIVE[op](*(values[arg] for arg in args)).astype(float))

    def walk(tree):
        if isinstance(tree, Leaf):
            return np.array([values[output] for output in tree.outputs])
        holds = NAIVE[tree.op](values[tree.left], values[tree.right])
        return np.where(holds, walk(tree.holds), walk(tree.fails))

    return walk(program.trees[0])


@pytest.mark.parametrize("seed", range(8))
def test_every_result_lies_in_an_image(seed):
    rng, bounded = np.random.default_rng(seed), 0
    for _ in range(25):
        program = random_program(rng)
        low = np.round(rng.normal(0, 3, (300, 4)) * 4) / 4
        boxes = np.stack([low, low + rng.choice([0, 1e-9, 0.25, 1, 8], (300, 4))], axis=2)
        boxes[:, 2] = np.floor(boxes[:, 2])
        images = images_of(program, 0, boxes)
        known = ~images.unknown
        bounded += known.sum()
        for _ in range(8):
            shares = rng.uniform(-0.5, 1.5, (300, 4))
            points = np.clip(
                boxes[..., 0] + shares * np.ptp(boxes, axis=2), *boxes.transpose(2, 0, 1)
            ).T
            points[2] = np.floor(points[2])
            expected, ours = naive(program, points), run(program, 0, points[:3], points[3:])[0]
            for results in (expected, ours):
                own = results.T[images.owners]
                inside = (images.bounds[..., 0] <= own) & (own <= images.bounds[..., 1])
                assert np.bincount(images.owners, inside.all(axis=1), 300)[known].all()
            assert (
                np.isclose(ours, expected, 1e-6, 1e-9)[:, known].all(axis=0).sum()
                >= 0.9 * known.sum()
            )
    assert bounded > 25 * 300 / 2


def one_output(build):
    graph = Graph()
    return Program(graph, (build(graph, graph.input(0)),), 1, 0, 1)


def test_a_remainder_that_wraps_has_an_image_on_each_side():
    program = one_output(lambda g, x: Leaf((g.apply("%", x, g.number(10)),)))
    assert images_of(program, 0, [[[9, 11]]]).bounds.tolist() == [[[9, 10]], [[0, 1]]]


def test_a_comparison_narrows_what_follows_from_it():
    def build(graph, x):
        twice = Leaf((graph.apply("+", x, x),))
        return decide(
            graph, parse_condition("1 <= x <= 2", declare("x")), {"x": x}, twice, Leaf((), BAD)
        )

    images = images_of(one_output(build), 0, [[[0, 5]], [[1.5, 2]], [[3, 4]]])
    assert images.bounds.tolist() == [[[2, 4]], [[3, 4]]]
    assert images.bad.tolist() == [True, False, True]


@pytest.mark.parametrize(("op", "box"), [("/", [-1, 1]), ("*", [1, 1e200]), ("pow", [-1, 1])])
def test_what_cannot_be_bounded_is_unknown(op, box):
    program = one_output(lambda g, x: Leaf((g.apply("min", g.apply(op, x, x), x),)))
    assert images_of(program, 0, [[box]]).unknown.tolist() == [True]


def test_a_limit_may_be_infinite_but_a_result_may_not():
    def limited(op):
        def build(graph, x):
            endless = graph.number(np.inf)
            clipped = Leaf((graph.apply(op, x, endless),))
            return Branch("<", x, endless, clipped, Leaf((), BAD))

        return images_of(one_output(build), 0, [[[1, 2]]])

    images = limited("min")
    assert (images.bounds.tolist(), images.unknown[0], images.bad[0]) == ([[[1, 2]]], False, False)
    assert limited("max").unknown[0]


def test_noise_counts_as_read_only_on_the_path_that_needs_it():
    graph = Graph()
    x = graph.input(0)
    tree = Branch("<", x, graph.number(0), Leaf((graph.noise(1),)), Leaf((x,)))
    outputs, used = run(Program(graph, (tree,), 1, 2, 1), 0, [[-1, 1]], [[5, 5], [7, 7]])
    assert (outputs.tolist(), used.tolist()) == ([[7, 1]], [2, 0])
