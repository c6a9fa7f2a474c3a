"""The result of one step in a batch of episodes, and the interface of a model that takes it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.noise import Noise


class Steps(NamedTuple):
    """One step of N episodes."""

    states: Floats
    """The ``(N, k)`` states after the step."""
    costs: Floats
    rewards: Floats
    unsafe: Bools
    terminated: Bools
    """Whether the new state is unsafe or is a goal."""
    durations: Floats | float


class Playable(Protocol):
    """The part of a `CompiledModel` that its vector form uses."""

    metadata: dict[str, Any]
    render_mode: str | None
    action_space: Any
    observation_space: Any
    disturbances: Sequence[Noise]
    max_time: float
    state: Floats
    time: float
    last_action: int | None

    def starts(self, rng: np.random.Generator, count: int) -> Floats: ...
    def play(self, states: Floats, actions: Ints, noise: Floats) -> Steps: ...
    def render(self) -> Any: ...
