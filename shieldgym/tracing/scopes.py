"""The sandbox's copies of the user's modules, whose names are copied as they are first read."""

from collections.abc import Callable
from typing import Any

from shieldgym.tracing.slots import ABSENT


class Scope(dict[str, Any]):
    """A module's globals."""

    read: Callable[[str], Any]

    def __missing__(self, name: str) -> Any:
        if (value := self.read(name)) is ABSENT:
            raise KeyError(name)
        self[name] = value
        return value

    def __contains__(self, name: Any) -> bool:
        return self.get(name, ABSENT) is not ABSENT

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default


class OwnModule:
    """A module, whose attributes are those of its `Scope`."""

    def __init__(self, scope: Scope) -> None:
        object.__setattr__(self, "_scope", scope)

    def __getattr__(self, name: str) -> Any:
        try:
            return self._scope[name]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self._scope[name] = value
