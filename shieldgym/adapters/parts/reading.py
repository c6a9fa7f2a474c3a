"""Reads an environment as independent parts, each of which is an `Environment` of its own."""

from dataclasses import replace
from typing import Any, NamedTuple

from shieldgym.adapters.environment import Environment, read_environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.parts.part_program import PartTrees
from shieldgym.adapters.parts.simulators import SteppedPart, TracedPart
from shieldgym.adapters.parts.split import Group, Split
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.traced.declared_noise import declare
from shieldgym.adapters.traced.joint_trace import component_name
from shieldgym.adapters.traced.simulator import UNREAD, TracedSimulator
from shieldgym.models.noise import Choice
from shieldgym.spec.actions import MAX_ACTIONS
from shieldgym.spec.components import Components
from shieldgym.spec.expression import ACTION, Expression, all_of
from shieldgym.tracing.programs.program import Graph, NotTraceable, Program
from shieldgym.tracing.source_lines import definition


class Part(NamedTuple):
    environment: Environment
    """Its simulator is a `TracedPart`, and its rule is the part's share of the whole rule."""
    components: tuple[int, ...]
    key: Any
    """Equal for two parts only if one's shield, renamed, is a shield for the other."""


def read_whole(env: Env, options: ModelOptions, components: Components) -> Environment:
    """The environment with a few of its joint actions. A trace of it covers them all."""
    return read_environment(env, replace(options, actions=components.sample()))


def parts_of(whole: Environment, components: Components) -> list[Part]:
    """What `read_whole` gave, in parts. If it cannot be split, `NotTraceable` says why."""
    simulator, safety = whole.simulator, whole.safety
    if not isinstance(simulator, TracedSimulator):
        raise NotTraceable(whole.untraced or "its step is not plain Python")
    if safety.rule is None:
        raise NotTraceable("`safe` is a function, and only an expression has conjuncts")
    if ACTION in safety.rule.names or safety.info_names or safety.totals:
        raise NotTraceable("the rule reads the action, the info or a total, which all parts share")
    if not len(simulator.starts):
        raise NotTraceable("the environment does not show its state")
    split = Split(simulator, safety.rule)
    return [_part(whole, simulator, split.graph, group, components) for group in split.groups]


def _part(
    whole: Environment, joint: TracedSimulator, graph: Graph, group: Group, components: Components
) -> Part:
    drawn = joint.noise or ()
    places = {drawn[place].name: place for place in group.noise}
    which = tuple(i for i in range(len(components.sizes)) if component_name(i) in places)
    own, stepped = components.only(which), joint.stepped
    if not own.are_listed:
        names = ", ".join(joint.variables[row].name for row in group.variables)
        raise NotTraceable(
            f"{len(which)} components of the action bear on the same variables ({names}), and "
            f"together they make over {MAX_ACTIONS} actions"
        )
    columns = [places[component_name(i)] for i in which]
    rows = own.values(range(own.count)).tolist()
    built = PartTrees(graph, group, [dict(zip(columns, row, strict=True)) for row in rows])
    raw = {node: drawn[place] for node, place in built.noise.items()}
    declared = declare(built.graph, built.trees, raw, definition(stepped.core.step))
    size, noise = len(group.variables), tuple(declared.values())
    program = Program(built.graph, tuple(built.trees), size, len(raw), size + 2)
    program = program.keeping(range(size + 2), list(declared))
    is_whole = tuple((joint.whole or ())[row] for row in group.variables)
    rough = all(is_whole) and any(node.op == "near" for node in program.graph.nodes)
    if (rough or joint.may_draw_unseen) and all(isinstance(v, Choice) for v in noise):
        program, noise = replace(program, n_noise=len(noise) + 1), (*noise, UNREAD)
    simulator = TracedPart(SteppedPart(stepped, group.variables, which), program, noise, is_whole)
    rule = all_of(group.conjuncts)
    safety = Safety(rule, simulator.variables, simulator.actions.names)
    of_the_whole: dict[str, Any] = {"presets": {}, "transforms": {}, "with_all_axes": None}
    environment = replace(whole, simulator=simulator, safety=safety, **of_the_whole)
    # A monitor holds the names of its variables, so it cannot be shared.
    aliases = {} if safety.monitor else {v.name: str(i) for i, v in enumerate(simulator.variables)}
    unnamed = tuple(replace(variable, name="x") for variable in simulator.variables)
    key = program.key, noise, simulator.actions, unnamed, _renamed(rule, aliases)
    return Part(environment, which, key)


def _renamed(expression: Expression, names: dict[str, str]) -> Expression:
    name = names.get(expression.name, expression.name)
    return replace(expression, name=name, args=tuple(_renamed(x, names) for x in expression.args))
