"""Traces the step of a compiled model, which gives the program that proofs run on."""

from collections.abc import Mapping

from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import Choice
from shieldgym.runtime.fingerprints import cache_key
from shieldgym.tracing.numba_code import as_symbols, on_symbols
from shieldgym.tracing.programs.conditions import value_of
from shieldgym.tracing.programs.program import Leaf, Program
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer

_KEPT = 16
_programs: dict[str, Program] = {}


def model_program(model: CompiledModel, with_reward: bool) -> Program:
    """The model's program. Without ``with_reward``, its reward is 0 and only the goal ends it."""
    if (code := cache_key(model.dynamics, model.cost, model.constants)) is None:
        return _read(model, with_reward)
    declared = model.variables, model.disturbances, model.action_names, model.goal, model.safe
    key = repr((code, declared, model.unsafe_penalty, with_reward))
    if (program := _programs.get(key)) is None:
        if len(_programs) >= _KEPT:
            _programs.clear()
        program = _programs[key] = _read(model, with_reward)
    return program


def _read(model: CompiledModel, with_reward: bool) -> Program:
    tracer = Tracer(compiled=True)
    graph, names = tracer.graph, [variable.name for variable in model.variables]
    state = tuple(Symbol(tracer, tracer.input(i), float) for i in range(len(names)))
    noise = []
    for i, variable in enumerate(model.disturbances):
        whole = isinstance(variable, Choice) and all(x % 1 == 0 for x in variable.values)
        noise.append(Symbol(tracer, tracer.noise(i, variable.bounds, whole), float))
    constants = as_symbols(tracer, model.constants)
    dynamics = on_symbols(tracer, model.dynamics)
    cost = on_symbols(tracer, model.cost) if with_reward else None

    def at_goal(nodes: Mapping[str, int]) -> int:
        goal = model.goal_condition
        return graph.number(0) if goal is None else value_of(graph, goal, nodes)

    def step(action: int) -> Leaf:
        chosen = Symbol.of(tracer, action)
        result = dynamics(state, chosen, tuple(noise), constants)
        if not isinstance(result, tuple) or len(result) != len(names):
            raise TypeError(f"dynamics must return a tuple of {len(names)} numbers")
        successor = tuple(Symbol.of(tracer, x).cast(float) for x in result)
        nodes = {name: x.node for name, x in zip(names, successor, strict=True)}
        if cost is None:
            return Leaf((*nodes.values(), graph.number(0), at_goal(nodes)))
        unsafe = 1.0 - Symbol(tracer, value_of(graph, model.safe_condition, nodes), float)
        paid = Symbol.of(tracer, cost(state, chosen, successor, constants))
        reward = 0.0 - paid
        if model.unsafe_penalty:
            reward -= model.unsafe_penalty * unsafe
        return Leaf((*nodes.values(), reward.node, graph.apply("max", unsafe.node, at_goal(nodes))))

    actions = range(len(model.action_names))
    trees = tuple(tracer.explore(lambda action=action: step(action)) for action in actions)  # type: ignore[misc]
    return tracer.program(trees, len(names), len(noise), len(names) + 2)
