"""State-space transformations: a grid over other coordinates than the state's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from shieldgym.errors import ShieldGymError, unknown
from shieldgym.spec.expression import Expression
from shieldgym.spec.parser import Parser
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.variables import Variable, declare

Formulas = str | Mapping[str, str]


@dataclass(frozen=True)
class Transform:
    """The paper's f and its inverse, as expressions, so that a shield file can carry them.

    ``forward`` defines new variables from the state, and the grid may use them. ``inverse``
    gives back the state's variables that they replace::

        Transform("e = 9.81*p + v**2/2", inverse="p = (e - v**2/2) / 9.81")

    Several definitions are separated by commas, or given as a dict from name to expression.
    """

    forward: Formulas
    inverse: Formulas

    def bind(
        self, variables: Sequence[Variable], constants: Mapping[str, Any] | None = None
    ) -> "Mappings":
        """Parse both directions over a model's variables."""
        names = [variable.name for variable in variables]
        forward = _definitions(self.forward, variables, constants)
        if clash := forward.keys() & set(names):
            raise ShieldGymError(
                f"The transform defines {min(clash)!r}, which the state has. Use a new name."
            )
        outputs = declare([Variable(name, "real") for name in forward])
        inverse = _definitions(self.inverse, [*variables, *outputs], constants)
        for name, formula in inverse.items():
            if name not in names:
                raise unknown("variable of the inverse transform", name, names)
            if circular := formula.names & inverse.keys():
                raise ShieldGymError(
                    f"The inverse transform both defines and reads {min(circular)!r}. "
                    "Write it with the grid's variables alone."
                )
        return Mappings(forward, inverse)


@dataclass(frozen=True)
class Mappings:
    """A parsed `Transform`."""

    forward: Mapping[str, Expression]
    inverse: Mapping[str, Expression]

    @property
    def outputs(self) -> tuple[Variable, ...]:
        return tuple(Variable(name, "real") for name in self.forward)

    def text(self) -> dict[str, dict[str, str]]:
        """The arguments of an equal `Transform`."""
        sides = {"forward": self.forward, "inverse": self.inverse}
        return {side: {k: str(v) for k, v in sorted(sides[side].items())} for side in sides}


def _definitions(
    formulas: Formulas, variables: Sequence[Variable], constants: Mapping[str, Any] | None
) -> dict[str, Expression]:
    if callable(formulas):
        raise ShieldGymError(
            "A transform is saved inside the shield, so it cannot be a function. "
            "Write it as text, as in 'e = 9.81*p + v**2/2'."
        )
    texts = [f"{k} = {v}" for k, v in formulas.items()] if isinstance(formulas, Mapping) else None
    found: dict[str, Expression] = {}
    given: Sequence[object] = texts or [formulas]
    for text in given:
        tokens = Tokens(text, "transform")
        while not found or tokens.peek().kind != "end":
            if tokens.peek().kind != "name":
                raise tokens.unexpected("a name", "Write 'name = expression'.")
            name = tokens.take().text
            if name in found:
                raise tokens.error(f"{name} is defined twice. Remove one.")
            tokens.expect("=", "Write 'name = expression'.")
            found[name] = Parser(tokens, variables, constants).formula()
            if tokens.peek(1).kind != "number":
                tokens.accept(",", ";")
    return dict(sorted(found.items()))
