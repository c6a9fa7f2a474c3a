"""Reads from the source what code may do, where it cannot be traced or must not be run."""

import ast
import functools
import re
from collections.abc import Collection, Iterator
from types import FunctionType
from typing import Any

import gymnasium as gym

from shieldgym.adapters.inspection.references import Reach, names_in
from shieldgym.adapters.inspection.source import (
    Definition,
    chain,
    changed_by,
    definitions,
    name_of,
    read_names,
    written_names,
)

_DRAWING = re.compile(r"render|draw|display|show|view|plot|pygame|print|sleep|tick", re.IGNORECASE)
"""What functions are called that only show an environment."""
_GRAPHICS = re.compile(r"\b(pygame|plt|cv2|viewer)\b|\.render\(")
DRAWING_METHOD = re.compile(r"render|^_?(draw|display|show|plot)(_(frame|window|screen|scene))?$")
_PURE = re.compile(r"(np|math)\.|(abs|bool|dict|float|int|len|max|min|round|sum)$")
_WAYS_INWARD = frozenset({"env", "unwrapped", "get_wrapper_attr"})
_HOOKS = ("step", "observation", "reward")
_LOOPS = (ast.For, ast.While, ast.ListComp, ast.GeneratorExp)


def own_code(layer: Any, entries: Collection[str] = _HOOKS) -> Reach:
    """What one layer reaches, short of the layers inside it."""
    return Reach([((), layer)], entries, skipped=("env", "render"))


def may_change_step(wrapper: Any, shares_observation: bool) -> bool:
    """Whether a wrapper may change an action, the number of steps, or the environment inside it.

    If the environment ``shares_observation`` with its own attributes, to edit that is to edit it.
    """
    if isinstance(wrapper, gym.ActionWrapper):
        return True
    reach, core = own_code(wrapper), wrapper.unwrapped
    inward = {f.path[-1] for f in reach.found if f.reference.value is core} | _WAYS_INWARD
    if "set_wrapper_attr" in reach.names:
        return True
    if not all(map(definitions, reach.functions)):
        used = {"step", *inward} if shares_observation else inward
        return any(used & names_in(function.__code__) for function in reach.functions)
    trees = [tree for function in reach.functions for tree in definitions(function)]
    handed_on = any(_hands_on(tree, inward) for tree in trees)
    return not all(map(_passes_action_on, trees)) or any(
        _writes_inward(tree, core, inward, shares_observation, handed_on) for tree in trees
    )


def attributes_assigned_by(wrapper: Any) -> set[str]:
    """The attributes that a wrapper gains only once it is reset or stepped."""
    functions = own_code(wrapper, (*_HOOKS, "action", "reset")).functions
    nodes = (node for f in functions for tree in definitions(f) for node in ast.walk(tree))
    targets = (changed_by(node) for node in nodes)
    return {x.attr for x in targets if isinstance(x, ast.Attribute) and name_of(x.value) == "self"}


def overrides_dynamics(model: Any) -> bool:
    """Whether a compiled model's own `step` may do more than call the one that it overrides."""
    functions = own_code(model, ("step",)).functions
    trees = [tree for function in functions for tree in definitions(function)]
    changes_state = bool({"state", "constants"} & written_names(functions))
    return changes_state or not all(map(_passes_action_on, trees))


def only_reported(functions: Collection[FunctionType], reward_is_judged: bool) -> set[str]:
    """The names that feed only the observation, ``truncated``, the info or an unjudged reward."""
    places = (0, 3, 4) if reward_is_judged else (0, 1, 3, 4)
    reported: set[str] = set()
    used: set[str] = set()
    for function in functions:
        if not (trees := definitions(function)):
            used |= names_in(function.__code__)
        for tree in trees:
            idle = _feeding_only(tree, places) if function.__name__ == "step" else set()
            for node in ast.walk(tree):
                (reported if id(node) in idle else used).add(name_of(node))
    return reported - used


def _feeding_only(tree: Definition, places: Collection[int]) -> set[int]:
    """The ids of the expressions that flow only into these places of the five returned values."""
    nodes, idle = list(ast.walk(tree)), set[int]()

    def add(node: ast.AST) -> None:
        if not isinstance(node, ast.Call) or _PURE.match(ast.unparse(node.func)):
            idle.add(id(node))
            for part in ast.iter_child_nodes(node):
                add(part)

    for node in nodes:
        values = getattr(node.value, "elts", ()) if isinstance(node, ast.Return) else ()
        for place in places if len(values) == 5 else ():
            add(values[place])
    loads = [x for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Load)]
    assignments = [node for node in nodes if isinstance(node, ast.Assign | ast.AugAssign)]
    for node in sorted(assignments, key=lambda node: -node.lineno):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        names = {target.id if isinstance(target, ast.Name) else "" for target in targets}
        if "" not in names and all(id(load) in idle for load in loads if load.id in names):
            add(node.value)
    return idle


def physics_read_render_mode(core: Any) -> bool:
    """Whether a layer uses ``render_mode`` for more than to decide whether to draw."""
    if any(callable(value) for value in vars(core).values()):
        return _physics_read_render_mode(core)
    kind: Any = type(core)
    return _class_reads_render_mode(kind)


@functools.lru_cache(maxsize=256)
def _class_reads_render_mode(kind: type) -> bool:
    return _physics_read_render_mode(kind)


def _physics_read_render_mode(core: Any) -> bool:
    drawing = {name for name in dir(core) if DRAWING_METHOD.search(name)} - {"render_mode"}
    step = Reach(
        [((), core)],
        (*_HOOKS, "action", "reset", "simulate_from", "simulate_from_batch"),
        skipped={*drawing, "env"},
    )
    users = [f for f in step.functions if "render_mode" in names_in(f.__code__)]
    if not users:
        return False
    methods = {name for name in drawing & step.names if callable(getattr(core, name, None))}
    drawn = written_names(Reach([((), core)], methods, skipped=()).functions)
    held = {f.path[-1] for f in step.found if isinstance(f.reference.value, int | float)}
    if drawn & (held | {"state", "s"}) & read_names(step.functions):
        return True
    return not all(map(_only_decides_to_draw, users))


def _only_decides_to_draw(function: FunctionType) -> bool:
    nodes = [node for tree in definitions(function) for node in ast.walk(tree)]
    tests = [node.test for node in nodes if isinstance(node, ast.If) and _only_draws(node)]
    harmless = {id(part) for test in tests for part in ast.walk(test)}
    uses = [node for node in nodes if name_of(node) == "render_mode"]
    return bool(nodes) and all(id(node) in harmless for node in uses)


def _only_draws(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.If):
        return all(map(_only_draws, statement.body + statement.orelse))
    if not isinstance(statement, ast.Expr) or not isinstance(statement.value, ast.Call):
        return isinstance(statement, ast.Pass) or bool(_GRAPHICS.search(ast.unparse(statement)))
    return bool(_DRAWING.search(ast.unparse(statement.value)))


def _inner_steps(tree: ast.AST) -> list[ast.Call]:
    """The calls such as ``self.env.step(...)`` and ``super().step(...)``."""
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and isinstance(node.func, ast.Attribute)
        and node.func.attr == "step"
        and re.search(r"\b(env|unwrapped|super)\b|^[A-Z]", ast.unparse(node.func.value))
    ]


def _passes_action_on(tree: Definition) -> bool:
    """Whether a `step` makes one inner step with its own action, and other functions make none."""
    calls = _inner_steps(tree)
    if not isinstance(tree, ast.FunctionDef) or tree.name != "step" or len(tree.args.args) < 2:
        return not calls
    if len(calls) != 1:
        return False
    action, nodes = tree.args.args[1].arg, list(ast.walk(tree))
    given = [*calls[0].args, *(option.value for option in calls[0].keywords)]
    rebound = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    changed = [part for node in nodes for part in chain(changed_by(node))]
    optional = [node for node in nodes if isinstance(node, (*_LOOPS, ast.If, ast.IfExp))]
    returns = [node for node in nodes if isinstance(node, ast.Return)]
    return (
        bool(given)
        and isinstance(given[-1], ast.Name)
        and given[-1].id == action
        and not any(isinstance(x, ast.Name) and x.id == action for x in rebound + changed)
        and not any(map(_inner_steps, optional))
        and all((node.end_lineno or 0) >= calls[0].lineno for node in returns)
    )


def _is_inside(node: ast.AST | None, names: Collection[str]) -> bool:
    """Whether an expression is a part of something with one of these names, and no copy of it."""
    *_, root = parts = [*chain(node)] or [ast.Pass()]
    if isinstance(root, ast.Call) and name_of(root.func) in ("get_wrapper_attr", "getattr"):
        return any(name_of(part) in names for part in ast.walk(root))
    if isinstance(root, ast.Call) and name_of(root.func) in ("asarray", "ravel", "reshape", "view"):
        return any(_is_inside(part, names) for part in (root.func, *root.args))
    if isinstance(root, ast.Tuple):
        return any(_is_inside(part, names) for part in root.elts)
    return any(isinstance(x, ast.Name | ast.Attribute) and name_of(x) in names for x in parts)


def _hands_on(tree: Definition, inward: Collection[str]) -> bool:
    """Whether it gives a part of the environment to another function, which may then change it."""
    names = _aliases(tree, set(inward), False)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return any(_is_inside(argument, names) for call in calls for argument in call.args)


def _aliases(tree: Definition, names: set[str], shares_observation: bool) -> set[str]:
    """``names``, and the variables that are assigned a part of what they name."""
    steps = _inner_steps(tree) if shares_observation else []
    for node in [*ast.walk(tree)] * 2:
        if isinstance(node, ast.Assign) and node.value in steps:
            firsts = (x.elts[0] if isinstance(x, ast.Tuple) else x for x in node.targets)
            names.update(map(name_of, firsts))
        elif isinstance(node, ast.Assign) and _is_inside(node.value, names):
            names.update(name_of(x) for target in node.targets for x in _unpacked(target))
    return names - {""}


def _unpacked(target: ast.expr) -> Iterator[ast.expr]:
    yield from target.elts if isinstance(target, ast.Tuple) else [target]


def _writes_inward(
    tree: Definition, core: Any, inward: Collection[str], shares_observation: bool, handed_on: bool
) -> bool:
    names, own = set(inward), getattr(tree, "name", "")
    if own not in ("step", "reward") and (shares_observation or (handed_on and own not in _HOOKS)):
        names |= {argument.arg for argument in tree.args.args} - {"self"}
    names = _aliases(tree, names, shares_observation)
    for node in ast.walk(tree):
        target = changed_by(node)
        if target is node and isinstance(node, ast.Attribute | ast.Subscript):
            target = node.value  # To rebind an alias changes nothing that it stood for.
        if _is_inside(target, names):
            return True
        if isinstance(node, ast.Call) and _is_inside(node.func, names):
            method = name_of(node.func)
            if method not in ("step", "render") and _method_writes(core, method):
                return True
    return False


def _method_writes(core: Any, method: str) -> bool:
    reach = Reach([((), core)], [method], lambda found, named: named or len(found.path) == 1)
    return bool(written_names(reach.functions) & {found.path[-1] for found in reach.found})
