"""The most common step under a grid or a tree, with all that it can look up beforehand.

An environment such as CartPole steps in a few microseconds, so every call and attribute counts.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.wrappers.constant_checks import ConstantChecks
from shieldgym.wrappers.single_guard import PartitionGuard, SingleGuard

Result = tuple[Any, Any, bool, bool, dict[str, Any]]
Finish = Callable[[list[float], int, bool, bool, Result], Result]

_MOST_ANSWERS = 4096
_ARRAY = np.ndarray


class UsualStep:
    """For a `Discrete` action, a state that is one array, and a shield with no memory."""

    def __init__(self, guard: PartitionGuard) -> None:
        choices, self._masks = guard.enforcement.choices, guard.masks_by_label
        replaces = guard.enforcement.takes_first and not guard.enforcement.penalty

        def answers(mask: Any) -> dict[int, tuple[int, int, bool]]:
            """For each wanted action: the one that runs, its column, and whether it is another."""
            columns = [i if ok else int(mask.argmax()) for i, ok in enumerate(mask.tolist())]
            return {
                choices.start + wanted: (choices.start + column, column, column != wanted)
                for wanted, column in enumerate(columns)
                if replaces or column == wanted
            }

        self._guard = guard
        self._answers = [{} if mask is None else answers(mask) for mask in self._masks]

    @cached_property
    def _label_of(self) -> Callable[[list[float]], int]:
        return self._guard.shield.labeller

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_label_of"}

    @classmethod
    def of(cls, guard: SingleGuard) -> "UsualStep | None":
        """None for any other shield or action space."""
        if not isinstance(guard, PartitionGuard) or guard.remembers or guard.shield.horizon:
            return None
        is_small = guard.shield.masks.size <= _MOST_ANSWERS and not guard.shield.spec.extends
        choices = guard.enforcement.choices
        is_plain = choices.actions.space == "discrete" and choices.env_actions[0] == choices.start
        return cls(guard) if is_small and is_plain else None

    def function(
        self, wrapper: Any, read: Callable[[Any], Any], constants: ConstantChecks, finish: Finish
    ) -> Callable[[Any], Result | None] | None:
        """It gives None, and does nothing, if anything is unusual before the step.

        If anything is unusual after it, ``finish`` takes over.
        """
        guard, answers, masks, core = self._guard, self._answers, self._masks, wrapper.unwrapped
        label_of, size, (values_of, holder, values) = (
            self._label_of,
            len(guard.state),
            constants.plain(),
        )
        if values_of is None or type(read(core)) is not _ARRAY:
            return None

        def step(action: Any) -> Result | None:
            try:
                ran, column, intervened = answers[guard.label][action]
                if (state := read(core).tolist()) != guard.state or values_of(holder) != values:
                    return None
            except (AttributeError, LookupError, TypeError, ValueError):
                return None
            observation, reward, terminated, truncated, info = result = wrapper.env.step(ran)
            try:
                mask = masks[label := label_of(after := read(core).tolist())]
            except (AttributeError, LookupError, TypeError):
                mask = None
            if mask is None or terminated or len(after) != size or "action_mask" in info:
                return finish(state, column, intervened, False, result)
            guard.state, guard.label, guard.mask = after, label, mask
            added = {
                "shield_action": ran,
                "shield_intervened": intervened,
                "shield_rounded": False,
                "shield_empty": False,
                "action_mask": mask.copy(),
            }
            return observation, reward, terminated, truncated, info | added if info else added

        return step
