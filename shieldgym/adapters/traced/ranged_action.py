"""A continuous action in a trace: symbols while the step runs, and then noise within each range."""

from typing import Any

from shieldgym.arrays import Floats
from shieldgym.models.noise import Noise, Uniform
from shieldgym.spec.action_ranges import ActionRanges
from shieldgym.tracing.forms import Form
from shieldgym.tracing.programs.folding import rewritten
from shieldgym.tracing.programs.program import Tree
from shieldgym.tracing.ranges import Range
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer


class RangedAction:
    """The step is traced once for the whole `Box`, on inputs from the number ``first`` on.

    ``example`` is an action as the environment takes it.
    """

    def __init__(self, tracer: Tracer, ranges: ActionRanges, first: int, example: Any) -> None:
        self._tracer, self._ranges = tracer, ranges
        self._form = Form("array", example.dtype.type, example.shape)
        self._inputs = [
            tracer.input(index, bounds=Range(float(low), float(high), False))
            for index, (low, high) in enumerate(zip(*ranges.bounds, strict=True), first)
        ]

    def symbols(self, sandbox: Sandbox) -> Any:
        """The action for one run."""
        inputs = iter(self._inputs)
        return self._form.build(lambda kind: Symbol(self._tracer, next(inputs), kind), sandbox)

    def point(self, column: int, shares: Floats) -> dict[int, float]:
        """The values of its inputs, at some shares of a column's range."""
        return dict(zip(self._inputs, self._ranges.at(column, shares).tolist(), strict=True))

    def spread(self, tree: Tree, first: int) -> tuple[list[Tree], dict[int, Noise]]:
        """A tree for each column, and the shares that they read, as noise from ``first`` on.

        A proof holds for all noise, so it holds for every action of a range.
        """
        graph, size = self._tracer.graph, len(self._inputs)
        shares = [graph.noise(first + index) for index in range(size)]
        trees = []
        for column in range(len(self._ranges.lows)):
            own = [self._component(column, index, share) for index, share in enumerate(shares)]
            trees.append(rewritten(graph, tree, dict(zip(self._inputs, own, strict=True))))
        names = ["action_share" + f"_{index}" * (size > 1) for index in range(size)]
        return trees, {n: Uniform(name, 0, 1, 3) for n, name in zip(shares, names, strict=True)}

    def _component(self, column: int, index: int, share: int) -> int:
        """`ActionRanges.at`, as a node."""
        graph, ranges = self._tracer.graph, self._ranges
        tables = (*ranges.ends, ranges.widths)
        low, high, width = (graph.number(table[column, index]) for table in tables)
        if low == high:
            return low
        point = graph.apply("min", graph.apply("+", low, graph.apply("*", share, width)), high)
        return graph.apply("float32", point) if ranges.dtype == "float32" else point
