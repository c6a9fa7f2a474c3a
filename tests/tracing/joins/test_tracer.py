"""A trace whose paths are joined computes what the code does, on every input."""

import importlib.util
import inspect
import itertools
import random

import numpy as np
import pytest

from shieldgym.tracing.joins.sandbox import JoiningSandbox
from shieldgym.tracing.joins.tracer import JoiningTracer
from shieldgym.tracing.programs.folding import evaluate, selection
from shieldgym.tracing.programs.program import Leaf, NotTraceable, parts
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer


def traced(function, size):
    tracer = JoiningTracer(Tracer())
    library = Library(tracer)
    inputs = [tracer.input(i) for i in range(size)]

    def run():
        tracer.begin(sandbox := JoiningSandbox(tracer, library))
        state = library.numpy.array([Symbol(tracer, node, np.float64) for node in inputs])
        return Leaf(tuple(Symbol.of(tracer, x).node for x in sandbox.copy(function)(state)))

    tree = tracer.explore(run)
    return tracer.program([tree], size, 0, 0), inputs


def agrees(function, size=3, values=(-1.0, 0.5, 2.0)):
    """Assert that on every mix of the values. Returns how many paths were left apart."""
    program, inputs = traced(function, size)
    graph, (tree,) = program.graph, program.trees
    leaves = [part for part in parts(tree) if isinstance(part, Leaf)]
    width = max(len(leaf.outputs) for leaf in leaves)
    nodes = [selection(graph, tree, lambda leaf: graph.number(leaf.tag < 0))]
    for i in range(width):
        nodes.append(selection(graph, tree, lambda x, i=i: None if x.tag < 0 else x.outputs[i]))
    points = np.array(list(itertools.product(values, repeat=size)))
    results = evaluate(graph, nodes, dict(zip(inputs, points.T, strict=True)))
    rows = np.array([np.broadcast_to(row, len(points)) for row in results]).T
    for point, (fails, *outputs) in zip(points, rows, strict=True):
        try:
            real = list(function(point.copy()))
        except ValueError:
            assert fails
        else:
            assert (fails, outputs) == (0, real), point
    return len(leaves)


def branches_in_a_loop(x):
    total = 0.0
    for i in range(len(x)):
        if x[i] < 0:
            x[i] = 0
            continue
        step: float = 1.0 if x[i] > 1 else 2.0
        total += step
    return [*x, total]


def conditions_one_after_another(x):
    a, b, c = x
    if a > 1:
        a = b
    elif a < 0:
        c = c + 1
    if b > 1 or c < 0:
        b = -b
    return [a, b, c if a > 0 else b, any(own > 1 for own in (a, b, c))]


def whole_arrays(x):
    low = x < 0
    x[low] = 7
    picked = np.array([[1.0, 2.0], [3.0, 5.0]])[(x > 1).astype(int)]
    return [*np.where(~low & (x > 1), x, -x), *picked.ravel(), low.sum(), low.any()]


class Car:
    def __init__(self, place):
        self.place = place


def new_objects_that_are_shared(x):
    cars = []
    for own in x:
        car = Car(np.array([own, 1.0]) if own > 0 else np.zeros(2))
        cars.append((car, car.place[:1]))
    for car, view in cars:
        if car.place[1] > 0:
            view += 1
    return [number for car, _ in cars for number in car.place]


@pytest.mark.parametrize(
    "function",
    [branches_in_a_loop, conditions_one_after_another, whole_arrays, new_objects_that_are_shared],
)
def test_all_paths_become_one(function):
    assert agrees(function) == 1


def raises_in_a_loop(x):
    for i in range(3):
        if x[i] < 0:
            raise ValueError
        x[i] = 1 if x[i] > 1 else 2
    return x


def test_each_failure_adds_one_path():
    assert agrees(raises_in_a_loop) == 4


def advances_an_iterator(x):
    gains, total = iter([1.0, 10.0, 100.0, 1000.0]), 0.0
    for own in x:
        if own > 0:
            total += next(gains)
    return [total, next(gains)]


def grows_a_list(x):
    high = []
    for own in x:
        if own > 0:
            high.append(own)
    return [len(high), sum(high)]


def picks_an_old_list(x):
    one, other = [0.0], [0.0]
    chosen = one if x[0] > 0 else other
    chosen[0] += x[1]
    return [*one, *other]


def shares_on_one_path_only(x):
    if x[0] > 0:
        one = other = [0.0]
    else:
        one, other = [0.0], [0.0]
    one[0] += x[1]
    return other


def catches_an_error(x):
    try:
        for i in range(3):
            x[i] = {True: 5.0}[bool(x[i] > 0)]
    except KeyError:
        x[0] = 9
    return x


def leaves_early(x):
    for i in range(3):
        for _ in range(2):
            if x[i] > 1:
                break
            x[i] += 1
        else:
            continue
        if x[i] > 1.5:
            return -x
    return x


@pytest.mark.parametrize(
    "function",
    [
        advances_an_iterator,
        grows_a_list,
        picks_an_old_list,
        shares_on_one_path_only,
        catches_an_error,
        leaves_early,
    ],
)
def test_what_cannot_be_joined_forks(function):
    assert agrees(function) > 1


def writes_through_a_choice_in_a_loop(x):
    one, other = [0.0], [0.0]
    for own in x:
        chosen = one if own > 0 else other
    chosen[0] += 1
    return [*one, *other]


def test_a_write_through_a_value_that_was_lost_is_refused():
    with pytest.raises(NotTraceable, match="another type or shape on each path"):
        traced(writes_through_a_choice_in_a_loop, 3)


PLACES = [
    "a",
    "b",
    "x[0]",
    "x[1]",
    "x[2]",
    "row[0]",
    "same[1]",
    "box.place",
    "table['k']",
    "view[0]",
]


def random_block(rng, depth, in_loop):
    for _ in range(rng.randint(1, 3)):
        target, one, other = (rng.choice(PLACES + ["x[i]"] * 3 * in_loop) for _ in range(3))
        test, kind = f"{one} < {rng.choice(['0', '1', other])}", rng.randrange(9 if depth else 5)
        if kind < 5:
            value = [f"{one} + 1.0", f"{one} if {test} else -{other}", f"{one} * 0.5 - {other}"]
            simple = [f"{target} = {own}" for own in value]
            simple += [f"if {test}: {rng.choice(['continue', 'break']) if in_loop else 'a = b'}"]
            yield [*simple, f"box = Car({one})"][kind]
            continue
        yield "for i in range(2):" if kind < 7 else f"if {test}:"
        yield from (f"    {line}" for line in random_block(rng, depth - 1, in_loop or kind < 7))
        if kind == 8:
            yield "else:"
            yield from (f"    {line}" for line in random_block(rng, depth - 1, in_loop))


def test_random_code_with_aliases(tmp_path):
    rng, lines, count = random.Random(0), [inspect.getsource(Car)], 40
    for number in range(count):
        body = ["a, b = x[0], x[1]", "row = same = [x[2], x[0]]", "view = x[1:]"]
        body += ["box, table = Car(x[1]), {'k': x[2]}"]
        body += [*random_block(rng, 2, False), f"return [{', '.join(PLACES)}, *row]"]
        lines += [f"def step{number}(x):", *(f"    {line}" for line in body)]
    (path := tmp_path / "random_steps.py").write_text("\n".join(lines))
    spec = importlib.util.spec_from_file_location("random_steps", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    paths, refused = [], 0
    for number in range(count):
        try:
            paths.append(agrees(getattr(module, f"step{number}")))
        except NotTraceable:
            refused += 1
    assert refused < count / 4
    assert paths.count(1) > count / 2
