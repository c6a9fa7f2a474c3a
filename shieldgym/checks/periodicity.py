"""Proves that a model repeats itself along a variable, as a periodic axis takes for granted.

It follows how far each value of the program moves when the variable moves by one period. The proof
is about real numbers: it does not cover the rounding of an angle that has grown very large.
"""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.grids.problem import Problem
from shieldgym.spec.expression import Expression
from shieldgym.tracing.programs.conditions import value_of
from shieldgym.tracing.programs.program import (
    COMPARISONS,
    Branch,
    Graph,
    NotTraceable,
    Program,
    Tree,
    parts,
)
from shieldgym.tracing.ranges import Range, Ranges

_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDING = 1e-6
"""The relative error that is put down to rounding, as of pi to float32."""


def unproven_period(problem: Problem) -> str | None:
    """The first periodic axis along which the model is not shown to repeat itself, as a clause."""
    simulator, names = problem.simulator, problem.spec.names
    axes = {names.index(axis.name): axis for axis in problem.grid.axes if axis.name in names}
    bounds = {row: (axis.low, axis.high - axis.integer) for row, axis in axes.items()}
    rows = [row for row, name in enumerate(names) if name not in problem.omitted]
    for row, axis in axes.items():
        with contextlib.suppress(NotTraceable):  # A table has no state beyond its last.
            period = axis.high - axis.low
            if axis.periodic and not (
                repeats_itself(simulator, problem.safety, row, period, rows)
                or wraps_itself(simulator, row, bounds)
            ):
                return (
                    f"the axis {axis.name} is periodic, but the step and the rule are not shown to "
                    f"repeat every {period:g}. Wrap it in the step, or give it plain bounds"
                )
    return None


def repeats_itself(
    simulator: Simulator, safety: Safety, row: int, period: float, rows: Collection[int]
) -> bool:
    """Whether one more period changes neither the rule, the end of an episode nor the ``rows``.

    It raises `NotTraceable` if the step has no program.
    """
    size, rule = len(simulator.variables), safety.rule
    judged = [size] if rule is not None and "reward" in rule.names else []
    judged += range(size + 2, len(simulator.output_names))
    program = simulator.program().keeping([row, *sorted({*rows, *judged, size + 1} - {row})])
    if not _repeats(program, row, period, turning=1):
        return False
    if rule is None:
        return _repeats(safety.program(), row, period)
    name, graph = simulator.variables[row].name, Graph()
    inputs = {other: graph.input(int(other != name)) for other in rule.names}
    verdicts = [value_of(graph, part, inputs) for part in _comparisons(rule) if name in part.names]
    shifts = _shifts(graph, 0, period)
    return all(shifts[node] == 0 for node in verdicts)


def wraps_itself(simulator: Simulator, row: int, bounds: Mapping[int, tuple[float, float]]) -> bool:
    """Whether the starts, and all steps from within the ``bounds``, keep a row within its own."""
    program, (low, high) = simulator.program(), bounds[row]
    graph, slack = program.graph, _ROUNDING * (high - low)
    limits = {"input": bounds, "noise": dict(enumerate(v.bounds for v in simulator.noise or ()))}
    given = {
        number: Range(*own, False)
        for number, (op, _, index) in enumerate(graph.nodes)
        if (own := limits.get(op, {}).get(int(index) if op in limits else 0))
    }

    def images(tree: Tree, path: tuple[tuple[str, int, int, bool], ...]) -> Iterator[Range]:
        ranges = Ranges(graph, given)
        for answer in path:
            ranges.learn(*answer)
        if not isinstance(tree, Branch):
            yield from [ranges.of(tree.outputs[row])] if tree.tag >= 0 else ()
            return
        for holds, side in ((True, tree.holds), (False, tree.fails)):
            if ranges.answer(*tree[:3]) in (None, holds):
                yield from images(side, (*path, (*tree[:3], holds)))

    starts = [Range(x, x) for x in simulator.starts[:, row].tolist()]
    found = [*starts, *(image for tree in program.trees for image in images(tree, ()))]
    return all(low - slack <= image.low and image.high <= high + slack for image in found)


def _comparisons(rule: Expression) -> Iterator[Expression]:
    """The parts of a rule that compare numbers, within any words on logic or on the past."""
    if rule.op in (*COMPARISONS, ">", ">=", "!=", "name"):
        yield rule
    else:
        yield from (part for argument in rule.args for part in _comparisons(argument))


def _repeats(program: Program, row: int, period: float, turning: int = 0) -> bool:
    """The first ``turning`` outputs may move by whole periods, and nothing else may move."""
    shifts = _shifts(program.graph, row, period)
    for part in (part for tree in program.trees for part in parts(tree)):
        if isinstance(part, Branch):
            if shifts[part.left] != shifts[part.right]:
                return False
        elif any(shifts[node] != 0 for node in part.outputs[turning:]) or not all(
            _is_multiple(shifts[node], period) for node in part.outputs[:turning]
        ):
            return False
    return True


def _shifts(graph: Graph, row: int, period: float) -> list[float]:
    """How far each node moves when an input moves by the period. It is NaN if that varies."""
    shifts: list[float] = []
    for op, args, value in graph.nodes:
        moves, numbers = [shifts[arg] for arg in args], [graph.constant(arg) for arg in args]
        shift = math.nan
        if not any(moves):
            shift = period if op == "input" and value == row else 0.0
        elif op in ("+", "-"):
            shift = moves[0] + moves[1] * (1 if op == "+" else -1)
        elif op in ("neg", "float32", "below", "near"):
            shift = -moves[0] if op == "neg" else moves[0]
        elif op == "*" and (factor := numbers[0] or numbers[1]):
            shift = factor * sum(moves)
        elif op == "/" and numbers[1]:
            shift = moves[0] / numbers[1]
        elif op in _PERIODS or (op == "%" and numbers[1]):
            shift = 0.0 if _is_multiple(moves[0], _PERIODS.get(op) or numbers[1] or 1) else shift
        elif op in (*COMPARISONS, "min", "max") and moves[0] == moves[1]:
            shift = 0.0 if op in COMPARISONS else moves[0]
        elif op == "select" and moves[0] == 0 and moves[1] == moves[2]:
            shift = moves[1]
        shifts.append(shift)
    return shifts


def _is_multiple(shift: float, period: float) -> bool:
    turns = shift / period
    return math.isfinite(turns) and abs(turns - round(turns)) <= _ROUNDING * abs(round(turns))
