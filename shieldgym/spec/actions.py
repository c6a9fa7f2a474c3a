"""The finite set of actions that a shield speaks of, and what each means to the environment."""

import contextlib
import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.spec.action_ranges import ActionRanges

MAX_ACTIONS = 4096

Space = Literal["discrete", "multidiscrete", "multibinary", "box"]


@dataclass(frozen=True)
class Actions:
    """Column i of every mask is the action called ``names[i]``, which is ``values[i]``.

    A value is a flat tuple: one number for `Discrete`, one a component for the other spaces.
    """

    names: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]
    space: Space = "discrete"
    ranges: ActionRanges | None = None
    """If set, each column is a whole range of a `Box`, and its value is the middle of that."""

    def __post_init__(self) -> None:
        _check_count(len(self.values))
        if len(self.names) != len(self.values):
            raise ShieldGymError(
                f"There are {len(self.names)} action names for {len(self.values)} actions. "
                "Give one name for each."
            )
        if len(set(self.values)) < len(self.values) or len(set(map(len, self.values))) > 1:
            raise ShieldGymError(
                "The actions must all differ, and all have the same size, but they are "
                f"{quoted(self.values)}."
            )
        if self.ranges is not None and (self.space, self.values) != ("box", _middles(self.ranges)):
            raise ShieldGymError("The value of each range of a Box's actions must be its middle.")

    @classmethod
    def named(cls, names: Sequence[str], start: int = 0) -> "Actions":
        """The actions of ``Discrete(len(names), start=start)``."""
        return cls(tuple(names), tuple((start + i,) for i in range(len(names))))

    @classmethod
    def of(cls, space: spaces.Space[Any], picked: Any = None, names: Any = None) -> "Actions":
        """The actions of a Gymnasium space: for a `Box`, the ``picked`` ones, or else ranges.

        ``names`` are used if there is one for each action.
        """
        if isinstance(picked, Actions):
            return picked
        if isinstance(space, spaces.Box) and (picked is None or isinstance(picked, ActionRanges)):
            return cls._ranges_of(space, picked or ActionRanges.of(space))
        if isinstance(space, spaces.Box):
            actions = cls._picked_from(space, picked)
        elif picked is not None:
            raise ShieldGymError(f"`actions` picks from a Box, not from {space}. Leave it out.")
        elif isinstance(space, spaces.Discrete):
            _check_count(int(space.n))
            start = int(space.start)
            actions = cls.named([str(start + i) for i in range(int(space.n))], start)
        elif isinstance(space, spaces.MultiDiscrete):
            sizes, starts = space.nvec.ravel().tolist(), space.start.ravel().tolist()
            _check_count(math.prod(sizes))
            ranges = [range(start, start + n) for start, n in zip(starts, sizes, strict=True)]
            joint = tuple(itertools.product(*ranges))
            actions = cls(tuple(map(action_name, joint)), joint, "multidiscrete")
        elif isinstance(space, spaces.MultiBinary):
            _check_count(2 ** math.prod(space.shape))
            joint = tuple(itertools.product((0, 1), repeat=math.prod(space.shape)))
            actions = cls(tuple(map(action_name, joint)), joint, "multibinary")
        else:
            raise ShieldGymError(
                f"Cannot shield the action space {space}. "
                "Use Discrete, MultiDiscrete, MultiBinary or Box."
            )
        fitting = isinstance(names, list | tuple) and len(names) == len(actions)
        return replace(actions, names=tuple(map(str, names))) if fitting else actions

    @classmethod
    def _ranges_of(cls, space: spaces.Box, ranges: ActionRanges) -> "Actions":
        if not ranges.fit(space):
            raise ShieldGymError(
                f"The shield covers {ranges.dtype} actions from {ranges.name(0, -1)}, which are "
                f"not those of {space}. Synthesise a shield for this environment."
            )
        return cls(
            tuple(map(ranges.name, range(len(ranges.lows)))), _middles(ranges), "box", ranges
        )

    @classmethod
    def _picked_from(cls, space: spaces.Box, picked: Any) -> "Actions":
        try:
            rows = np.array(picked, dtype=space.dtype).reshape(len(picked), *space.shape)
        except (TypeError, ValueError):
            raise ShieldGymError(
                f"`actions` must list actions of shape {space.shape}, not {quoted(picked)}."
            ) from None
        for row in rows:
            if not space.contains(row):
                raise ShieldGymError(f"The action {row} is outside {space}. Pick one inside.")
        values = tuple(tuple(row.ravel().tolist()) for row in rows)
        return cls(tuple(map(action_name, values)), values, "box")

    @classmethod
    def open(cls) -> "Actions":
        """A placeholder for all the actions of a `Box`, for runs that need no finite set."""
        return cls(("continuous",), ((),), "box")

    @property
    def is_open(self) -> bool:
        return self.values == ((),)

    @property
    def picked(self) -> Any:
        """What `of` takes to give these actions again."""
        return (self.ranges or self.values) if self.space == "box" else None

    @property
    def n_shares(self) -> int:
        """How many numbers say where in its range an action is. It is 0 for listed actions."""
        return 0 if self.ranges is None else self.ranges.size

    @property
    def count(self) -> int:
        """How many actions there are. A subclass may have fewer columns than that."""
        return len(self)

    def __len__(self) -> int:
        return len(self.names)

    def for_env(self, space: spaces.Space[Any]) -> list[Any]:
        """Each action as the environment's ``step`` takes it."""
        if self.is_open:
            return []
        if self.space == "discrete":
            return [int(value[0]) for value in self.values]
        shape = space.shape or ()
        return [np.array(value, dtype=space.dtype).reshape(shape) for value in self.values]

    def describe(self, allowed: Sequence[bool] | Any) -> str:
        """Name a set of actions: ``nothing``, ``hit``, ``nohit, hit``."""
        names = [name for name, ok in zip(self.names, allowed, strict=True) if ok]
        if self.ranges is not None and self.ranges.size == 1:
            names = self.ranges.stretches(allowed)
        if len(names) > 8:
            return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)} of {len(self)})"
        return ", ".join(names) or "nothing"


def example_actions(space: spaces.Space[Any], picked: Any = None) -> list[Any]:
    """Actions to explore with: the listed ones, or else seeded samples of a large space."""
    if picked is not None or not isinstance(space, spaces.Box):
        with contextlib.suppress(ShieldGymError):
            return Actions.of(space, picked).for_env(space)
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(16)]


def _middles(ranges: ActionRanges) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, ranges.at(slice(None), 0.5).tolist()))


def action_name(value: Sequence[float]) -> str:
    """The name of an action that has these components."""
    text = ",".join(f"{x:g}" for x in value)
    return text if len(value) == 1 else f"({text})"


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_ACTIONS:
        raise ShieldGymError(f"A shield takes 1 to {MAX_ACTIONS} actions, not {count}.")
