"""The environment's step together with the rule, as one program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.commanded import Commanded
from shieldgym.adapters.environment import read_environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.traced.simulator import TracedSimulator
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import has_disturbance
from shieldgym.predictive.simulation import Simulation
from shieldgym.spec.expression import Expression
from shieldgym.spec.variables import Variable
from shieldgym.tracing.programs.conditions import decide, value_of
from shieldgym.tracing.programs.program import BAD, Graph, Leaf, NotTraceable, Program, Tree


class JudgedStep(NamedTuple):
    """A traced step whose first variables are ``names``, and the rule on it."""

    simulator: TracedSimulator
    rule: Expression
    names: Sequence[str]

    def with_verdict(self) -> Program:
        """Its outputs are the state, ``terminated``, and 1 if the step keeps the rule."""

        def then(graph: Graph, kept: tuple[int, ...], values: dict[str, int]) -> Tree:
            return Leaf((*kept, value_of(graph, self.rule, values)))

        return self._program(then, 2)

    def where_safe(self) -> Program:
        """Its outputs are the state and ``terminated``. An unsafe step ends in `BAD`."""

        def then(graph: Graph, kept: tuple[int, ...], values: dict[str, int]) -> Tree:
            return decide(graph, self.rule, values, Leaf(kept), Leaf((), BAD))

        return self._program(then, 1)

    def _program(self, then: Callable[..., Tree], more: int) -> Program:
        step, names, graph = self.simulator.program(), self.names, Graph()
        inputs = [graph.input(i) for i in range(step.n_inputs)]
        of_step = ("reward", "terminated", *self.simulator.info_names)

        def judged(outputs: tuple[int, ...]) -> Tree:
            values = dict(zip(names, outputs, strict=False))
            values |= dict(zip(of_step, outputs[step.n_inputs :], strict=True))
            return then(graph, (*outputs[: len(names)], values["terminated"]), values)

        trees = tuple(step.call(a, graph, inputs, judged) for a in range(len(step.trees)))
        return Program(graph, trees, step.n_inputs, step.n_noise, len(names) + more)


def plain_step(
    env: Env, simulation: Simulation, dtype: Any = None, joined: bool = False
) -> JudgedStep:
    """For a step in Python. The point of a `Box`, as a ``dtype``, follows the state as an input."""
    controls, variables, source = simulation.controls, simulation.spec.variables, simulation.source
    rule = traceable_rule(simulation)
    if controls.listed:
        picked = controls.actions.values if controls.actions.space == "box" else None
        options = ModelOptions(variables, actions=picked, state=source, joined=joined)
    else:
        commands = [Variable(f"command_{i}_") for i in range(controls.size)]
        state = (*(f"inner.{path}" for path in state_paths(source)), "command")
        options = ModelOptions((*variables, *commands), state=state, joined=joined)
        env = Commanded(private_copy(env.unwrapped), dtype or controls.space.dtype)
    return judged_step(env, options, rule, simulation)


def state_paths(source: StateSource) -> Sequence[str]:
    assert not callable(source)
    return ["state"] if source is None else [source] if isinstance(source, str) else source


def traceable_rule(simulation: Simulation) -> Expression:
    """The rule. It raises `NotTraceable` if a program of one step cannot stand for the twin."""
    if (rule := simulation.step_judge.safety.rule) is None or simulation.step_judge.remembers:
        raise NotTraceable("the rule is a function, or speaks of the past")
    if not simulation.twin.is_bare or callable(simulation.source):
        raise NotTraceable("a wrapper changes the steps, or the state is given by a function")
    return rule


def judged_step(
    env: Env, options: ModelOptions, rule: Expression, simulation: Simulation
) -> JudgedStep:
    """Trace an environment whose first variables are those of the simulation."""
    try:
        with np.errstate(all="ignore"):
            environment = read_environment(env, options, rule)
    except ShieldGymError as error:
        raise NotTraceable("the state cannot be set") from error
    if not isinstance(simulator := environment.simulator, TracedSimulator):
        raise NotTraceable(environment.untraced or "its model is a table, or is compiled already")
    if has_disturbance(simulator.noise or ()):
        raise NotTraceable("it reads a series or a parameter, whose range nothing would check")
    return JudgedStep(simulator, rule, simulation.spec.names)
