"""Finds by interval arithmetic how far each variable can go in a safe run."""

import contextlib

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Bools, Floats
from shieldgym.spec.expression import Expression
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.conditions import decide
from shieldgym.tracing.programs.program import BAD, Graph, Leaf, NotTraceable, Program, Tree

_FAR = 1e4


def find_constants(simulator: Simulator, safety: Safety, visited: Floats) -> Bools:
    """Which variables never change, such as a limit that the rule names.

    The runs have to agree, and so has the traced step. Without one, the rule has to name it.
    """
    constant = np.asarray(np.ptp(visited, axis=1) == 0)
    for row in np.flatnonzero(constant).tolist():
        try:
            constant[row] = simulator.program().keeping([row]).inputs_read() <= {row}
        except NotTraceable:
            variable, named = simulator.variables[row], safety.rule.names if safety.rule else ()
            constant[row] = variable.name in named and not variable.discrete
    return constant


def find_limits(
    simulator: Simulator, safety: Safety, visited: Floats, constant: Bools
) -> tuple[Floats, Floats]:
    """``(k, 2)`` bounds that the rule sets, and those that the step keeps to anyway.

    Each is infinite where none is known. They only guide a search: no guarantee rests on them.
    """
    scale = 1 + abs(visited).max(axis=1, keepdims=True)
    box = np.array([-_FAR, _FAR]) * scale
    for row, variable in enumerate(simulator.variables):
        if variable.labels:
            box[row] = 0, len(variable.labels) - 1
    box[constant] = visited[constant, :1]
    graph, size = Graph(), len(box)
    width = len(simulator.output_names)
    same = Leaf((*map(graph.input, range(size)), *[graph.number(0)] * (width - size)))
    staying = Program(graph, (same,), size, 0, width)
    ruled = _hull(simulator, staying, safety.on_states, box)
    kept = _hull(simulator, staying, simulator.domain, box)
    with contextlib.suppress(NotTraceable):
        noise = np.reshape(
            [variable.sweep()[[0, -1]] for variable in simulator.noise or ()], (-1, 2)
        )
        step, whole = simulator.program(), np.vstack([_meet(kept, box), noise])
        kept = _meet(kept, _hull(simulator, step, None, whole))
        ruled = _meet(ruled, _hull(simulator, step, safety.expression, whole))
    near = _FAR**0.75 * scale
    unknown = np.array([-np.inf, np.inf])
    return np.where(abs(ruled) < near, ruled, unknown), np.where(abs(kept) < near, kept, unknown)


def _meet(one: Floats, other: Floats) -> Floats:
    return np.column_stack([np.maximum(one, other)[:, 0], np.minimum(one, other)[:, 1]])


def _hull(simulator: Simulator, step: Program, condition: Expression | None, box: Floats) -> Floats:
    """The bounds of the successors of a box that meet a condition."""
    names = simulator.output_names
    graph, size = Graph(), len(simulator.variables)
    inputs = [graph.input(i) for i in range(size)]

    def judged(outputs: tuple[int, ...]) -> Tree:
        leaf, values = Leaf(outputs[:size]), dict(zip(names, outputs, strict=True))
        return leaf if condition is None else decide(graph, condition, values, leaf, Leaf((), BAD))

    trees = tuple(step.call(action, graph, inputs, judged) for action in range(len(step.trees)))
    program = Program(graph, trees, size, step.n_noise, size)
    images = [images_of(program, action, box[None]) for action in range(len(trees))]
    bounds = np.concatenate([own.bounds for own in images])
    if not len(bounds) or any(own.unknown[0] for own in images):
        return np.tile([-np.inf, np.inf], (size, 1))
    return np.column_stack([bounds[:, :, 0].min(axis=0), bounds[:, :, 1].max(axis=0)])
