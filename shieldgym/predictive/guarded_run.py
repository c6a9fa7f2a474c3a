"""What the guard of a predictive shield keeps for each of its runs."""

from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.snapshots.twin import steps_left
from shieldgym.arrays import Floats
from shieldgym.predictive.compiled.player import Player
from shieldgym.predictive.plan_follower import PlanFollower
from shieldgym.predictive.planner import Plan


class Run:
    """One environment, and the follower that plays in its twin."""

    def __init__(self, env: Env) -> None:
        self.env, self.observation = env, None
        self.limits = [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
        self.resets_itself = any(isinstance(x, gym.wrappers.Autoreset) for x in layers(env))
        self.player: Player | None = None
        self.follower: PlanFollower | None = None
        self.kept: tuple[Plan | None, int] = None, 0
        """The plan and its age while there is no follower, as in a copy of the run."""
        self.shared: list[Any] = []
        self.state: Floats | None = None
        self.has_acted = self.has_arrived = False
        self.expected: Floats | None = None

    def steps_left(self) -> int | None:
        """Until the time limit, if there is one."""
        return steps_left(self.limits)

    def arrive_in(self, state: Floats) -> tuple[int, float] | None:
        """Drop the plan if the state is not where it leads: it was set, or the twin was wrong.

        If the twin was, this returns a variable's index, and the value that it should have had.
        """
        expected, miss = self.expected if self.has_acted else self.state, None
        if self.player and self.has_acted and _differs_in_last_bits(expected, state):
            self._leave_to_python()
        elif expected is not None and len(expected):
            low, high = expected.T if expected.ndim == 2 else (expected, expected)
            if not (within := (low <= state) & (state <= high)).all():
                index = int(within.argmin())
                miss = (index, np.clip(state, low, high)[index]) if self.has_acted else None
                self.forget()
        self.has_arrived = self.has_arrived and not self.has_acted
        self.state, self.has_acted = state.copy(), False
        return miss

    def _leave_to_python(self) -> None:
        """Compiled code has rounded otherwise than the environment did. Its twin does not."""
        self.forget()
        self.player = None
        if self.follower is not None:
            self.follower.planner.simulation.player = None

    def forget(self) -> None:
        self.kept, self.has_acted, self.has_arrived = (None, 0), False, False
        if self.follower is not None:
            self.follower.forget()

    @property
    def has_plan(self) -> bool:
        return (self.follower.plan if self.follower else self.kept[0]) is not None

    def __getstate__(self) -> dict[str, Any]:
        """A twin cannot be pickled, and is made again when it is needed."""
        kept = (self.follower.plan, self.follower.age) if self.follower else self.kept
        return {
            **vars(self),
            "follower": None,
            "player": None,
            "kept": kept,
            "shared": [],
            "has_arrived": False,
        }


def _differs_in_last_bits(expected: Floats | None, state: Floats) -> bool:
    if expected is None or expected.shape != state.shape or (expected == state).all():
        return False
    return bool(np.allclose(expected, state, 1e-6, 1e-12))
