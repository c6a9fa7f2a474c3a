"""What an agent may choose from where there are too many joint actions to list."""

from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.spec.actions import MAX_ACTIONS, Actions, action_name
from shieldgym.spec.components import ComponentActions, Components
from shieldgym.wrappers.choices import Choices, pick


def choices_for(actions: Actions, space: spaces.Space[Any], discrete: bool = False) -> Choices:
    """The `Choices` that fit the actions."""
    if not isinstance(actions, ComponentActions):
        return Choices(actions, space, discrete)
    if discrete:
        raise ShieldGymError(
            f"{space} has {actions.count:,} joint actions, and one Discrete may have "
            f"{MAX_ACTIONS}. Leave out discrete=True."
        )
    return ComponentChoices(actions, space)


class JointActions:
    """Indexed by the numbers of joint actions, it gives them as the environment takes them."""

    def __init__(self, joint: Components, space: spaces.Space[Any]) -> None:
        self._joint, self._space = joint, space

    def __getitem__(self, numbers: Any) -> Any:
        values = self._joint.values(numbers).astype(self._space.dtype)
        return values.reshape(*np.shape(numbers), *(self._space.shape or ()))


class ComponentChoices(Choices):
    """The agent sees the space as it is. A joint action's number stands in for its column."""

    by_component = True

    def __init__(self, actions: Actions, space: spaces.Space[Any]) -> None:
        joint = Components.of(space)
        assert joint is not None
        self.actions, self.space, self._joint = actions, space, joint
        self.env_actions: Any = JointActions(joint, space)
        self.continuous, self.start = False, 0
        self._cuts = np.cumsum(joint.sizes)[:-1]

    def columns(self, chosen: Any, count: int) -> Ints:
        try:
            digits = np.asarray(chosen, np.float64).reshape(count, len(self._joint.sizes))
        except (TypeError, ValueError):
            raise self._bad(chosen, count) from None
        digits = digits - self._joint.starts
        if not ((digits >= 0) & (digits < self._joint.sizes) & (digits == np.floor(digits))).all():
            raise self._bad(np.asarray(chosen).tolist(), count)
        return self._joint.numbers(digits)

    any_columns = columns

    def env_columns(self, taken: Any) -> Ints:
        digits = np.rint([*map(np.ravel, taken)]) - self._joint.starts
        return self._joint.numbers(digits.clip(0, np.subtract(self._joint.sizes, 1)))

    def env_table(self) -> Any:
        return self.env_actions

    def agent_actions(self, columns: Ints) -> Any:
        return self.env_actions[columns]

    def pick(self, masks: Bools, rng: np.random.Generator | None) -> Ints:
        digits = [pick(own, rng) for own in np.split(masks, self._cuts, axis=1)]
        return self._joint.numbers(np.column_stack(digits))

    def named(self, columns: Ints) -> tuple[tuple[str, ...], Ints]:
        numbers, indices = np.unique(columns, return_inverse=True)
        return tuple(map(action_name, self._joint.values(numbers).tolist())), indices

    def own_masks(self, own: Any, count: int) -> Bools:
        given = np.asarray(np.concatenate(own) if isinstance(own, tuple) else own).reshape(
            count, -1
        )
        if self.actions.space == "multibinary" and given.shape[1] == len(self._joint.sizes):
            # Gymnasium's form gives each switch its value, or 2 to leave it free.
            given = np.stack([given != 1, given != 0], axis=2).reshape(count, -1)
        if given.shape[1] != len(self.actions):
            raise ShieldGymError(
                f"The environment's own action mask has {given.shape[1]} entries, not "
                f"{len(self.actions)}, which is one for each value of each component."
            )
        return np.asarray(given != 0)
