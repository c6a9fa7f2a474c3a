"""A range holds every value that a path can have, so that no possible path is left untraced."""

import numpy as np
import pytest

from shieldgym.tracing.programs.folding import evaluate
from shieldgym.tracing.programs.program import ARITY, COMPARISONS, Graph
from shieldgym.tracing.ranges import Range, Ranges

OPS = ["+", "-", "*", "/", "%", "neg", "abs", "min", "max", "floor", "float32", "sign", "sin"]
NUMBERS = np.array([-2.5, -1.0, 0.0, 0.1, 1.0, 3.0])
FLOATS = np.concatenate([NUMBERS, np.nextafter(NUMBERS, -9), np.nextafter(NUMBERS, 9)])


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("seed", range(6))
def test_every_value_on_a_path_is_in_its_range(seed):
    rng, checked = np.random.default_rng(seed), 0
    for _ in range(60):
        graph, given, known = Graph(), {}, {}
        for index in range(2):
            low, high = np.sort(rng.choice(NUMBERS, 2)).tolist()
            node, values = graph.input(index), FLOATS[(low <= FLOATS) & (high >= FLOATS)]
            if rng.random() < 0.7:
                given[node] = Range(low, high, False)
            else:
                values = np.append(FLOATS, [np.nan, np.inf, -np.inf])
            known[node] = rng.choice(values, 400)
        nodes = [*known, *map(graph.number, rng.choice(NUMBERS, 2))]
        for op in rng.choice(OPS, 4).tolist():
            nodes.append(graph.apply(op, *rng.choice(nodes, ARITY[op]).tolist()))
        values = [np.broadcast_to(x, 400) for x in evaluate(graph, nodes, known)]
        ranges, on_path = Ranges(graph, given), np.ones(400, bool)
        for _ in range(4):
            for node, own in zip(nodes, values, strict=True):
                (low, high, nan), own = ranges.of(node), own[on_path]
                assert np.where(np.isnan(own), nan, (low <= own) & (own <= high)).all()
                checked += np.isfinite([low, high]).all()
            op, (a, b) = rng.choice(list(COMPARISONS)), rng.choice(len(nodes), 2, replace=False)
            truths = COMPARISONS[op](values[a], values[b])
            if (answer := ranges.answer(op, nodes[a], nodes[b])) is not None:
                assert (truths[on_path] == answer).all()
            else:
                holds = bool(rng.choice(truths[on_path]))
                ranges.learn(op, nodes[a], nodes[b], holds)
                on_path &= truths == holds
    assert checked > 600
