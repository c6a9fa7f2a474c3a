"""Backup controllers: what a plan does after the wanted action."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.predictive.controls import Controls
from shieldgym.predictive.layers import Layer, Packed, apply


class _Shared:
    """A backup never changes, and a copied plan must go on naming the shield's own."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class LinearBackup(_Shared):
    """Its output is ``gains @ state + offset``, which `Controls` turn into an action."""

    name: str
    """How it was found."""
    gains: Floats
    offset: Floats
    steps: int | None = None
    """After this many it hands over to the shield's first backup, if it has not reached the
    terminal set before."""
    level: ClassVar[float] = 1.0

    def act(self, state: Floats, observation: Any, controls: Controls) -> Any:
        """The action, as the environment takes it."""
        return controls.action(self.gains.dot(state) + self.offset)

    @property
    def layers(self) -> tuple[Layer, ...]:
        return (Layer(self.gains, self.offset),)

    @cached_property
    def packed(self) -> Packed:
        return Packed(self.steps, self.layers)


@dataclass(frozen=True, eq=False)
class NeuralBackup(_Shared):
    """Its output is that of a small network."""

    name: str
    layers: tuple[Layer, ...]
    level: float = 1.0
    """It hands over to the first backup once the terminal set's level is at most this."""
    steps: None = None

    def act(self, state: Floats, observation: Any, controls: Controls) -> Any:
        """The action, as the environment takes it."""
        return controls.action(apply(self.layers, state))

    @cached_property
    def packed(self) -> Packed:
        return Packed(None, self.layers, self.level)


class ExploringBackup:
    """A network that is being trained, for one play.

    It adds a row of ``noise`` to its output, and holds that action for ``hold`` steps.
    """

    name, steps = "an exploring network", None

    def __init__(self, network: NeuralBackup, noise: Floats, hold: int) -> None:
        self.layers, self.packed, self.noise, self.hold = (
            network.layers,
            network.packed,
            noise,
            hold,
        )
        self.level, self._count, self._action = network.level, 0, None

    def act(self, state: Floats, observation: Any, controls: Controls) -> Any:
        """The action, as the environment takes it."""
        row, held = divmod(self._count, self.hold)
        if not held:
            self._action = controls.action(apply(self.layers, state) + self.noise[row])
        self._count += 1
        return self._action


@dataclass(frozen=True, eq=False)
class FunctionBackup(_Shared):
    """A user's controller, ``function(observation)``. A file can only record that there was one."""

    name: str
    function: Callable[[Any], Any] | None
    level: ClassVar[float] = 1.0
    steps: None = None

    def act(self, state: Floats, observation: Any, controls: Controls) -> Any:
        """The action, as the environment takes it."""
        assert self.function is not None
        try:
            given = self.function(observation)
            if isinstance(space := controls.space, spaces.Box):
                point = np.asarray(given, space.dtype).reshape(space.shape)
                given = point.clip(space.low, space.high)
            if not space.contains(given):
                raise ValueError(f"it returned {quoted(given)}")
        except Exception as error:
            raise ShieldGymError(
                f"The backup {self.name} failed ({type(error).__name__}: {error}). It must take "
                f"one observation, and return an action of {controls.space}."
            ) from error
        return controls.listed[controls.column(given)] if controls.listed else given

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.name, cloudpickle.dumps(self.function))


def _unpickled(name: str, function: bytes) -> FunctionBackup:
    return FunctionBackup(name, pickle.loads(function))


Backup = LinearBackup | NeuralBackup | ExploringBackup | FunctionBackup


def own_backups(given: Any) -> list[FunctionBackup]:
    """What a user gave as ``backup``: nothing, a function or a list of them."""
    functions = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(map(callable, functions)):
        raise ShieldGymError(
            f"`backup` must be a function of an observation, or a list, not {quoted(given)}."
        )
    return [FunctionBackup(getattr(f, "__name__", type(f).__name__), f) for f in functions]
