"""The parser of safety rules: conditions that may also speak of the step and of the past."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.spec.expression import ACTION, COMPARISONS, FUNCTIONS, TOTAL, Expression
from shieldgym.spec.parser import STEP_VARIABLES, Parser
from shieldgym.spec.rules.info import info_name, is_info
from shieldgym.spec.rules.operators import OPERATORS
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.variables import Variable

_PAST_FORMS = {
    r"[FGX]*G[FGX]*|always|globally|\[\]": "A rule always has to hold, so for G p write just p.",
    r"[FGX]*X[FGX]*|next": "For p implies X q, write prev(p) implies q.",
    r"[FGX]*F[FGX]*|eventually|finally|<>": "F needs a deadline: for q within 5 steps of p, write "
    "not held(since(not q, p and not q), 6); for q in every 5 steps, not held(not q, 5).",
    r"U|W|until": "For p U q, write not p implies once(q).",
}
_FUTURE = re.compile("|".join(_PAST_FORMS))


def parse_rule(
    text: object,
    variables: Sequence[Variable],
    action_names: Sequence[str],
    constants: Mapping[str, Any] | None = None,
) -> Expression:
    """Parse what must hold after each step. A name of the model's own keeps its meaning."""
    tokens = Tokens(text, "expression")
    return _RuleParser(tokens, variables, action_names, constants).whole_condition()


def misleading_index(rule: Expression, action_names: Sequence[str]) -> int | None:
    """An index that the rule compares the action with, and that is the name of another action."""
    if rule.op in COMPARISONS and any(arg.name == ACTION for arg in rule.args):
        for index in (arg.value for arg in rule.args if arg.op == "number" and not arg.name):
            name = f"{index:g}"
            if name in action_names and action_names.index(name) != index:
                return int(index)
    found = (misleading_index(arg, action_names) for arg in rule.args)
    return next((index for index in found if index is not None), None)


class _RuleParser(Parser):
    def __init__(
        self,
        tokens: Tokens,
        variables: Sequence[Variable],
        action_names: Sequence[str],
        constants: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(tokens, (*variables, *STEP_VARIABLES), constants)
        labels = [label for variable in variables for label in variable.labels]
        self._own = {*self._variables, *self._constants, *labels, "true", "True", "false", "False"}
        self._actions = [] if "action" in self._own else list(action_names)

    def _continued(self, left: Expression) -> Expression:
        if _FUTURE.fullmatch(self._tokens.peek().text):
            raise self._future()
        if not self._tokens.accept("implies", "imply"):
            return left
        premise = self._node("not", self.as_condition(left))
        return replace(self._node("or", premise, self.as_condition(self.expression())), value=1.0)

    def _next_operator(self) -> str:
        if (pair := self._tokens.peek().text + self._tokens.peek(1).text) in ("->", "=>", "==>"):
            raise self._tokens.error(f"write 'implies' in place of '{pair}'.")
        return super()._next_operator()

    def as_condition(self, expression: Expression) -> Expression:
        if expression.name == ACTION:
            raise self._tokens.error("compare the action with an index or a name: 'action == 1'.")
        if expression.op == "name" and is_info(expression.name):
            return self._node("!=", expression, Expression("number"))
        return super().as_condition(expression)

    def _other_operand(self) -> Expression:
        tokens = self._tokens
        if _FUTURE.fullmatch(tokens.peek().text + tokens.peek(1).text):
            raise self._future()
        if tokens.peek().text not in ("'", '"') or not self._actions:
            return super()._other_operand()
        after_action, mark, name = self._is_action(-1, -2), tokens.peek().text, tokens.take_quoted()
        if not after_action and not self._is_action(0, 1):
            raise tokens.error("only an action's name goes in quotes, as in action == 'name'.")
        return replace(self._action_called(name), name=f"{mark}{name}{mark}")

    def _is_action(self, sign: int, word: int) -> bool:
        """Whether the tokens at these offsets are a comparison sign and the word ``action``."""
        peek = self._tokens.peek
        return (
            bool(self._actions) and peek(sign).text in COMPARISONS and peek(word).text == "action"
        )

    def _action_called(self, name: str) -> Expression:
        if name not in self._actions:
            raise unknown("action", name, self._actions)
        return Expression("number", value=float(self._actions.index(name)), name=name)

    def _name(self, name: str) -> Expression:
        compared, peek = self._is_action(-2, -3) or self._is_action(0, 1), self._tokens.peek
        if name == "info" and name not in self._own:
            return self._info()
        if name == "action" and self._actions:
            return Expression("name", name=ACTION)
        if compared and (name in self._actions or name not in self._own):
            return self._action_called(name)
        if name in self._own:
            return super()._name(name)
        if name in self._actions:
            return self._node("==", Expression("name", name=ACTION), self._action_called(name))
        is_prefix = peek().kind == "name" or peek().text in ("not", "[") or peek(2).kind == "name"
        if (_FUTURE.fullmatch(name) and is_prefix) or peek().text + peek(1).text == "<>":
            raise self._future()
        if name in OPERATORS:
            raise self._tokens.error(f"{name} takes brackets, as in {name}(...).")
        return super()._name(name)

    def _info(self) -> Expression:
        tokens, keys = self._tokens, list[str | int]()
        while tokens.accept("["):
            is_text = tokens.peek().text in ("'", '"')
            if not is_text and (not keys or tokens.peek().kind == "name"):
                raise tokens.error('put the key in quotes, as in info["cost"].')
            key = tokens.take_quoted() if is_text else self.constant()
            if not isinstance(key, str) and key % 1:
                raise tokens.error(f"an index is a whole number, not {key:g}.")
            keys.append(key if isinstance(key, str) else int(key))
            tokens.expect("]")
        if not keys:
            raise tokens.error('name one number of the info, as in info["cost"].')
        return Expression("name", name=info_name(keys))

    def _total(self) -> Expression:
        summed = self.expression()
        self._tokens.expect(")", "total takes one argument.")
        if summed.needs_monitor or summed.totals:
            raise self._tokens.error(
                f"total sums what one step gives, and {quoted(str(summed))} reads the action or "
                "the past. Report that in the info, and sum it from there."
            )
        return Expression(TOTAL, (summed,), name=f"{TOTAL}({summed})")

    def _comparisons(self, left: Expression) -> Expression:
        chain = super()._comparisons(left)
        for link in chain.conjuncts() if ACTION in chain.names else ():
            for one, other in (link.args, link.args[::-1]):
                if other.op == "number":
                    self._check_index(link.op, one, other)
        return chain

    def _check_index(self, op: str, one: Expression, number: Expression) -> None:
        names_action = number.name.strip("'\"") in self._actions
        if one.name != ACTION:
            if names_action and number.name not in self._own:
                raise self._tokens.error(f"compare {number} with `action` itself.")
        elif (number.name and not names_action) or (
            op in ("==", "!=") and number.value not in range(len(self._actions))
        ):
            raise self._tokens.error(
                f"there is no action {number}. `action` is an index from 0 to "
                f"{len(self._actions) - 1}, or a name such as '{self._actions[0]}'."
            )

    def _other_call(self, name: str) -> Expression:
        if _FUTURE.fullmatch(name):
            raise self._future()
        if name == TOTAL:
            return self._total()
        if name == "get":
            raise self._tokens.error('write info["cost"], and have every step report that key.')
        if name not in OPERATORS:
            raise unknown("function", name, [*FUNCTIONS, *OPERATORS, TOTAL])
        operator, tokens = OPERATORS[name], self._tokens
        args: list[Expression] = []
        for kind in operator.arguments:
            if kind == "optional steps" and tokens.peek().text != ",":
                break
            if args:
                tokens.expect(",", operator.usage)
            if kind == "condition":
                args.append(self.as_condition(self.expression()))
            elif kind == "discrete":
                args.append(self._discrete(name, self.expression()))
            else:
                args.append(self._steps(name))
        if tokens.peek().text == ",":
            raise tokens.error(f"{name} takes {len(args)} argument{'s' * (len(args) > 1)}.")
        tokens.expect(")")
        return self._node(name, *args)

    def _steps(self, name: str) -> Expression:
        if (steps := self.constant()) < 1 or steps % 1:
            raise self._tokens.error(f"{name} takes a whole number of steps from 1, not {steps:g}.")
        return self._number(steps)

    def _discrete(self, name: str, subject: Expression) -> Expression:
        variable = self._variables.get(subject.name) if subject.op == "name" else None
        discrete = variable and variable.kind != "real" and variable not in STEP_VARIABLES
        if not discrete and subject.name != ACTION:
            raise self._tokens.error(
                f"{name} takes the action or a discrete variable, not {quoted(str(subject))}."
            )
        return subject

    def _future(self) -> ShieldGymError:
        """The error for a future-time formula. It gives the past-time form of each operator."""
        words = set(re.findall(r"\w+|\[\]|<>", self._tokens.text.replace("[ ]", "[]"))) - self._own
        forms = [
            form
            for pattern, form in _PAST_FORMS.items()
            if any(re.fullmatch(pattern, word) for word in words)
        ]
        problem = "a rule speaks of the past, and not of the future."
        return self._tokens.error(" ".join([problem, *(forms or _PAST_FORMS.values())]))
