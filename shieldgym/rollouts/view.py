"""What a policy is told: once about the experiment, and at each step about its runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.base import Shield
from shieldgym.wrappers.choices import Choices


class Setting(NamedTuple):
    choices: Choices
    shield: Shield | None
    observation_space: spaces.Space[Any]
    """That of `View.observations`."""
    bare_space: spaces.Space[Any]
    """That of `View.bare`."""
    action_space: spaces.Space[Any]

    @property
    def own_actions(self) -> bool:
        """Whether the policy's actions are those of ``choices``, and not a wrapper's."""
        return self.action_space == self.choices.space and not self.choices.actions.is_open


class View(NamedTuple):
    """What a policy may look at in N runs."""

    states: Floats
    """``(N, k)`` true states."""
    observations: Any
    masks: Bools
    """``(N, n_actions)``, with no row all false."""
    step: int
    """How many steps each of the runs has taken."""
    rng: np.random.Generator
    bare: Any = None
    """The observations, without what an outermost `ShieldWrapper` adds to them."""
    memory: Floats | None = None
    """A shield's memory as agents see it, for a policy that names that shield as ``observed``."""
    runs: Ints = np.empty(0, np.int64)
    """The runs' numbers within their batch, in order. Those that end drop out."""
    notes: Any = None
    """A dict in which the policy may keep something for as long as the batch lasts."""


Policy = Callable[[View], Any]
