"""States as text: ``v=0, p=5, location=InAir``."""

from collections.abc import Sequence

from shieldgym.errors import unknown
from shieldgym.spec.parser import Parser
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.variables import Variable


def parse_values(text: object, variables: Sequence[Variable]) -> dict[str, float]:
    """Parse values for some of ``variables``."""
    tokens = Tokens(text, "state")
    by_name = {variable.name: variable for variable in variables}
    closing = "}" if tokens.accept("{") else ")" if tokens.accept("(") else ""
    values: dict[str, float] = {}
    while not tokens.accept(closing):
        if tokens.peek().kind != "name":
            raise tokens.unexpected("a variable's name", "Write a state as 'x=0.5, v=1'.")
        name = tokens.take().text.rpartition(".")[2]
        if name not in by_name:
            raise unknown("variable", name, by_name)
        if name in values:
            raise tokens.error(f"{name} is given twice. Remove one.")
        if not tokens.accept("=", "==", ":"):
            raise tokens.unexpected("'='", "Write a state as 'x=0.5, v=1'.")
        values[name] = _value(tokens, by_name[name])
        if tokens.peek(1).kind != "number":
            tokens.accept(",", ";")
    tokens.expect("")
    return values


def _value(tokens: Tokens, variable: Variable) -> float:
    labels = {label: index for index, label in enumerate(variable.labels)}
    value = Parser(tokens, constants=labels).constant()
    if variable.discrete and value % 1:
        raise tokens.error(f"{variable.name} is discrete, so {value:g} is not one of its values.")
    if labels and value not in labels.values():
        raise unknown(f"value of {variable.name}", f"{value:g}", labels)
    return value
