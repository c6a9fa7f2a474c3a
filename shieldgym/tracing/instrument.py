"""Recompiles the user's functions, so that syntax which no object can overload calls a hook.

That is ``is``, f-strings, indexing a list, ``match``, ``try``, comprehensions and a few built-in
calls. The hooks are the methods of `SyntaxHooks`. Only the sandbox's copy gets the new code.
"""

import ast
import contextlib
import dis
import functools
import itertools
import linecache
import re
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from shieldgym.tracing.regions import with_regions

HOOKS = "__shieldgym__"
"""The built-in name under which instrumented code finds the hooks."""
OUR_MODULES = ("shieldgym.tracing.", "shieldgym.adapters.traced.")
_TEXT_CALLS = ("str", "repr", "format", "join")
_SEQUENCE_CALLS = ("list", "tuple", "set", "dict", "sorted", "reversed", "any", "all")
_CATCHES_NOTHING = re.compile(r"errstate\(|catch_warnings\(|no_grad\(|^open\(|lock$")
_PURE_CALL = re.compile(rf"abs|float|int|len|min|max|round|math\.\w+|{HOOKS}\.(entry|field|joined)")
_TYPE_TESTS = {"isinstance", "type", "hasattr", "getattr", "callable"}
_MARK = "<instrumented>"


def instrumented(code: CodeType, regions: bool = False) -> CodeType:
    """The code with hooks. It stays as it is if its source is missing or has been edited."""
    # Equal code may come from different files.
    return _instrumented(code, code.co_filename, regions)


def is_stand_in(value: Any) -> bool:
    """Whether it is one of the tracer's objects, such as a symbol."""
    return type(value).__module__.startswith(OUR_MODULES)


def unhooked_syntax(frame: FrameType) -> frozenset[str]:
    """Which of ``identity``, ``none`` and ``try`` a frame may apply to a stand-in unnoticed."""
    code = frame.f_code
    if HOOKS not in frame.f_builtins:  # The sandbox has not copied it, as with an enum's method.
        if not any(map(is_stand_in, frame.f_locals.values())):
            return frozenset()
        return _syntax(code) | ({"identity"} if _TYPE_TESTS & {*code.co_names} else set())
    is_marked = any(isinstance(last, str) and last == _MARK for last in code.co_consts[-1:])
    # The methods that Python writes for a dataclass have no source, and test no number.
    return frozenset() if is_marked or "__create_fn__" in code.co_qualname else _syntax(code)


@functools.lru_cache(maxsize=1024)
def _syntax(code: CodeType) -> frozenset[str]:
    found = set()
    for before, op in itertools.pairwise(dis.get_instructions(code)):
        with_none = before.opname == "LOAD_CONST" and before.argval is None
        if "_NONE" in op.opname or (op.opname == "IS_OP" and with_none):
            found.add("none")
        elif op.opname in ("IS_OP", "MATCH_CLASS"):
            found.add("identity")
        elif op.opname == "PUSH_EXC_INFO":
            found.add("try")
    return frozenset(found | ({"identity"} if "__class__" in code.co_names else set()))


@functools.lru_cache(maxsize=4096)
def _instrumented(code: CodeType, file: str, regions: bool) -> CodeType:
    source = "".join(linecache.getlines(file))
    # A notebook compiles each statement by itself, which gives slightly different code.
    for by_statement in (False, True):
        if (found := _versions(source, file, by_statement, regions).get(code)) is not None:
            return found
    return code


@functools.lru_cache(maxsize=64)
def _versions(
    source: str, file: str, by_statement: bool, regions: bool
) -> dict[CodeType, CodeType]:
    """The instrumented version of each function in a file, by its plain code."""
    versions: dict[CodeType, CodeType] = {}
    with contextlib.suppress(SyntaxError, ValueError):
        body = ast.parse(source).body
        for part in [[statement] for statement in body] if by_statement else [body]:
            module = ast.Module(part, [])
            plain = compile(module, file, "exec", dont_inherit=True)
            module = ast.fix_missing_locations(_Rewriter().visit(module))
            if regions:
                module = ast.fix_missing_locations(with_regions(module, HOOKS))
            versions |= _pairs(plain, _marked(compile(module, file, "exec", dont_inherit=True)))
    return versions


def _marked(code: CodeType) -> CodeType:
    constants = (_marked(x) if isinstance(x, CodeType) else x for x in code.co_consts)
    return code.replace(co_consts=(*constants, _MARK))


def _pairs(plain: CodeType, hooked: CodeType) -> Iterator[tuple[CodeType, CodeType]]:
    yield plain, hooked
    old, new = ([x for x in code.co_consts if isinstance(x, CodeType)] for code in (plain, hooked))
    for place in dict.fromkeys(map(_place, old)):
        before, after = ([x for x in own if _place(x) == place] for own in (old, new))
        # A region is a `lambda` too, so where there are regions, those are not told apart.
        if len(before) == len(after) and not (
            place[0] == "<lambda>" and "region" in hooked.co_names
        ):
            for pair in zip(before, after, strict=True):
                yield from _pairs(*pair)


def _place(code: CodeType) -> tuple[str, int, tuple[str, ...]]:
    return code.co_name, code.co_firstlineno, code.co_freevars


def _hook(name: str, at: ast.AST, *args: ast.expr) -> ast.expr:
    method = ast.Attribute(ast.Name(HOOKS, ast.Load()), name, ast.Load())
    return ast.copy_location(ast.Call(method, list(args), []), at)


class _Rewriter(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        """Children are rewritten first. A pattern allows no calls, so it is left alone."""
        if isinstance(node, ast.pattern):
            return node
        self.generic_visit(node)
        return getattr(self, f"_{type(node).__name__.lower()}", lambda same: same)(node)

    def _compare(self, node: ast.Compare) -> ast.expr:
        if not any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            return node
        if len(node.ops) > 1:
            return _hook("refuse", node, ast.Constant("a chain of comparisons with `is`"))
        test = _hook("identical", node, node.left, node.comparators[0])
        return test if isinstance(node.ops[0], ast.Is) else ast.UnaryOp(ast.Not(), test)

    def _attribute(self, node: ast.Attribute) -> ast.expr:
        reads_class = node.attr == "__class__" and isinstance(node.ctx, ast.Load)
        return _hook("type_of", node, node.value) if reads_class else node

    def _subscript(self, node: ast.Subscript) -> ast.expr:
        if isinstance(node.ctx, ast.Load) and not isinstance(node.slice, ast.Constant):
            return _hook("entry", node, node.value, node.slice)
        return node

    def _formattedvalue(self, node: ast.FormattedValue) -> ast.expr:
        style = node.format_spec or ast.Constant("")
        return _hook("field", node, node.value, ast.Constant(node.conversion), style)

    def _joinedstr(self, node: ast.JoinedStr) -> ast.expr:
        return _hook("joined", node, *node.values)

    def _binop(self, node: ast.BinOp) -> ast.expr:
        is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        if is_text and isinstance(node.op, ast.Mod):
            return _hook("percent", node, node.left, node.right)
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        if name in _TEXT_CALLS:
            node.func = _hook("text_function", node, node.func)
        elif name in _SEQUENCE_CALLS and isinstance(node.func, ast.Name):
            node.func = _hook("sequence_function", node, node.func)
        return node

    def _listcomp(self, node: ast.ListComp | ast.SetComp | ast.GeneratorExp) -> ast.expr:
        """Over an unknown sequence its result is unknown, provided that it has no other effect."""
        first = node.generators[0]
        body = (part for own in (node.elt, *first.ifs) for part in ast.walk(own))
        if len(node.generators) > 1 or any(map(_may_have_effect, body)):
            return node
        first.iter = _hook("iterated", first.iter, first.iter)
        return _hook("comprehended", node, node)

    _setcomp = _generatorexp = _listcomp

    def _match(self, node: ast.Match) -> ast.stmt:
        patterns = [part for case in node.cases for part in ast.walk(case.pattern)]
        if any(isinstance(part, ast.MatchClass | ast.MatchSingleton) for part in patterns):
            node.subject = _hook("matched_by_type", node, node.subject)
        else:
            node.subject = _hook("matched", node, node.subject)
        return node

    def _try(self, node: ast.Try | ast.TryStar) -> ast.stmt:
        if node.handlers or any(
            isinstance(part, ast.Return | ast.Break | ast.Continue)
            for statement in node.finalbody
            for part in ast.walk(statement)
        ):
            node.body = _catching(node.body)
        return node

    _trystar = _try

    def _with(self, node: ast.With) -> ast.stmt:
        if not all(_CATCHES_NOTHING.search(ast.unparse(x.context_expr)) for x in node.items):
            node.body = _catching(node.body)
        return node


def _may_have_effect(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return bool(node.keywords) or not _PURE_CALL.fullmatch(ast.unparse(node.func))
    return isinstance(node, ast.NamedExpr)


def _catching(body: list[ast.stmt]) -> list[ast.stmt]:
    block = ast.With([ast.withitem(_hook("catching", body[0]))], body)
    return [ast.copy_location(block, body[0])]
