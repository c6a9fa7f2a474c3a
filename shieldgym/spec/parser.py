"""The parser of expressions: Python's syntax for arithmetic and logic, and UPPAAL's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.spec.expression import BINDING, COMPARISONS, FUNCTIONS, Expression
from shieldgym.spec.tokens import MAX_LENGTH, Tokens
from shieldgym.spec.variables import Variable

MAX_NESTING = 100
MAX_POWER = 64

STEP_VARIABLES = (Variable("reward", "real"), Variable("terminated", "integer"))
_FUNCTION_SPELLINGS = {"arctan2": "atan2", "fabs": "abs", "minimum": "min", "maximum": "max"}


class UnknownVariable(ShieldGymError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def parse_condition(
    text: object, variables: Sequence[Variable], constants: Mapping[str, Any] | None = None
) -> Expression:
    """Parse something true or false. UPPAAL's leading ``A[]`` is allowed."""
    return Parser(Tokens(text, "expression"), variables, constants).whole_condition()


class Parser:
    """Reads expressions from ``tokens``. Constants are replaced by their numbers."""

    def __init__(
        self,
        tokens: Tokens,
        variables: Sequence[Variable] = (),
        constants: Mapping[str, Any] | None = None,
    ) -> None:
        self._tokens = tokens
        self._variables = {variable.name: variable for variable in variables}
        numbers = {k: v for k, v in (constants or {}).items() if isinstance(v, int | float)}
        self._constants = {"pi": math.pi, **numbers}
        self._nesting = 0

    def whole_condition(self) -> Expression:
        """Read all of the tokens, as something true or false."""
        if [self._tokens.peek(i).text for i in range(3)] == ["A", "[", "]"]:
            for _ in range(3):
                self._tokens.take()
        condition = self.expression()
        self._tokens.expect("", "Compare with '==', and join with 'and' or 'or'.")
        return self.storable(self.as_condition(condition))

    def constant(self) -> float:
        """Read arithmetic on numbers alone, such as ``-pi/2``."""
        return self._fold(self.expression(BINDING["+"]))

    def formula(self) -> Expression:
        """Read an expression whose value is a number."""
        return self.storable(self._as_number(self.expression()))

    def storable(self, expression: Expression) -> Expression:
        """Refuse an expression whose text is too long to be read back from a shield file."""
        if len(str(expression)) > MAX_LENGTH:
            raise self._tokens.error(f"written out, it is over {MAX_LENGTH:,} characters.")
        return expression

    def expression(self, binding: int = 0) -> Expression:
        """Read operations that bind at least as tightly as ``binding``."""
        self._nesting += 1
        self._check_depth(self._nesting // 2)
        left = self._operand()
        while (op := self._next_operator()) and BINDING[op] >= binding:
            if op in COMPARISONS:
                left = self._comparisons(left)
                continue
            self._tokens.take()
            if op == "**":
                left = self._power(left)
            else:
                convert = self.as_condition if op in ("and", "or") else self._as_number
                left = self._node(op, convert(left), convert(self.expression(BINDING[op] + 1)))
        left = left if binding else self._continued(left)
        self._nesting -= 1
        return left

    def _continued(self, left: Expression) -> Expression:
        """A hook for the parser of rules, to read operators that bind more loosely than ``or``."""
        return left

    def as_condition(self, expression: Expression) -> Expression:
        """A discrete variable counts as true when it is not 0."""
        if expression.is_condition:
            return expression
        if expression.op == "name" and self._variables[expression.name].discrete:
            return self._node("!=", expression, Expression("number"))
        raise self._tokens.error(
            f"{quoted(str(expression))} is a number, not a condition. Compare it, as in 'x < 1'."
        )

    def _as_number(self, expression: Expression) -> Expression:
        if expression.is_condition:
            raise self._tokens.error(f"{quoted(str(expression))} is a condition, not a number.")
        return expression

    def _next_operator(self) -> str:
        token = self._tokens.peek()
        return token.text if token.kind == "sign" and token.text in BINDING.keys() - {"not"} else ""

    def _comparisons(self, left: Expression) -> Expression:
        """``a < b <= c`` means ``a < b and b <= c``."""
        chain = None
        while (op := self._next_operator()) in COMPARISONS:
            self._tokens.take()
            right = self.expression(BINDING[op] + 1)
            link = self._node(op, self._comparand(left), self._comparand(right))
            chain, left = self._node("and", chain, link) if chain else link, right
        assert chain is not None
        return chain

    def _comparand(self, expression: Expression) -> Expression:
        """In a comparison, ``Stop`` is the location's number and ``true`` is 1."""
        if expression.op == "truth":
            return replace(expression, op="number")
        return (
            expression.args[1]
            if expression.name and expression.op == "=="
            else self._as_number(expression)
        )

    def _power(self, base: Expression) -> Expression:
        exponent = self._fold(self.expression(BINDING["neg"]))
        if abs(exponent) > MAX_POWER:
            raise self._tokens.error(f"the power {exponent:g} is past the limit of {MAX_POWER}.")
        return self._node("**", self._as_number(base), Expression("number", value=exponent))

    def _fold(self, expression: Expression) -> float:
        if expression.names:
            raise self._tokens.error(f"{quoted(str(expression))} must be a constant.")
        return self._number(self._as_number(expression)({})).value

    def _operand(self) -> Expression:
        tokens = self._tokens
        if tokens.accept("("):
            inner = self.expression()
            tokens.expect(")")
            return inner
        if tokens.accept("not"):
            return self._node("not", self.as_condition(self.expression(BINDING["not"])))
        if tokens.accept("+"):
            return self._as_number(self.expression(BINDING["neg"]))
        if tokens.accept("-"):
            inner = self._as_number(self.expression(BINDING["neg"]))
            return self._number(-inner.value) if inner.op == "number" else self._node("neg", inner)
        if tokens.peek().kind == "number":
            return self._number(float(tokens.take().text))
        if tokens.peek().kind != "name":
            return self._other_operand()
        if variable := self._variable_by_path():
            return Expression("name", name=variable)
        name = tokens.take().text.rpartition(".")[2]
        return self._call(name) if tokens.accept("(") else self._name(name)

    def _variable_by_path(self) -> str | None:
        """Read ``plant.x``, ``_x`` or ``pos[0]``, whose words joined with ``_`` name a variable.

        The variable's name may lack the first words. ``state[i]`` is the state's entry i.
        """
        peek, words, count = self._tokens.peek, list[str](), 0
        while not count or peek(count).text in ("[", "."):
            closes = count > 0 and peek(count).text == "["
            count += count > 0
            while True:
                if peek(count).kind in ("name", "number"):
                    words += [word.lstrip("_") for word in peek(count).text.split(".")]
                elif peek(count).text not in ("]", ",", "'", '"'):
                    return None
                count += 1
                if not closes or peek(count - 1).text == "]":
                    break
        last = peek().text.rpartition(".")[2]
        if peek(count).text == "(" or words[0] == "info" or (words == [last] and count == 1):
            return None
        names = ["_".join(words[first:]) for first in range(len(words))]
        if count == 1 and last in self._variables and names[0] not in self._variables:
            names.insert(-1, last)
        names += [name.removesuffix("_0") for name in names if count > 1]
        own = [name for name, v in self._variables.items() if v not in STEP_VARIABLES]
        if words[0] in ("state", "s") and len(words) == 2 and words[1].isdigit():
            names += own[int(words[1]) :][:1]
        found = next((name for name in names if name in self._variables), None)
        for _ in range(count if found else 0):
            self._tokens.take()
        return found

    def _other_operand(self) -> Expression:
        raise self._tokens.unexpected("a number, a name or '('")

    def _number(self, value: float) -> Expression:
        if not math.isfinite(value):
            raise self._tokens.error(f"a number comes out as {value}. Use a finite one.")
        return Expression("number", value=float(value))

    def _call(self, name: str) -> Expression:
        name = _FUNCTION_SPELLINGS.get(name, name)
        if name not in FUNCTIONS:
            return self._other_call(name)
        args = [self._as_number(self.expression())]
        while len(args) < FUNCTIONS[name].nin:
            self._tokens.expect(",", f"{name} takes {FUNCTIONS[name].nin} arguments.")
            args.append(self._as_number(self.expression()))
        call = self._node(name, *args)
        while name in ("min", "max") and self._tokens.accept(","):
            call = self._node(name, call, self._as_number(self.expression()))
        self._tokens.expect(")")
        return call

    def _other_call(self, name: str) -> Expression:
        raise unknown("function", name, FUNCTIONS)

    def _name(self, name: str) -> Expression:
        if name in self._variables:
            return Expression("name", name=name)
        owners = [variable for variable in self._variables.values() if name in variable.labels]
        if len({owner.labels.index(name) for owner in owners}) > 1 or (
            len(owners) > 1 and not self._in_comparison()
        ):
            raise self._tokens.error(
                f"{name!r} is a value of several variables. Compare one with a number, as in "
                f"'{owners[0].name} == {owners[0].labels.index(name)}'."
            )
        if owners:
            value = Expression("number", value=float(owners[0].labels.index(name)), name=name)
            value = value if len(owners) == 1 else replace(value, name="")
            return Expression("==", (Expression("name", name=owners[0].name), value), name=name)
        if name in self._constants:
            return self._number(self._constants[name])
        if name in ("true", "True", "false", "False"):
            return Expression("truth", value=float(name.lower() == "true"))
        labels = [label for variable in self._variables.values() for label in variable.labels]
        error = unknown("variable", name, [*self._variables, *labels, *self._constants])
        raise UnknownVariable(str(error), name)

    def _in_comparison(self) -> bool:
        return self._tokens.peek(-2).text in COMPARISONS or self._tokens.peek().text in COMPARISONS

    def _node(self, op: str, *args: Expression) -> Expression:
        node = Expression(op, args)
        self._check_depth(node.depth)
        return node

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise self._tokens.error(f"it is nested more than {MAX_NESTING} deep.")
