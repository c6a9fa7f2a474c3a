"""Rewrites a function so that each of its regions can be run again by itself.

A region is the body of a ``for``, an entry of a comprehension, an ``if`` statement or a
conditional expression. It becomes a function of no arguments, which is passed to a hook. The
variables that it sets become cells, so all that it can change is reachable from that function.
"""

import ast
from collections.abc import Iterator
from typing import Any

_NAME = "__shieldgym_region__"
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TIED_TO_THE_FRAME = (ast.Return, ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr)
_TIED_TO_THE_FRAME += (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)  # type: ignore[assignment]
_TIED_TO_THE_FRAME += (ast.Import, ast.ImportFrom, ast.MatchMapping)  # type: ignore[assignment]
_READ_THE_FRAME = ("super", "locals", "vars", "dir")


def with_regions(module: ast.Module, hooks: str) -> ast.Module:
    """The module, with a call of ``hooks.region(function, repeats)`` in place of each region."""
    functions = [node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)]
    for function in functions:
        if not any(isinstance(node, ast.Global | ast.Nonlocal) for node in ast.walk(function)):
            _Regions(hooks).rewrite(function)
    return module


class _Regions(ast.NodeTransformer):
    def __init__(self, hooks: str) -> None:
        self._hooks = hooks

    def rewrite(self, function: ast.FunctionDef) -> None:
        block = ast.Module(function.body, [])
        function.body = self.generic_visit(block).body  # type: ignore[attr-defined]

    def visit(self, node: ast.AST) -> Any:
        """A region is judged as the user wrote it, before the regions within it are rewritten."""
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.pattern):
            return node
        if isinstance(node, ast.While):  # The tracer has to see its test in the loop's own frame.
            test, node.test = node.test, ast.Constant(True)
            self.generic_visit(node)
            node.test = test
        elif isinstance(node, ast.For) and _is_movable(node.body, ast.Break):
            self.generic_visit(node)
            node.body = self._block(node.body, repeats=True)
        elif isinstance(node, ast.If) and _is_movable([node], ast.Break, ast.Continue):
            raises = any(isinstance(part, ast.Raise) for part in ast.walk(node))
            self.generic_visit(node)
            return node if raises else self._block([node], repeats=False)
        elif _is_choice(node) and _is_movable([node]):
            return self._value(self.generic_visit(node), repeats=False)
        elif isinstance(node, _SCOPES[1:]) and _is_movable([node]):
            self.generic_visit(node)
            field = "value" if isinstance(node, ast.DictComp) else "elt"
            setattr(node, field, self._value(getattr(node, field), repeats=True))
        else:
            self.generic_visit(node)
        return node

    def _call(self, function: ast.expr, repeats: bool) -> ast.expr:
        hook = ast.Attribute(ast.Name(self._hooks, ast.Load()), "region", ast.Load())
        return ast.Call(hook, [function, ast.Constant(repeats)], [])

    def _value(self, node: Any, repeats: bool) -> ast.expr:
        function = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return ast.copy_location(self._call(ast.copy_location(function, node), repeats), node)

    def _block(self, body: list[ast.stmt], repeats: bool) -> list[ast.stmt]:
        """The assignment that never runs keeps the names local to the function around."""
        names = sorted({name for statement in body for name in _stored(statement)})
        declaration = f"nonlocal {', '.join(names)}" if names else "pass"
        binding = " = ".join([*names, "None"])
        text = f"if False: {binding}\ndef {_NAME}(): {declaration}"
        statements: list[Any] = ast.parse(text).body
        statements.append(ast.Expr(self._call(ast.Name(_NAME, ast.Load()), repeats)))
        for node in (node for statement in statements for node in ast.walk(statement)):
            ast.copy_location(node, body[0])
        statements[1].body += [_AsFunctionBody().visit(statement) for statement in body]
        return statements


class _AsFunctionBody(ast.NodeTransformer):
    """``continue`` becomes ``return``, and annotations go, which a nonlocal name may not have."""

    _loops = 0

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.FunctionDef | ast.expr):
            return node
        if isinstance(node, ast.Continue) and not self._loops:
            return ast.copy_location(ast.Return(None), node)
        if isinstance(node, ast.AnnAssign):
            plain = ast.Pass() if node.value is None else ast.Assign([node.target], node.value)
            return ast.copy_location(plain, node)
        if isinstance(node, ast.For | ast.While):
            node.orelse = [self.visit(statement) for statement in node.orelse]
            self._loops += 1
            node.body = [self.visit(statement) for statement in node.body]
            self._loops -= 1
            return node
        return self.generic_visit(node)


def _is_choice(node: ast.AST) -> bool:
    """Whether it is ``a if b else c``, ``and``, ``or``, or a call of `any` or `all`."""
    if isinstance(node, ast.Call):
        return any(getattr(part, "id", None) in ("any", "all") for part in ast.walk(node.func))
    return isinstance(node, ast.IfExp | ast.BoolOp)


def _is_movable(nodes: list[Any], *exits: type) -> bool:
    """Whether code does the same in a function of its own. ``exits`` must not leave it."""
    for part in (part for node in nodes for part in ast.walk(node)):
        if isinstance(part, _TIED_TO_THE_FRAME) or getattr(part, "id", None) in _READ_THE_FRAME:
            return False
    return not any(_leaves(node, exits) for node in nodes)


def _leaves(node: ast.AST, exits: tuple[type, ...]) -> bool:
    children = node.orelse if isinstance(node, ast.For | ast.While) else ast.iter_child_nodes(node)
    return isinstance(node, exits) or any(_leaves(child, exits) for child in children)


def _stored(node: ast.AST) -> Iterator[str]:
    """The local names that a statement sets or deletes."""
    if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    if isinstance(node, ast.ExceptHandler | ast.MatchAs | ast.MatchStar) and node.name:
        yield node.name
    if not isinstance(node, (ast.FunctionDef, *_SCOPES)):
        for child in ast.iter_child_nodes(node):
            yield from _stored(child)
