"""Keeps the arguments of `synthesize` that later calls need too: `safe`, `simulate`, `state`.

A file records an expression or an attribute's name. Of a function it can only record that there
was one; the function itself stays with the shield for as long as the process lasts.
"""

from dataclasses import replace
from typing import Any, TypeVar

from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield
from shieldgym.shields.spec import ShieldSpec

Spec = TypeVar("Spec", bound=ShieldSpec)


def remember(spec: Spec, **arguments: Any) -> Spec:
    """A copy of the spec that records the arguments. Functions go beside its provenance."""
    functions = {name: value for name, value in arguments.items() if callable(value)}
    state = None if "state" in functions else arguments["state"]
    noted = spec.noting(functions=sorted(functions) or None, state=state)
    return replace(noted, functions=functions)


def recall(shield: Shield | None, name: str, given: Any) -> Any:
    """The ``given`` value of an argument; or else the one that made the shield, if any."""
    if given is not None or shield is None:
        return given
    if name in (shield.spec.provenance.functions or ()):
        if name not in shield.spec.functions:
            raise ShieldGymError(
                f"The shield was made with a function as `{name}`, which a file cannot hold. "
                f"Pass the same one as {name}=."
            )
        return shield.spec.functions[name]
    return shield.spec.provenance.state if name == "state" else None
