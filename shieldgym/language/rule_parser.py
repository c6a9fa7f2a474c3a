"""The parser of safety rules: conditions that may also speak of the step and of the past."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.language.expression import ACTION, COMPARISONS, TEMPORAL, Expression
from shieldgym.language.parser import STEP_VARIABLES, Parser
from shieldgym.language.tokens import Tokens
from shieldgym.space.variables import Variable

_PAST_FORMS = {
    ("G", "always", "["): "A rule always has to hold, so for G p write just p",
    ("X", "next"): "For p implies X q, write prev(p) implies q",
    ("F", "eventually", "<"): "Give it a deadline: for q within 5 steps of p, write "
    "prev(prev(prev(prev(prev(p))))) implies once(q, 6); for q every 5 steps, not held(not q, 5)",
    ("U", "W", "until"): "For p U q, write not p implies once(q)",
}


def parse_rule(
    text: object,
    variables: Sequence[Variable],
    action_names: Sequence[str],
    constants: Mapping[str, Any] | None = None,
) -> Expression:
    """Parse what must hold after each step. A name of the model's own keeps its meaning."""
    return _RuleParser(
        Tokens(text, "expression"), variables, action_names, constants
    ).whole_condition()


class _RuleParser(Parser):
    def __init__(
        self,
        tokens: Tokens,
        variables: Sequence[Variable],
        action_names: Sequence[str],
        constants: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(tokens, (*variables, *STEP_VARIABLES), constants)
        self._actions = list(action_names)
        labels = [label for variable in variables for label in variable.labels]
        self._own = {*self._variables, *self._constants, *labels, "true", "True", "false", "False"}

    def expression(self, binding: int = 0) -> Expression:
        left, tokens = super().expression(binding), self._tokens
        if binding:
            return left
        if tokens.peek().text in ("U", "W", "until"):
            raise self._future(tokens.peek().text)
        if not tokens.accept("implies", "imply"):
            return left
        self._nesting += 1
        premise = self._node("not", self.as_condition(left))
        implication = self._node("or", premise, self.as_condition(self.expression()))
        self._nesting -= 1
        return replace(implication, value=1.0)

    def as_condition(self, expression: Expression) -> Expression:
        if expression.name == ACTION:
            raise self._tokens.error("compare the action with an index or a name: 'action == 1'.")
        return super().as_condition(expression)

    def _operand(self) -> Expression:
        first, second = self._tokens.peek().text, self._tokens.peek(1).text
        if first + second in ("[]", "<>"):
            raise self._future(first)
        if first == ">" and self._tokens.peek(-1).text == "-":
            raise self._tokens.error("write 'implies' in place of '->'.")
        return self._quoted_action() if first in ("'", '"') else super()._operand()

    def _quoted_action(self) -> Expression:
        opening = self._tokens.take()
        while self._tokens.peek().text not in (opening.text, ""):
            self._tokens.take()
        name = self._tokens.text[opening.start + 1 : self._tokens.peek().start]
        self._tokens.expect(opening.text)
        if name not in self._actions:
            raise unknown("action", name, self._actions)
        return Expression("number", value=float(self._actions.index(name)))

    def _name(self, name: str) -> Expression:
        has_action, peek = "action" not in self._own, self._tokens.peek
        beside = [(peek(-2), peek(-3)), (peek(), peek(1))]
        compared = any(op.text in COMPARISONS and other.text == "action" for op, other in beside)
        if has_action and name in self._actions and compared and name != "action":
            return Expression("number", value=float(self._actions.index(name)), name=name)
        if name in self._own:
            return super()._name(name)
        if name == "action":
            return Expression("name", name=ACTION)
        if has_action and name in self._actions:
            index = Expression("number", value=float(self._actions.index(name)), name=name)
            return self._node("==", Expression("name", name=ACTION), index)
        if name in ("G", "F", "X", "always", "eventually", "next") and peek().kind == "name":
            raise self._future(name)
        if has_action and compared:
            raise unknown("action", name, self._actions)
        return super()._name(name)

    def _comparisons(self, left: Expression) -> Expression:
        chain = super()._comparisons(left)
        for link in chain.conjuncts():
            for one, other in (link.args, link.args[::-1]) if link.op in ("==", "!=") else ():
                named = one.name == ACTION and other.op == "number"
                if named and other.value not in range(len(self._actions)):
                    raise self._tokens.error(
                        f"there is no action {other}. `action` is an index from 0 to "
                        f"{len(self._actions) - 1}, or a name such as '{self._actions[0]}'."
                    )
        return chain

    def _call(self, name: str) -> Expression:
        if any(name in words for words in _PAST_FORMS):
            raise self._future(name)
        if name not in TEMPORAL:
            return super()._call(name)
        first, tokens = self.expression(), self._tokens
        args = [self._changing(first) if name == "changed" else self.as_condition(first)]
        if name == "since":
            tokens.expect(",", "Write since(p, q).")
            args.append(self.as_condition(self.expression()))
        elif name == "held" or (name == "once" and tokens.peek().text == ","):
            tokens.expect(",", "Write held(p, k), for the last k steps.")
            if (steps := self.constant()) < 1 or steps % 1:
                raise tokens.error(f"{name} takes a whole number of steps from 1, not {steps:g}.")
            args.append(self._number(steps))
        tokens.expect(")")
        return self._node(name, *args)

    def _changing(self, subject: Expression) -> Expression:
        variable = self._variables.get(subject.name) if subject.op == "name" else None
        discrete = (
            variable is not None and variable.kind != "real" and variable not in STEP_VARIABLES
        )
        if not discrete and subject.name != ACTION:
            raise self._tokens.error(
                f"changed takes the action or a discrete variable, not {quoted(str(subject))}."
            )
        return subject

    def _future(self, word: str) -> ShieldGymError:
        form = next(form for words, form in _PAST_FORMS.items() if word in words)
        return self._tokens.error(f"a rule speaks of the past, and not of the future. {form}.")
