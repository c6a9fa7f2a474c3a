"""An action space as a backup's outputs: a point of a `Box`, or a score for each action."""

from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Floats
from shieldgym.spec.actions import Actions


class Controls:
    """Turns a backup's output into an action of the environment.

    For a `Box` the output is the action, scaled so that its bounds are -1 and 1. For a list of
    actions it has a score for each, and the highest wins.
    """

    def __init__(self, actions: Actions, space: spaces.Space[Any]) -> None:
        self.actions, self.space = actions, space
        self.listed = actions.for_env(space)
        """The environment's actions, in the order of a mask. An open `Box` has none."""
        self.size = len(self.listed)
        self.is_float32 = space.dtype == np.float32
        if not self.listed:
            assert isinstance(space, spaces.Box)
            self._low, self._high = (
                np.ravel(x).astype(np.float64) for x in (space.low, space.high)
            )
            bounded = np.isfinite(self._low) & np.isfinite(self._high)
            low, high = np.where(bounded, self._low, -1.0), np.where(bounded, self._high, 1.0)
            self._middle, self._half, self.size = (low + high) / 2, (high - low) / 2, len(low)
            self.box = np.array([self._low, self._high, self._middle, self._half])

    def action(self, output: Floats) -> Any:
        """The action as ``step`` takes it."""
        if self.listed:
            return self.listed[output.argmax()]
        point = np.minimum(np.maximum(self._middle + self._half * output, self._low), self._high)
        return point.astype(self.space.dtype).reshape(self.space.shape or ())

    def output(self, action: Any) -> Floats:
        """An output that gives the action."""
        if self.listed:
            return np.asarray(np.arange(self.size) == self.column(action), np.float64)
        point = np.ravel(action) - self._middle
        return np.asarray(point / np.where(self._half > 0, self._half, 1.0))

    def column(self, action: Any) -> int:
        """Its place in a mask, or that of the nearest. All of an open `Box` has one column."""
        if not self.listed:
            return 0
        if self.actions.space == "discrete":
            return int(action) - int(self.listed[0])
        return int(np.square(np.array(self.actions.values) - np.ravel(action)).sum(axis=1).argmin())

    def sample(self, rng: np.random.Generator) -> Any:
        """An action, uniformly."""
        return self.action(rng.uniform(-1, 1, self.size))

    def extreme(self, rng: np.random.Generator) -> Any:
        """A corner of the `Box`, or any listed action."""
        return self.sample(rng) if self.listed else self.action(rng.choice([-1.0, 1.0], self.size))

    def between(self, one: Any, other: Any, share: float) -> Any:
        """The point of a `Box` that lies a ``share`` of the way from one action to the other."""
        return self.action((1 - share) * self.output(one) + share * self.output(other).clip(-1, 1))
