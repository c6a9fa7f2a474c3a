"""A problem's step as one program, from the grid's coordinates to the grid's coordinates."""

from dataclasses import dataclass

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.grids.problem import Problem
from shieldgym.shields.monitor import before
from shieldgym.spec.expression import ACTION, Expression
from shieldgym.tracing.programs.conditions import decide, value_of
from shieldgym.tracing.programs.program import (
    BAD,
    HARMLESS,
    UNKNOWN,
    Graph,
    Leaf,
    Program,
    Tree,
    branch,
)

ANY_VALUE = 1e100
"""An omitted variable takes every value up to this size at once."""

_BAD, _HARMLESS, _UNKNOWN = Leaf((), BAD), Leaf((), HARMLESS), Leaf((), UNKNOWN)

Names = dict[str, int]


def cell_program(problem: Problem, trust_domain: bool = True) -> Program:
    """Build the program. Its inputs are the axes of ``problem.grid``, then the omitted variables.

    A leaf's tag is twice the monitor's letter, plus 1 if the episode ends there. An unsafe step
    ends in `BAD`. After the actions' trees comes one that judges a state by itself. Unless the
    domain is trusted, a step that leaves it is unsafe.
    """
    builder = _Builder(problem, Graph(), trust_domain)
    actions = range(len(problem.spec.actions))
    trees = tuple(builder.tree(action) for action in [*actions, None])
    n_axes, n_noise = len(problem.grid.axes), len(problem.simulator.noise or ())
    return Program(builder.graph, trees, n_axes + len(problem.omitted), n_noise, n_axes)


def whole_box(problem: Problem) -> Floats:
    """``(n_inputs + n_noise, 2)`` bounds that span the omitted variables and the noise."""
    labels = {variable.name: len(variable.labels) for variable in problem.spec.variables}
    omitted = [
        (0, labels[n] - 1) if labels[n] else (-ANY_VALUE, ANY_VALUE) for n in problem.omitted
    ]
    noise = [variable.bounds for variable in problem.simulator.noise or ()]
    return np.array([(0, 0)] * len(problem.grid.axes) + omitted + noise, np.float64)


@dataclass(frozen=True)
class _Builder:
    problem: Problem
    graph: Graph
    trust_domain: bool

    def tree(self, action: int | None) -> Tree:
        names, goal = self._state(), self.problem.simulator.goal
        if action is None:
            inner = self._if_safe(self.problem.safety.on_states, names, _HARMLESS)
        else:
            state = [names[name] for name in self.problem.spec.names]
            inner = self.problem.simulator.program().call(
                action, self.graph, state, lambda outputs: self._after(action, state, outputs)
            )
            if goal is not None:  # A safe goal is absorbing.
                inner = decide(self.graph, goal, names, _HARMLESS, inner)
        return self._in_domain(names, inner, _HARMLESS)

    def _state(self) -> Names:
        problem, graph, transform = self.problem, self.graph, self.problem.spec.transform
        whole = {axis.name: axis.integer for axis in problem.grid.axes}
        discrete = {variable.name: variable.discrete for variable in problem.spec.variables}
        whole |= {name: discrete[name] for name in problem.omitted}
        names = {name: graph.input(i, whole[name]) for i, name in enumerate(whole)}
        inverse = transform.inverse if transform else {}
        return names | {name: value_of(graph, formula, names) for name, formula in inverse.items()}

    def _in_domain(self, names: Names, inner: Tree, beyond: Leaf) -> Tree:
        domain = self.problem.simulator.domain
        return inner if domain is None else decide(self.graph, domain, names, inner, beyond)

    def _if_safe(self, condition: Expression | None, names: Names, inner: Tree) -> Tree:
        graph = self.graph
        if condition is not None:
            return decide(graph, condition, names, inner, _BAD)
        state, zero = [names[name] for name in self.problem.spec.names], graph.number(0)
        return self.problem.safety.program().call(
            0, graph, state, lambda verdict: branch(graph, "<", zero, verdict[0], inner, _BAD)
        )

    def _after(self, action: int, state: list[int], outputs: tuple[int, ...]) -> Tree:
        problem, graph, spec = self.problem, self.graph, self.problem.spec
        reported = problem.simulator.output_names[len(state) :]
        names = dict(zip((*spec.names, *reported), outputs, strict=True))
        names |= dict(zip(map(before, spec.names), state, strict=True))
        names[ACTION] = graph.number(action)
        forward = spec.transform.forward if spec.transform else {}
        names |= {name: value_of(graph, formula, names) for name, formula in forward.items()}
        conditions = problem.monitor.conditions if problem.monitor else []

        def by_letter(bit: int, letter: int) -> Tree:
            if bit == len(conditions):
                return self._arrival(names, letter)
            sides = by_letter(bit + 1, letter | 1 << bit), by_letter(bit + 1, letter)
            return decide(graph, conditions[bit], names, *sides)

        return self._if_safe(problem.safety.expression, names, by_letter(0, 0))

    def _arrival(self, names: Names, letter: int) -> Tree:
        graph, axes = self.graph, self.problem.grid.axes
        point = tuple(names[axis.name] for axis in axes)
        going: Tree = Leaf(point, 2 * letter)
        for axis, node in zip(axes, point, strict=True):
            if axis.integer and not graph.whole[node]:
                going = branch(graph, "==", node, graph.apply("floor", node), going, _UNKNOWN)
        if not self.trust_domain:
            going = self._in_domain(names, going, _BAD)
        nowhere = (graph.number(0),) * len(axes)
        ended = Leaf(nowhere, 2 * letter + 1) if self.problem.monitor else _HARMLESS
        return branch(graph, "==", names["terminated"], graph.number(0), going, ended)
