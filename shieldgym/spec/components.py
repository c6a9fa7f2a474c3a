"""The components of a `MultiDiscrete` or `MultiBinary` action, which may be too many to combine."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError
from shieldgym.spec.actions import MAX_ACTIONS, Actions, Space, action_name

_SAMPLES = 16


@dataclass(frozen=True)
class Components:
    """Component i takes ``sizes[i]`` values from ``starts[i]`` on.

    A joint action is known by its *number*, which is its place in `itertools.product`. Its
    *digits* count each component's value from 0.
    """

    sizes: tuple[int, ...]
    starts: tuple[int, ...]
    space: Space = "multidiscrete"

    def __post_init__(self) -> None:
        if len(self.sizes) != len(self.starts) or min(self.sizes, default=1) < 1:
            raise ShieldGymError(
                "Each component of an action needs a start and at least one value."
            )
        if self.count >= 2**63 or sum(self.sizes) > MAX_ACTIONS:
            raise ShieldGymError(
                f"An action of {len(self.sizes)} components is too large. They may have "
                f"{MAX_ACTIONS} values in all, and fewer than 2**63 combinations."
            )

    @classmethod
    def of(cls, space: spaces.Space[Any]) -> "Components | None":
        """None for a space of another kind."""
        if isinstance(space, spaces.MultiDiscrete):
            return cls(tuple(space.nvec.ravel().tolist()), tuple(space.start.ravel().tolist()))
        if isinstance(space, spaces.MultiBinary):
            size = math.prod(space.shape)
            return cls((2,) * size, (0,) * size, "multibinary")
        return None

    @property
    def count(self) -> int:
        """How many joint actions there are."""
        return math.prod(self.sizes)

    @property
    def are_listed(self) -> bool:
        """Whether a mask has a column for each joint action, and not one for each value."""
        return self.count <= MAX_ACTIONS

    def only(self, which: Sequence[int]) -> "Components":
        """Some of the components."""
        sizes, starts = (tuple(own[i] for i in which) for own in (self.sizes, self.starts))
        return Components(sizes, starts, self.space)

    def digits(self, numbers: Any) -> Ints:
        """``(..., components)`` digits of joint actions."""
        digits: Ints = np.asarray(numbers)[..., None] // self._strides % self._sizes
        return digits

    def numbers(self, digits: Any) -> Ints:
        """Undo `digits`."""
        numbers: Ints = np.asarray(digits, np.int64) @ self._strides
        return numbers

    def values(self, numbers: Any) -> Ints:
        """``(..., components)`` values of joint actions."""
        return self.digits(numbers) + np.array(self.starts, np.int64)

    def actions(self) -> Actions:
        """The columns of a mask. With no component, there is one action, which does nothing."""
        if not self.sizes:
            return Actions.named(["any"])
        ranges = [range(x, x + n) for x, n in zip(self.starts, self.sizes, strict=True)]
        if self.are_listed:
            joint = tuple(itertools.product(*ranges))
            return Actions(tuple(map(action_name, joint)), joint, self.space)
        pairs = tuple((i, value) for i, own in enumerate(ranges) for value in own)
        return ComponentActions(tuple(f"[{i}]={value}" for i, value in pairs), pairs, self.space)

    def sample(self) -> "SampledActions":
        """The least joint action, the greatest, and a few others."""
        drawn = np.random.default_rng(0).integers(self.count, size=_SAMPLES - 2).tolist()
        rows = tuple(
            map(tuple, self.values([*dict.fromkeys([0, self.count - 1, *drawn])]).tolist())
        )
        return SampledActions(tuple(map(action_name, rows)), rows, self.space)

    @cached_property
    def _sizes(self) -> Ints:
        return np.array(self.sizes, np.int64)

    @cached_property
    def _strides(self) -> Ints:
        return np.array([math.prod(self.sizes[i + 1 :]) for i in range(len(self.sizes))], np.int64)


class ComponentActions(Actions):
    """A column for each value of each component, which is how sb3-contrib masks such actions.

    Each of ``values`` is a component's index and one of its values.
    """

    @property
    def count(self) -> int:
        return math.prod(np.bincount([int(value[0]) for value in self.values]).tolist())

    def for_env(self, space: spaces.Space[Any]) -> list[Any]:
        raise ShieldGymError(
            f"This needs a list of all actions, but {space} has {self.count:,}, and the limit is "
            f"{MAX_ACTIONS}. Use ShieldWrapper, with a learner that takes such a space."
        )


class SampledActions(Actions):
    """A few joint actions to step with. A trace covers all of them, with a symbol a component."""


def unlisted_actions(space: spaces.Space[Any]) -> Actions | None:
    """The `ComponentActions` of a space, if it has too many joint actions to list."""
    components = Components.of(space)
    return None if components is None or components.are_listed else components.actions()
