"""The options of a guard: what happens to a forbidden action, and where nothing is allowed."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.state import StateSource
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
from shieldgym.shields.spec import INVALID, OUTSIDE
from shieldgym.spec.variables import describe_state
from shieldgym.wrappers.choices import Choices, pick, random_allowed

Replacement = str | Callable[[Floats, Bools, Any], Any]

_RANDOM_TRIES = 4


class Enforcement:
    """Decides what happens to a forbidden action, and in a state that allows nothing."""

    checks_assumptions = True
    state: StateSource = None
    """Where the true state is, if the user has said so."""

    def __init__(
        self,
        shield: Shield,
        choices: Choices,
        on_forbidden: str = "replace",
        on_empty: str = "warn",
        replacement: Replacement = "first",
        penalty: float = 0.0,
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
        self._warns = on_empty == "warn"

    @property
    def takes_first(self) -> bool:
        """Whether a forbidden action simply becomes the first allowed one, or the nearest."""
        return self.on_forbidden == "replace" and self.replacement == "first"

    def seed(self, seed: Any) -> None:
        """Random replacements have their own stream, so they never shift the environment's."""
        if seed is not None and self.replacement == "random" and None not in np.ravel(seed):
            self._rng = np.random.default_rng([*np.ravel(seed), 2])

    def relaxed(self, warns: bool = False) -> "Enforcement":
        """The same options for runs that count what happens, and never raise."""
        twin = copy.copy(self)
        twin.on_forbidden, twin._warns, twin.checks_assumptions = "replace", warns, warns
        twin.on_empty = "truncate" if self.on_empty == "truncate" else "warn"
        return twin

    def replace(self, states: Floats, masks: Bools, chosen: Any, safe: Bools) -> Ints:
        """Allowed columns in place of forbidden actions, one a row.

        ``safe`` is what the shield alone allows, whatever the environment's own mask says.
        """
        return self.substitute(states, masks, chosen, safe)[0]

    def substitute(
        self, states: Floats, masks: Bools, chosen: Any, safe: Bools
    ) -> tuple[Ints, Any]:
        """`replace`, and the actions to come nearest to within those columns."""
        if self.on_forbidden == "raise":
            actions, column = self.choices.actions, self.choices.columns(chosen, len(masks))[0]
            by = " by the environment's own mask, not by the shield," if safe[0, column] else ""
            raise ForbiddenActionError(
                f"Action {actions.names[column]} is forbidden{by} in state "
                f"({self._describe(states[0].tolist())}), which allows "
                f"{actions.describe(masks[0])}. Choose within action_masks(), "
                "or use on_forbidden='replace'."
            )
        if not callable(self.replacement):
            if self.replacement == "random":
                return random_allowed(masks, self._rng), chosen
            return self.choices.fallback(chosen, masks), chosen
        rows = zip(states.copy(), masks.copy(), chosen, strict=True)
        given = [self.replacement(*row) for row in rows]
        columns = self.choices.columns(given, len(masks))
        for state, mask, column in zip(states.tolist(), masks, columns, strict=True):
            if not mask[column]:
                raise ForbiddenActionError(
                    f"`replacement` chose {self.choices.actions.names[column]}, which is forbidden "
                    f"in state ({self._describe(state)}). Return an action that its mask allows."
                )
        return columns, given

    def replace_point(
        self,
        state: Floats,
        wanted: Any,
        allows: Callable[[Any], bool],
        sample: Callable[[np.random.Generator], Any],
    ) -> Any:
        """`replace` for a point of a `Box` that no list holds. None leaves it to the guard."""
        if self.on_forbidden == "raise":
            raise ForbiddenActionError(
                f"Action {wanted} is forbidden in state ({self._describe(state.tolist())}). "
                "Use on_forbidden='replace'."
            )
        if not callable(self.replacement):
            tries = range(_RANDOM_TRIES * (self.replacement == "random"))
            return next(filter(allows, (sample(self._rng) for _ in tries)), None)
        chosen = self.replacement(state.copy(), np.ones(1, bool), wanted)
        (point,) = self.choices.as_batch(chosen, 1)
        return point if allows(point) else None

    def among(self, masks: Bools) -> Ints:
        """For each row, the first of some equally good columns, or else a random one."""
        return pick(masks, self._rng if self.replacement == "random" else None)

    def meet_empty(self, state: Sequence[float], label: int, safe: Bools) -> None:
        """Raise, or warn once, about a state that allows nothing. ``safe`` is the shield's mask."""
        if self.on_empty != "raise" and not self._warns:
            return
        if safe.any():
            cause = "the environment's own mask forbids every safe action"
        else:
            inside = "the run started outside the safe set, or the shield leaks"
            cause = {INVALID: "it has a NaN", OUTSIDE: "it is outside the grid"}.get(label, inside)
        problem = f"No action is allowed in state ({self._describe(state)}): {cause}."
        self.report_empty(problem, "`shieldgym explain` and `shieldgym verify` find out why.", 6)

    def report_empty(self, problem: str, remedy: str, stacklevel: int = 5) -> None:
        """`meet_empty`, in a guard's own words."""
        if self.on_empty == "raise":
            raise EmptyMaskError(f"{problem} {remedy}")
        if not self._warns:
            return
        self._warns = False
        flagged = "Such steps go on without a guarantee, and set info['shield_empty']."
        warnings.warn(f"{problem} {flagged} {remedy}", ShieldGymWarning, stacklevel=stacklevel)

    def _describe(self, state: Sequence[float]) -> str:
        return describe_state(self.shield.spec.variables, state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_warned" in state:  # As releases 1 and 2 pickled it.
            state["_warns"] = not state.pop("_warned") and state["on_empty"] == "warn"
        vars(self).update(state)
