"""The arguments of a synthesis that everything later needs too: `safe`, `simulate` and `state`.

A file records an expression or an attribute's name. Of a function it can only record that there
was one; the function itself stays with the shield for as long as the process lasts.
"""

from typing import Any

from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield


def remember(**arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """What to add to a shield's provenance, and the functions to keep beside it."""
    functions = {name: value for name, value in arguments.items() if callable(value)}
    record: dict[str, Any] = {"functions": sorted(functions)} if functions else {}
    if arguments["state"] is not None and "state" not in functions:
        record["state"] = arguments["state"]
    return record, functions


def recall(shield: Shield | None, name: str, given: Any) -> Any:
    """The ``given`` value of an argument; or else the one that made the shield, if any."""
    if given is not None or shield is None:
        return given
    needed = shield.provenance.get("functions")
    if isinstance(needed, list) and name in needed:
        if name not in shield.frame.functions:
            raise ShieldGymError(
                f"The shield was made with a function as `{name}`, which a file cannot hold. "
                f"Pass the same one as {name}=."
            )
        return shield.frame.functions[name]
    return shield.provenance.get("state") if name == "state" else None
