"""Gymnasium's `EnvSpec` for a shielded environment: making it again must not lose the shield."""

import copy
import dataclasses
import warnings
from typing import Any, Self

from gymnasium.envs.registration import EnvSpec

from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.shields.base import Shield


class _Recast(EnvSpec):
    @classmethod
    def of(cls, spec: EnvSpec) -> Self:
        twin = object.__new__(cls)
        vars(twin).update(vars(spec))
        return twin

    def _plain(self) -> EnvSpec:
        twin = object.__new__(EnvSpec)
        vars(twin).update(vars(self))
        return twin


class ShieldedSpec(_Recast):
    """Its JSON holds the whole of a shield that was given as an object, as its file would."""

    def to_json(self) -> str:
        plain = self._plain()
        plain.additional_wrappers = tuple(
            dataclasses.replace(wrapper, kwargs=wrapper.kwargs and _as_data(wrapper.kwargs))
            for wrapper in self.additional_wrappers
        )
        return plain.to_json()


class _NotData(ShieldGymError, ValueError):
    """Gymnasium raises a ValueError for a spec that it cannot write."""


def _as_data(kwargs: dict[str, Any]) -> dict[str, Any]:
    for name, value in kwargs.items():
        if callable(value):
            raise _NotData(
                f"A spec cannot be written as JSON, since a wrapper's `{name}` is a function. "
                "Give a name in its place, or pickle the spec."
            )
    return {key: x.document() if isinstance(x, Shield) else x for key, x in kwargs.items()}


class UnshieldedSpec(_Recast):
    """The spec of what is under a vector's shield. It may be read, but not quietly made again."""

    def __deepcopy__(self, memo: dict[int, Any]) -> EnvSpec:
        """``gym.make_vec`` begins with this."""
        return copy.deepcopy(self._plain(), memo)

    def to_json(self) -> str:
        return self._plain().to_json()

    def _plain(self) -> EnvSpec:
        warnings.warn(
            "A vector environment's spec records no wrapper, so what gym.make_vec makes of it has "
            "no shield. Put ShieldVectorWrapper around that too.",
            ShieldGymWarning,
            stacklevel=3,
        )
        return super()._plain()
