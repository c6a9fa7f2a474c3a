"""What a state is made of."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from shieldgym.errors import ShieldGymError, quoted

Kind = Literal["real", "integer", "location", "undeclared"]

RESERVED = frozenset({"and", "or", "not", "true", "false", "True", "False", "reward", "terminated"})


@dataclass(frozen=True)
class Variable:
    """One entry of a state. Build one with `real`, `integer` or `location`.

    ``low`` and ``high`` are the usual range, by which agents scale their observations. They do
    not limit the state.
    """

    name: str
    kind: Kind = "undeclared"
    low: float | None = None
    high: float | None = None
    labels: tuple[str, ...] = ()

    @classmethod
    def real(cls, name: str, low: float, high: float) -> "Variable":
        """A continuous variable that usually lies between ``low`` and ``high``."""
        return cls(name, "real", float(low), float(high))

    @classmethod
    def integer(cls, name: str, low: int, high: int) -> "Variable":
        """A whole number from ``low`` to ``high``, both included."""
        return cls(name, "integer", float(low), float(high))

    @classmethod
    def location(cls, name: str, labels: Sequence[str]) -> "Variable":
        """A discrete variable whose values 0, 1, ... are named by ``labels``."""
        return cls(name, "location", 0.0, len(labels) - 1.0, tuple(labels))

    @property
    def discrete(self) -> bool:
        """Whether the variable is known to take whole values only."""
        return self.kind in ("integer", "location")


def declare(variables: str | Sequence[str | Variable]) -> tuple[Variable, ...]:
    """Turn ``"x, v"``, a list of names or a list of variables into checked variables."""
    if isinstance(variables, str):
        variables = re.findall(r"[^\s,]+", variables)
    if not isinstance(variables, Iterable):
        raise ShieldGymError(f"Name the variables as in 'x,v', not as {quoted(variables)}.")
    declared = tuple(v if isinstance(v, Variable) else Variable(v) for v in variables)
    names = [variable.name for variable in declared]
    if not names:
        raise ShieldGymError("No variables are named. Name each entry of the state, as in 'x,v'.")
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in RESERVED:
            raise ShieldGymError(
                f"{quoted(name)} cannot name a variable. Use letters, digits and '_', and none of "
                f"{', '.join(sorted(RESERVED))}."
            )
        if names.count(name) > 1:
            raise ShieldGymError(f"The variable {name!r} is named twice. Rename one.")
    return declared


def describe_state(variables: Sequence[Variable], state: Sequence[float], digits: int = 6) -> str:
    """Write a state as it can be typed: ``v=0, p=5, location=InAir``. 17 digits are exact."""

    def entry(variable: Variable, value: float) -> str:
        if value in range(len(variable.labels)):
            return variable.labels[int(value)]
        return repr(value).removesuffix(".0") if digits >= 17 else f"{value:.{digits}g}"

    pairs = zip(variables, state, strict=True)
    return ", ".join(f"{variable.name}={entry(variable, float(x))}" for variable, x in pairs)
