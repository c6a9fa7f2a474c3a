"""The source of a function: its syntax tree, its digest, and the names that it writes and reads."""

import ast
import dis
import functools
import hashlib
import linecache
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from shieldgym.adapters.inspection.references import names_in

MUTATORS = {"append", "appendleft", "extend", "insert", "add", "discard", "remove", "update"}
MUTATORS |= {"pop", "popleft", "clear", "setdefault", "sort", "reverse", "rotate", "fill", "put"}
"""Methods that change a container or an array in place."""
_NO_EFFECT = {"annotation", "returns", "ctx", "kind", "type_comment", "type_params", "name"}

Definition = ast.FunctionDef | ast.Lambda


def definitions(function: FunctionType) -> list[Definition]:
    """Its syntax tree in a list, which is empty if the source is not at hand."""
    code = function.__code__
    trees = _parsed(_source(code)).get((code.co_firstlineno, code.co_name), [])
    if len(trees) > 1:  # Of the lambdas on one line, it is the one whose body it computes.
        spans = set(code.co_positions())
        bodies = [(tree, tree.body) for tree in trees if isinstance(tree, ast.Lambda)]
        own = [
            t
            for t, x in bodies
            if (x.lineno, x.end_lineno, x.col_offset, x.end_col_offset) in spans
        ]
        return [*own[:1]]
    return trees


def code_digests(function: FunctionType) -> Iterator[str]:
    """Digests of its code, each after the name of its method, the most portable first.

    That of the source ignores comments and layout, and is the same for every version of Python.
    It is left out if the file has been edited since it was imported.
    """
    code = function.__code__
    if _essence(code) in _compiled(_source(code)) and (trees := definitions(function)):
        yield f"source:{_hash(_outline(trees))}"
    yield f"python{sys.version_info.major}.{sys.version_info.minor}:{_hash(_essence(code))}"


def written_names(functions: Iterable[FunctionType]) -> set[str]:
    """The attributes, globals and captured variables that some statement rebinds or changes."""
    names: set[str] = set()
    for function in functions:
        names |= _rebound(function.__code__)
        for tree in definitions(function):
            names.update(*map(_names_along, filter(None, map(changed_by, ast.walk(tree)))))
    return names


def read_names(functions: Iterable[FunctionType]) -> set[str]:
    """The names that are used for more than to change what they hold."""
    names: set[str] = set()
    for function in functions:
        if not (trees := definitions(function)):
            names |= names_in(function.__code__)
        nodes = [node for tree in trees for node in ast.walk(tree)]
        dropped = [node.value for node in nodes if isinstance(node, ast.Expr)]
        changes = [node for node in nodes if not isinstance(node, ast.Call) or node in dropped]
        targets = {id(part) for node in changes for part in chain(changed_by(node))}
        names.update(name_of(node) for node in nodes if id(node) not in targets)
    return names


def changed_by(node: ast.AST) -> ast.expr | None:
    """The expression that a node assigns to, or changes in place."""
    if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
        return node
    if isinstance(node, ast.AugAssign):
        return node.target
    if isinstance(node, ast.Call):
        if isinstance(node.func, ast.Attribute) and node.func.attr in MUTATORS:
            return node.func.value
        if name_of(node.func) in ("setattr", "copyto") and node.args:
            return node.args[0]
        return next((option.value for option in node.keywords if option.arg == "out"), None)
    return None


def chain(node: ast.AST | None) -> Iterator[ast.AST]:
    """For ``a.b[0].c``: itself, then ``a.b[0]``, ``a.b`` and ``a``."""
    while node is not None:
        yield node
        node = node.value if isinstance(node, ast.Attribute | ast.Subscript) else None


def name_of(node: ast.AST) -> str:
    """The name of a variable or an attribute, or a string itself. Anything else has none."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def _names_along(target: ast.expr) -> list[str]:
    """The last name in a target: ``b`` for ``a.b[0]``."""
    return [*filter(None, map(name_of, chain(target)))][:1]


def _source(code: CodeType) -> str:
    return "".join(linecache.getlines(code.co_filename))


@functools.lru_cache(maxsize=64)
def _parsed(source: str) -> dict[tuple[int, str], list[Definition]]:
    """A module's functions, by their first line and their name."""
    found: dict[tuple[int, str], list[Definition]] = {}
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return found
    for node in nodes:
        if isinstance(node, ast.Lambda):
            found.setdefault((node.lineno, "<lambda>"), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            found[min([node.lineno, *(x.lineno for x in node.decorator_list)]), node.name] = [node]
    return found


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> set[str]:
    try:
        return set(map(_essence, _nested(compile(source, "<source>", "exec", dont_inherit=True))))
    except (SyntaxError, ValueError):
        return set()


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _essence(value: Any) -> str:
    """Bytecode without its file and its line numbers."""
    if isinstance(value, CodeType):
        return repr((value.co_code, value.co_names, [*map(_essence, value.co_consts)]))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def _outline(node: Any) -> Any:
    """A syntax tree without its docstrings and annotations."""
    if isinstance(node, list):
        texts = [x for x in node if isinstance(x, ast.Expr) and isinstance(x.value, ast.Constant)]
        return [_outline(part) for part in node if part not in texts]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, x) for name, x in ast.iter_fields(node) if name not in _NO_EFFECT]
    return type(node).__name__, [(name, _outline(x)) for name, x in fields if x not in (None, [])]


def _hash(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


@functools.lru_cache(maxsize=1024)
def _rebound(code: CodeType) -> frozenset[str]:
    return frozenset(
        op.argval
        for own in _nested(code)
        for op in dis.get_instructions(own)
        if op.opname in ("STORE_ATTR", "STORE_GLOBAL")
        or (op.opname == "STORE_DEREF" and op.argval in code.co_freevars)
    )
