"""The rules that the single and the vector wrapper share."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import (
    EmptyMaskError,
    ForbiddenActionError,
    ShieldGymError,
    ShieldGymWarning,
    quoted,
    require_choice,
)
from shieldgym.shields.base import Shield
from shieldgym.space.variables import describe_state
from shieldgym.wrappers.choices import Choices, random_allowed

Replacement = str | Callable[[Floats, Bools, Any], Any]

_REPEATERS = ("MaxAndSkipObservation", "MaxAndSkipEnv", "RepeatAction", "StickyActionEnv")


class Guard:
    """Decides what happens to a forbidden action, and in a state that allows nothing."""

    def __init__(
        self,
        shield: Shield,
        choices: Choices,
        on_forbidden: str,
        on_empty: str,
        replacement: Replacement,
        penalty: float,
    ) -> None:
        self.shield, self.choices = shield, choices
        self.on_forbidden = require_choice("on_forbidden", on_forbidden, ("replace", "raise"))
        self.on_empty = require_choice("on_empty", on_empty, ("warn", "raise", "truncate"))
        if not callable(replacement):
            require_choice("replacement", replacement, ("first", "random"))
        self.replacement = replacement
        if not isinstance(penalty, int | float | np.number) or not 0 <= float(penalty) < math.inf:
            raise ShieldGymError(
                f"The penalty is taken off the reward, so give 0 or more, not {quoted(penalty)}."
            )
        self.penalty = float(penalty)
        self._rng = np.random.default_rng()
        self._warned = False

    def seed(self, seed: Any) -> None:
        """Random replacements have their own stream, so they never shift the environment's."""
        if seed is not None and self.replacement == "random" and None not in np.ravel(seed):
            self._rng = np.random.default_rng([*np.ravel(seed), 2])

    def relaxed(self) -> "Guard":
        """The same rules for runs that count what happens, and neither raise nor warn."""
        twin = copy.copy(self)
        twin.on_forbidden, twin._warned = "replace", True
        twin.on_empty = "truncate" if self.on_empty == "truncate" else "warn"
        return twin

    def replace(self, states: Floats, masks: Bools, chosen: Any, safe: Bools | None = None) -> Ints:
        """Allowed columns in place of forbidden actions, one a row.

        ``safe`` is what the shield alone allows, if the environment has a mask of its own.
        """
        if self.on_forbidden == "raise":
            actions, column = self.choices.actions, self.choices.columns(chosen, len(masks))[0]
            own = safe is not None and safe[0, column]
            by = " by the environment's own mask, not by the shield," if own else ""
            raise ForbiddenActionError(
                f"Action {actions.names[column]} is forbidden{by} in state "
                f"({self._describe(states[0].tolist())}), which allows "
                f"{actions.describe(masks[0])}. Choose within action_masks(), "
                "or use on_forbidden='replace'."
            )
        if not callable(self.replacement):
            if self.replacement == "random":
                return random_allowed(masks, self._rng)
            return self.choices.fallback(chosen, masks)
        rows = zip(states.copy(), masks.copy(), chosen, strict=True)
        columns = self.choices.columns([self.replacement(*row) for row in rows], len(masks))
        for state, mask, column in zip(states.tolist(), masks, columns, strict=True):
            if not mask[column]:
                raise ForbiddenActionError(
                    f"`replacement` chose {self.choices.actions.names[column]}, which is forbidden "
                    f"in state ({self._describe(state)}). Return an action that its mask allows."
                )
        return columns

    def meet_empty(self, state: Sequence[float], label: int, safe: Bools) -> None:
        """Raise, or warn once, about a state that allows nothing. ``safe`` is the shield's mask."""
        if self.on_empty == "truncate" or (self._warned and self.on_empty == "warn"):
            return
        if safe.any():
            cause = "the environment's own mask forbids every safe action"
        else:
            inside = "the run started outside the safe set, or the shield leaks"
            cause = {-1: "it has a NaN", -2: "it is outside the grid"}.get(label, inside)
        problem = f"No action is allowed in state ({self._describe(state)}): {cause}."
        remedy = "`shieldgym explain` and `shieldgym verify` find out why."
        if self.on_empty == "raise":
            raise EmptyMaskError(f"{problem} {remedy}")
        self._warned = True
        flagged = "Such steps go on without a guarantee, and set info['shield_empty']."
        warnings.warn(f"{problem} {flagged} {remedy}", ShieldGymWarning, stacklevel=4)

    def _describe(self, state: Sequence[float]) -> str:
        return describe_state(self.shield.frame.variables, state)


def warn_of_action_changers(inside: Iterable[Any]) -> None:
    """Warn of wrappers under a shield that could turn a safe action into another."""
    kinds = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
    for kind in dict.fromkeys(map(type, inside)):
        if issubclass(kind, kinds) or any(base.__name__ in _REPEATERS for base in kind.__mro__):
            warnings.warn(
                f"{kind.__name__} changes or repeats actions after the shield has checked "
                "them, so they may be unsafe. Put it outside the shield.",
                ShieldGymWarning,
                stacklevel=3,
            )
